//! Why a user may not run a request.

use crate::parse::shown;
use crate::spec::CommandSpec;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial<'a> {
    Command,
    Key(&'a [u8]),
    Channel(&'a [u8]),
}

impl Denial<'_> {
    /// Of several selectors' denials, the one that came furthest is reported.
    pub(super) fn progress(self) -> u8 {
        match self {
            Self::Command => 0,
            Self::Key(_) => 1,
            Self::Channel(_) => 2,
        }
    }

    /// For the user, who is not told which key or channel it was.
    pub fn brief(self, user: &str, command: &CommandSpec) -> String {
        match self {
            Self::Command => self.detailed(user, command),
            Self::Key(_) => "No permissions to access a key".into(),
            Self::Channel(_) => "No permissions to access a channel".into(),
        }
    }

    pub fn detailed(self, user: &str, command: &CommandSpec) -> String {
        let action = match self {
            Self::Command => format!("run the '{}' command", command.name),
            Self::Key(key) => format!("access the '{}' key", shown(key)),
            Self::Channel(channel) => format!("access the '{}' channel", shown(channel)),
        };
        format!("User {user} has no permissions to {action}")
    }
}
