//! Snapshots: saving without a fork, and loading at start.
//!
//! - `commands`: SAVE, BGSAVE, LASTSAVE and SHUTDOWN.
//! - `save`: the thread that starts a snapshot, and writes what the shards feed it.
//! - `file`: the file being written.
//! - `restore`, `load`: bringing a file into the running server, and reading it on all cores.

mod commands;
mod file;
#[cfg(test)]
mod fuzz;
mod load;
mod restore;
mod save;

pub use commands::commands;
pub use restore::restore;
#[cfg(test)]
pub use save::place;
pub use save::{abandon_save, save_and_wait, save_if_due};
