//! Snapshots: saving without a fork, and loading at start.
//!
//! - `commands`: SAVE, BGSAVE, LASTSAVE and SHUTDOWN.
//! - `capture`: starting a snapshot, and writing what the shards feed it.
//! - `save`: the thread that does so for the snapshot file.
//! - `file`: the file being written.
//! - `restore`, `load`: bringing a file into the running server, and reading it on all cores.

mod capture;
mod commands;
mod file;
#[cfg(test)]
mod fuzz;
mod load;
mod restore;
mod save;

pub use capture::Capture;
#[cfg(test)]
pub use capture::place;
pub use commands::commands;
pub use file::Draft;
pub use load::{Damage, Destination, Loaded, Origin, load};
pub use restore::{destination, find, install_keys, install_libraries, restore};
pub use save::{abandon_save, save_and_wait, save_if_due};
