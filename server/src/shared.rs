//! What all cores share. Of this, only the gate and the mailboxes are on a data command's path.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;
use keyloom_shard::{Router, ShardId, UnixMillis};
use parking_lot::Mutex;

use crate::client::Client;
use crate::clock::Clock;
use crate::command_table::CommandTable;
use crate::config::{LiveSettings, Settings};
use crate::freer::Freer;
use crate::gate::Gate;
use crate::mailbox::Mailbox;
use crate::message::Message;
use crate::migrate::Links;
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
    pub freer: Freer,
    pub budget: crate::budget::Budget,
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
                quiet: AtomicBool::new(false),
            }))
        };
        let mut commands = CommandTable::new();
        commands
            .rename(&settings.access.renames)
            .map_err(std::io::Error::other)?;
        Ok(Self {
            router: Router::new(seed, settings.shards),
            budget: crate::budget::Budget::new(settings.shards),
            gate: Gate::new(settings.shards).into(),
            cores: (0..settings.shards)
                .map(core)
                .collect::<std::io::Result<_>>()?,
            commands,
            settings: LiveSettings::new(settings),
            started_at: clock.now(),
            clock,
            freer: Freer::start()?,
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

    pub fn broadcast(&self, message: impl Fn() -> Message) {
        for core in &self.cores {
            core.mailbox.send(message());
        }
    }
}
