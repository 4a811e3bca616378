//! One shard of Keyloom. Everything here is synchronous: there is no socket, thread or clock, and
//! time and seeds are passed in. The crate serves the `keyloom` server and has no stable interface.
//!
//! - `routing`: a key's hash, and the shard that owns it.
//! - `pages`: memory from the kernel, in pages, and back again.
//! - `table`: the segmented hash table behind keyspaces and large collections.
//! - `store`: a database's entries, the pages that hold them, and the deadline index.
//! - `stored`: an entry's parts, outside any table.
//! - `value`: the value types.
//! - `keyspace`: a shard's databases, the one place where changes pass, lending, blocking, eviction
//!   and the snapshot walk.
//! - `command`: what a row of the command table says, and the cursor over arguments.
//! - `commands`: the data commands, by family.
//! - `rdb`: the format of DUMP payloads and snapshot files.
//! - `locks`: per-key first-come, first-served queues.
//! - `settings`, `error`: the settings that data commands read, and their error replies.
//! - `glob`, `long_double`: patterns, and the arithmetic of INCRBYFLOAT.
//! - `weighted`: drawing a database by its size.

mod command;
mod commands;
mod error;
mod glob;
mod keyspace;
mod locks;
mod long_double;
mod pages;
pub mod rdb;
mod routing;
mod settings;
mod store;
mod stored;
mod table;
mod value;
mod weighted;

pub use command::{
    Args, Command, Flags, Footprint, Group, KeyAccess, KeyFlags, KeyPlace, KeyUse, Keys, Merge,
    Spec, tips,
};
pub use commands::{data_commands, scan_start};
pub use error::{Error, Quoted, Result};
pub use glob::glob_matches;
pub use keyspace::{
    Audience, Block, Counters, DbKey, Effects, Expiry, Garbage, Handler, Invalidation, Keyspace,
    Loan, Notification, Outcome, Piece, Position, Record, Recording, Records, Room, Usage, View,
    Waiter, Watch,
};
pub use locks::{Claim, Locks};
pub use pages::{discard_pages, discard_range};
pub use routing::{KeyHash, LockId, MAX_SHARDS, Router, ShardId};
pub use settings::{Encodings, EventClass, Policy, Settings};
pub use stored::{Census, ValueRef};
pub use value::Frozen;

/// Milliseconds since 1970.
pub type UnixMillis = i64;

/// The number that SELECT takes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DbIndex(pub u16);
