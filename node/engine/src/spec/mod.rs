//! What is known of each command without running it. Routing, `COMMAND`, ACL and the command
//! reference all read this.

mod command;
mod keys;
mod name;
mod table;

pub use command::{Categories, ChannelArguments, CommandSpec, Flags, KeyFinder};
pub use keys::{Begin, Extent, KeyFlags, KeySpec};
pub use name::Name;
pub use table::CommandTable;
