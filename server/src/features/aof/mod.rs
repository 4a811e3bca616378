//! The append-only file, in Redis 7's layout: a manifest that lists a base and its increments.
//! Its content is the stream of `order::journal`.
//!
//! - `control`: BGREWRITEAOF, the settings, and when a rewrite is due.
//! - `writer`: the threads that append to the last increment and sync it.
//! - `keeper`: the thread that owns the directory, and rewrites.
//! - `load`: reading the files at the start.
//! - `directory`, `manifest`: the files, and the list of those that count.
//! - `info`: INFO's fields.

mod control;
mod directory;
mod info;
mod keeper;
mod load;
mod manifest;
mod writer;

pub use control::{commands, is_writing_first_base, obey, rewrite_if_due, start_afresh};
pub use info::{info_fields, waiting_bytes};
pub use keeper::Keeper;
pub use writer::Writer;
