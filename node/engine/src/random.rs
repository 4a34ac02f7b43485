//! Random bytes for IDs and secrets.

/// From the system's secure source.
pub fn random_bytes<const N: usize>() -> std::io::Result<[u8; N]> {
    use ring::rand::{SecureRandom, SystemRandom};
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| std::io::Error::other("the system gives no random bytes"))?;
    Ok(bytes)
}
