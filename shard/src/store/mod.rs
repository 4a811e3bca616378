//! One database's storage, behind a safe interface. It knows nothing of expiry's rules, watchers
//! or events: those belong to `keyspace`.
//!
//! - `slab`: pages cut into cells, and the index of their earliest deadlines.
//! - `record`: the layout of an entry in its cell.
//! - `db`: the table of entries.
//! - `slot`: changing one key's entry.
//! - `forecast`: the entries that the next lookups will want.
//! - `victims`: which entries to evict.
//! - `walk`: saving each entry as it was when a snapshot began.
//! - `access`: when an entry was last used.

mod access;
mod db;
mod forecast;
mod record;
mod slab;
mod slot;
mod victims;
mod walk;

pub use access::Access;
pub use db::{Db, Key};
pub use record::{Entry, Payload, Stored, ValueRef};
pub use slot::Slot;
pub use walk::{FrozenKey, Stop};
