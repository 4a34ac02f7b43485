//! Keeps workers that outnumber the CPUs from starving the node's own threads.
//!
//! The scheduler gives each busy thread an equal share. Among 64 busy workers on two CPUs, the
//! thread that feeds a replica or moves slots would get too little time to catch up with them.

/// One level of niceness divides a thread's share by this.
const SHARE_PER_LEVEL: f64 = 1.25;
/// Beyond this, workers would lose out to other processes on the host.
const MAX_LEVELS: i32 = 10;

#[derive(Clone, Copy)]
pub enum Priority {
    Inherited,
    Niceness(i32),
}

impl Priority {
    /// Together the workers weigh about as much as one thread for each CPU.
    pub fn of_workers(workers: usize) -> Self {
        let cpus = std::thread::available_parallelism().map_or(1, usize::from);
        match (levels(workers, cpus), rustix::process::getpriority_process(None)) {
            // Elsewhere niceness belongs to the whole process.
            (levels @ 1.., Ok(own)) if cfg!(target_os = "linux") => Self::Niceness(own + levels),
            _ => Self::Inherited,
        }
    }

    /// For the calling thread.
    pub(super) fn adopt(self) {
        if let Self::Niceness(niceness) = self {
            // A sandbox may refuse it, and the node works without.
            let _ = rustix::process::setpriority_process(None, niceness);
        }
    }
}

/// A few more workers than CPUs do no harm.
fn levels(workers: usize, cpus: usize) -> i32 {
    if workers <= 4 * cpus {
        return 0;
    }
    ((workers as f64 / cpus as f64).log(SHARE_PER_LEVEL) as i32).min(MAX_LEVELS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_workers_that_far_outnumber_the_cpus_step_back() {
        let cases = [(1, 64), (64, 64), (8, 2), (10, 2), (64, 2)];
        assert_eq!(cases.map(|(workers, cpus)| levels(workers, cpus)), [0, 0, 0, 7, 10]);
    }
}
