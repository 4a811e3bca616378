//! The connections of all cores.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use keyloom_shard::ShardId;
use parking_lot::Mutex;

use super::monitors::Monitors;
use crate::base::Address;
use crate::state::{Client, ClientPause};

pub struct Clients {
    pub pause: ClientPause,
    pub monitors: Monitors,
    /// Connections that were turned away.
    pub rejected: AtomicU64,
    by_id: CachePadded<Mutex<BTreeMap<u64, Arc<Client>>>>,
    last_id: AtomicU64,
    /// By core, counting those that are on their way to it.
    counts: Box<[AtomicUsize]>,
}

impl Clients {
    pub fn new(cores: usize) -> Self {
        Self {
            pause: ClientPause::default(),
            monitors: Monitors::default(),
            rejected: AtomicU64::new(0),
            by_id: CachePadded::default(),
            last_id: AtomicU64::new(0),
            counts: (0..cores).map(|_| AtomicUsize::new(0)).collect(),
        }
    }

    /// `make` is given the new client's id.
    pub fn add(&self, make: impl FnOnce(u64) -> Client) -> Arc<Client> {
        let client = Arc::new(make(self.last_id.fetch_add(1, Relaxed) + 1));
        self.by_id.lock().insert(client.id, client.clone());
        client
    }

    pub fn remove(&self, client: &Client) {
        self.by_id.lock().remove(&client.id);
    }

    pub fn len(&self) -> usize {
        self.by_id.lock().len()
    }

    pub fn get(&self, id: u64) -> Option<Arc<Client>> {
        self.by_id.lock().get(&id).cloned()
    }

    pub fn at(&self, address: Address) -> Option<Arc<Client>> {
        let clients = self.by_id.lock();
        clients
            .values()
            .find(|client| client.address == address)
            .cloned()
    }

    /// A copy, so that the list is not locked while each client is looked at.
    pub fn all(&self) -> Vec<Arc<Client>> {
        self.by_id.lock().values().cloned().collect()
    }

    pub fn count_on(&self, core: ShardId) -> &AtomicUsize {
        &self.counts[core.index()]
    }
}
