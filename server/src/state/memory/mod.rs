//! What gives way when memory runs short.
//!
//! - `budget`: `maxmemory`, which bounds the data; who evicts, and which writes wait.
//! - `clients`: `maxmemory-clients`, and which clients are closed.

mod budget;
mod clients;

use std::sync::atomic::AtomicI64;

use crossbeam_utils::CachePadded;

pub use budget::{Budget, Space};
use clients::ClientEviction;
pub use clients::ClientUsage;

use crate::base::{Freer, Ledger};
use crate::config::Settings;

pub struct Memory {
    pub ledger: &'static Ledger,
    pub budget: Budget,
    pub client_eviction: CachePadded<ClientEviction>,
    pub freer: Freer,
    /// When a long request last got room to be read.
    pub upload_granted_at: AtomicI64,
}

impl Memory {
    pub fn new(settings: &Settings) -> std::io::Result<Self> {
        let ledger = Ledger::open(settings.memory_limit);
        Ok(Self {
            ledger,
            budget: Budget::new(settings.shards, ledger),
            client_eviction: CachePadded::default(),
            freer: Freer::start(ledger)?,
            upload_granted_at: AtomicI64::new(0),
        })
    }
}
