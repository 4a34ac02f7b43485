//! What a table needs of its items.

/// An item that carries its own key.
pub trait Keyed {
    fn key(&self) -> &[u8];

    /// Called for a whole segment before it is walked or rehashed.
    fn prefetch(&self) {}
}

impl Keyed for Box<[u8]> {
    fn key(&self) -> &[u8] {
        self
    }
}
