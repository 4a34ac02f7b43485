//! Shorthands for the random choices and the waits of a run.

pub fn one_in(odds: u32) -> bool {
    fastrand::u32(..odds) == 0
}

pub fn pick<T: Copy>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())]
}

pub const fn millis(count: u64) -> std::time::Duration {
    std::time::Duration::from_millis(count)
}
