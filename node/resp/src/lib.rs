//! RESP2 and RESP3, the protocol that Redis clients speak.

mod frame;
mod number;
mod reply;
mod request;
mod words;

pub use frame::{Frame, FrameError};
pub use number::{DoubleText, parse_double, parse_integer};
pub use reply::{Budget, Mark, Overflow, Protocol, Reply};
pub use request::{Args, Limits, OwnedArgs, ProtocolError, RequestParser, encode_request};
pub use request::{Preview, preview};
pub use words::split_words;
