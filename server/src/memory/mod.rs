//! Where memory goes, and what gives way when it runs short.
//!
//! - `ledger`: the accounts of all memory, and the marks under a cgroup's limit.
//! - `budget`: `maxmemory`, which bounds the data; who evicts, and which writes wait.
//! - `clients`: `maxmemory-clients`, and which clients are closed.
//! - `allocator`, `freer`: giving memory back, and doing that off the cores.

pub mod allocator;
mod budget;
mod clients;
mod freer;
mod ledger;

pub use budget::{Admission, Budget};
pub use clients::{ClientEviction, Weight};
pub use freer::Freer;
pub use ledger::{Account, Charge, Ledger, Pressure};
