//! What all cores share. Of this, only the gate and the mailboxes are on a data command's path.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize, Ordering};

use crossbeam_utils::CachePadded;
use keyloom_shard::{Router, ShardId, UnixMillis};
use parking_lot::Mutex;

use crate::client::Client;
use crate::clock::Clock;
use crate::command_table::CommandTable;
use crate::config::{LiveSettings, Settings};
use crate::gate::Gate;
use crate::mailbox::Mailbox;
use crate::memory::{Budget, ClientEviction, Freer, Ledger};
use crate::message::Message;
use crate::migrate::Links;
use crate::observe::{monitors::Monitors, samples::Samples, slowlog::SlowLog};
use crate::pause::Pause;
use crate::scripting::Scripting;
use crate::snapshot::Snapshots;
use crate::stats::Stats;
use crate::stop::Stops;
use crate::turns::{Tally, Turns};

pub struct Shared {
    pub router: Router,
    pub gate: CachePadded<Gate>,
    pub cores: Box<[CachePadded<CoreShared>]>,
    pub commands: CommandTable,
    pub settings: LiveSettings,
    pub clock: Clock,
    pub started_at: UnixMillis,
    /// Differs from run to run.
    pub run_id: String,
    pub pause: Pause,
    pub monitors: Monitors,
    pub slowlog: CachePadded<SlowLog>,
    pub samples: CachePadded<Samples>,
    pub freer: Freer,
    pub ledger: &'static Ledger,
    pub budget: Budget,
    pub client_eviction: CachePadded<ClientEviction>,
    pub scripting: Scripting,
    pub snapshots: CachePadded<Snapshots>,
    pub turns: Turns,
    pub migrations: Tally,
    pub migration_links: Links,
    pub stops: Stops,
    pub pubsub: CachePadded<crate::pubsub::PubSub>,
    /// By id.
    pub clients: CachePadded<Mutex<BTreeMap<u64, Arc<Client>>>>,
    pub last_client_id: AtomicU64,
    pub rejected_connections: AtomicU64,
    pub refusals: crate::access::RefusalLog,
    /// No more commands are to start.
    pub stopping: AtomicBool,
    /// Turned off by DEBUG SET-ACTIVE-EXPIRE.
    pub expires_actively: AtomicBool,
}

/// One core's public face.
pub struct CoreShared {
    pub mailbox: Mailbox,
    pub stats: CachePadded<Mutex<Stats>>,
    pub connections: AtomicUsize,
    /// When its shard was last seen free to work, or getting back what it had lent.
    pub progressed_at: AtomicI64,
    /// The server is stopping, and this core's connections have had all their replies.
    pub quiet: AtomicBool,
}

impl Shared {
    pub fn new(settings: Settings, seed: u64, clock: Clock) -> std::io::Result<Self> {
        let core = |_| {
            Ok(CachePadded::new(CoreShared {
                mailbox: Mailbox::new()?,
                stats: CachePadded::default(),
                connections: AtomicUsize::new(0),
                progressed_at: AtomicI64::new(clock.now()),
                quiet: AtomicBool::new(false),
            }))
        };
        let mut commands = CommandTable::new();
        commands
            .rename(&settings.access.renames)
            .map_err(std::io::Error::other)?;
        let ledger = Ledger::open(settings.memory_limit);
        Ok(Self {
            router: Router::new(seed, settings.shards),
            ledger,
            budget: Budget::new(settings.shards, ledger),
            client_eviction: CachePadded::default(),
            gate: Gate::new(settings.shards).into(),
            cores: (0..settings.shards)
                .map(core)
                .collect::<std::io::Result<_>>()?,
            commands,
            settings: LiveSettings::new(settings),
            started_at: clock.now(),
            run_id: (0..40).map(|_| fastrand::digit(16)).collect(),
            pause: Pause::default(),
            monitors: Monitors::default(),
            slowlog: CachePadded::default(),
            samples: CachePadded::default(),
            clock,
            freer: Freer::start(ledger)?,
            scripting: Scripting::default(),
            snapshots: CachePadded::default(),
            turns: Turns::default(),
            migrations: Tally::default(),
            migration_links: Links::default(),
            stops: Stops::default(),
            pubsub: CachePadded::default(),
            clients: CachePadded::default(),
            last_client_id: AtomicU64::new(0),
            rejected_connections: AtomicU64::new(0),
            refusals: Default::default(),
            stopping: AtomicBool::new(false),
            expires_actively: AtomicBool::new(true),
        })
    }

    #[inline]
    pub fn core(&self, id: ShardId) -> &CoreShared {
        &self.cores[id.index()]
    }

    /// A copy, so that the list is not locked while each client is looked at.
    pub fn all_clients(&self) -> Vec<Arc<Client>> {
        self.clients.lock().values().cloned().collect()
    }

    pub fn is_stalled(&self, id: ShardId) -> bool {
        let progressed_at = self.core(id).progressed_at.load(Ordering::Relaxed);
        self.clock.now() - progressed_at > self.settings.current().stall_timeout_ms
    }

    pub fn broadcast(&self, message: impl Fn() -> Message) {
        for core in &self.cores {
            core.mailbox.send(message());
        }
    }
}
