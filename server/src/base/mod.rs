//! What every layer uses, and that knows nothing of commands or clients.
//!
//! - `clock`, `ids`, `error`: the time, the names of connections, and the error replies.
//! - `allocator`, `ledger`, `freer`: memory, the account of it, and freeing it off the cores.
//! - `live`, `counter`: values that cores read without a lock, and counts of work under way.
//! - `renewing`: a value that follows the files that it is made from.
//! - `channel`: a connection to another server, with or without TLS.
//! - `slot_map`: who serves each slot of a cluster.
//! - `process`, `side_threads`, `directory`: threads, the kernel's figures, and syncing a rename.

pub mod allocator;
mod bell;
mod channel;
mod clock;
mod counter;
pub mod directory;
mod error;
mod freer;
mod ids;
mod ledger;
mod live;
pub mod process;
mod renewing;
pub mod side_threads;
mod slot_map;

pub use bell::Bell;
pub use channel::Channel;
pub use clock::Clock;
pub use counter::{Counter, Permit};
pub use error::{Error, Result};
pub use freer::Freer;
pub use ids::{Address, ConnId, random_id};
pub use ledger::{Account, Charge, Ledger, Marks, Pressure};
pub use live::{Live, LiveCopy};
pub use renewing::{Renewing, refuse_special_files};
pub use slot_map::{NodeEndpoint, Owner, SlotMap};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
