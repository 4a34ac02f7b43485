//! Runs commands on the keyspace. It knows no socket, file, replica or cluster: the layers above
//! bring their own commands, and answer the engine's questions through [`Hooks`].

pub mod acl;
pub mod clients;
pub mod clock;
pub mod codec;
mod error;
mod execution;
pub mod keyspace;
pub mod messaging;
pub mod parse;
mod reserve;
mod spec;
pub mod stats;
pub mod status;
pub mod threads;
pub mod upkeep;

pub use clients::{Nesting, Unblock};
pub use error::{Error, Outcome};
pub use execution::*;
pub use reserve::{IncrementalReservation, Reserver};
pub use spec::{
    Begin, Categories, ChannelArguments, CommandSpec, CommandTable, Extent, Flags, KeyFlags,
    KeySpec, Name,
};

/// What a file of command handlers needs.
pub mod prelude {
    pub use slotwise_config::EventClass;
    pub use slotwise_resp::{Args, Reply};

    pub use crate::parse::{self, Keyword};
    pub use crate::{
        Block, Categories, Command, CommandSpec, Context, Error, Family, Flags, KeyFlags, KeySpec,
        Outcome,
    };
}
