//! What nearly every family of server commands needs.

pub use keyloom_protocol::{Reply, Words};
pub use keyloom_shard::{Args, Flags, KeyAccess, KeyPlace, Keys, tips};

pub use super::Call;
use super::ServerHandler;
pub use crate::base::{Error, Result};

use crate::catalog::Body;

pub type Command = keyloom_shard::Command<Body<ServerHandler>>;

/// Administration, which scripts may not do.
pub const ADMIN: Flags = Flags::ADMIN.union(Flags::NO_SCRIPT).union(Flags::LOADING);
/// Concerns only the connection itself.
pub const OWN: Flags = Flags::NO_SCRIPT
    .union(Flags::LOADING)
    .union(Flags::IMMEDIATE);

/// The row of a command that names no key.
pub fn row(name: &'static str, arity: i32, flags: Flags, handler: ServerHandler) -> Command {
    Command::with_handler(name, arity, flags, Keys::None, Body::Server(handler))
}
