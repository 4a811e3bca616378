//! One database's storage, behind a safe interface. It knows nothing of expiry's rules, watchers
//! or events: those belong to `keyspace`.
//!
//! - `slots`: in a cluster, each slot's keys.
//! - `slab`: pages cut into cells, and the index of their earliest deadlines.
//! - `record`: the layout of an entry in its cell.
//! - `db`: the table of entries.
//! - `key_ref`: changing one key's entry.
//! - `forecast`: the entries that the next lookups will want.
//! - `victims`: which entries to evict.
//! - `walk`: saving each entry as it was when a snapshot began.

mod db;
mod forecast;
mod key_ref;
mod record;
mod slab;
mod slots;
#[cfg(test)]
mod tests;
mod victims;
mod walk;

pub use db::{Db, Key};
pub use key_ref::KeyRef;
pub use record::Entry;
pub use walk::{FrozenKey, Stop};
