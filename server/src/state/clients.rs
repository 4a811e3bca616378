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
    serving_cores: AtomicUsize,
}

impl Clients {
    pub fn new(cores: usize) -> Self {
        Self {
            pause: ClientPause::default(),
            monitors: Monitors::default(),
            rejected: AtomicU64::new(0),
            by_id: CachePadded::default(),
            last_id: AtomicU64::new(0),
            serving_cores: cores.into(),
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
            .find(|client| client.address() == address)
            .cloned()
    }

    /// A copy, so that the list is not locked while each client is looked at.
    pub fn all(&self) -> Vec<Arc<Client>> {
        self.by_id.lock().values().cloned().collect()
    }

    /// How many cores, from the first on, are to have connections.
    pub fn serving_cores(&self) -> usize {
        self.serving_cores.load(Relaxed)
    }

    /// Every core is then to be told.
    pub fn set_serving_cores(&self, cores: usize) {
        self.serving_cores
            .store(cores.clamp(1, self.counts.len()), Relaxed);
    }

    /// The serving core that has the fewest connections.
    pub fn emptiest_core(&self) -> ShardId {
        let cores = (0..self.serving_cores() as u16).map(ShardId);
        cores
            .min_by_key(|&core| self.count_on(core).load(Relaxed))
            .unwrap_or_default()
    }

    /// Where one of `core`'s connections should go, if it has too many.
    pub fn better_core(&self, core: ShardId) -> Option<ShardId> {
        let (target, count) = (self.emptiest_core(), |core| {
            self.count_on(core).load(Relaxed)
        });
        let kept = if core.index() < self.serving_cores() {
            count(target) + 1
        } else {
            0
        };
        (count(core) > kept).then_some(target)
    }

    pub fn count_on(&self, core: ShardId) -> &AtomicUsize {
        &self.counts[core.index()]
    }
}
