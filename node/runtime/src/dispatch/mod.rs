//! `system`'s interface, for a thread that may or may not be in a simulation.

pub mod fs;
pub mod net;
pub mod process;
pub mod task;
pub mod thread;
pub mod time;

/// An object of the real system, or of the simulated one.
#[derive(Clone, Debug)]
enum Either<R, S> {
    Real(R),
    Simulated(S),
}

/// Evaluates one expression for whichever of the two it is.
macro_rules! either {
    ($value:expr, $inner:pat => $body:expr) => {
        match $value {
            $crate::dispatch::Either::Real($inner) => $body,
            $crate::dispatch::Either::Simulated($inner) => $body,
        }
    };
}
use either;
