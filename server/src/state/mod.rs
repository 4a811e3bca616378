//! What all cores share, by concern. None of it is locked on a data command's path.
//!
//! - `access`, `certificates`: users, passwords and permissions, and the TLS port's files.
//! - `clients`, `client`, `client_line`, `session`: the connections, and what is known of each.
//! - `pause`, `monitors`, `pubsub`: CLIENT PAUSE, MONITOR, and subscriptions.
//! - `tracking`: client-side caching.
//! - `memory`: `maxmemory` and `maxmemory-clients`.
//! - `stats`: statistics, the command logs and the latency monitor.
//! - `scripts`: the script cache, function libraries and running scripts.
//! - `saves`, `aof`, `migrations`: how snapshots and rewrites have gone, and MIGRATE's idle sockets.
//! - `replication`, `replica`: the link to a primary, and each replica's progress.
//! - `group`: its standing among servers that Sentinels watch.
//! - `cluster`: its part in a cluster.
//! - `lifecycle`: starting, making progress and stopping.

pub mod access;
mod aof;
mod certificates;
mod client;
mod client_line;
mod clients;
pub mod cluster;
mod group;
mod lifecycle;
mod memory;
mod migrations;
pub mod monitors;
mod pause;
pub mod pubsub;
pub mod replica;
pub mod replication;
mod saves;
pub mod scripts;
mod session;
mod stats;
pub mod tracking;

use std::sync::OnceLock;

use keyloom_shard::Router;

pub use access::{Accounts, Context, Login, Rights};
use aof::Aof;
pub use aof::Rewrite;
use certificates::Certificates;
pub use client::{Client, HomeCore, Report, Side, WaitEnding};
pub use clients::Clients;
use cluster::ClusterNode;
use group::Membership;
pub use lifecycle::{FinalSave, Lifecycle, Stop};
pub use memory::{Budget, ClientUsage, Memory, Space};
pub use migrations::{Endpoint, IdleSocket, Migrations};
pub use pause::{ClientPause, Paused};
pub use pubsub::{PubSub, Subscriptions};
pub use replica::{Introduction, Outlet, Replica, Stage};
use replication::Replication;
pub use saves::Saves;
pub use scripts::{Pinned, Scripts};
pub use session::{Caching, Link, Opting, Replies, Session, Wait};
pub use stats::{
    CommandLog, CommandStats, Failure, Finished, LatencyEvent, LatencyHistory, Recorder, Sizes,
    Statistics, Stats, Traffic, request_bytes,
};
use tracking::Tracking;

use crate::base::Clock;
use crate::catalog::CommandTable;
use crate::config::{ClusterMode, LiveSettings, Settings};

/// For those who run any command, and so may need any of it. All others are handed their part.
pub struct State {
    pub clock: Clock,
    pub router: Router,
    pub settings: LiveSettings,
    pub commands: CommandTable,
    pub accounts: Accounts,
    pub certificates: Certificates,
    pub clients: Clients,
    pub pubsub: PubSub,
    pub tracking: Tracking,
    pub memory: Memory,
    pub stats: Statistics,
    pub scripts: Scripts,
    pub saves: Saves,
    pub aof: Aof,
    pub replication: Replication,
    pub group: Membership,
    pub migrations: Migrations,
    pub lifecycle: Lifecycle,
    /// Set at the start, in a real cluster alone.
    pub cluster: OnceLock<ClusterNode>,
}

impl State {
    /// An error is one line for the operator.
    pub fn new(
        mut settings: Settings,
        mut commands: CommandTable,
        seed: u64,
        clock: Clock,
    ) -> std::result::Result<Self, String> {
        commands
            .rename(&settings.access.renames)
            .map_err(|error| format!("cannot start: {error}"))?;
        let (shards, now) = (settings.shards, clock.now());
        let memory = Memory::new(&settings).map_err(|error| format!("cannot start: {error}"))?;
        let mut router = Router::new(seed, shards);
        if settings.cluster.mode == ClusterMode::On {
            (router, settings.databases) = (router.by_slot(), 1);
            settings.cluster.map = Some(Default::default());
        }
        Ok(Self {
            router,
            accounts: Accounts::new(&settings, &commands, clock.clone())?,
            certificates: Certificates::new(&settings.connections)?,
            clients: Clients::new(shards),
            pubsub: PubSub::default(),
            tracking: Tracking::new(memory.ledger),
            memory,
            stats: Statistics::new(shards),
            scripts: Scripts::default(),
            saves: Saves::new(now),
            aof: Aof::default(),
            replication: Replication::default(),
            group: Membership::new(!settings.group.members.is_empty()),
            migrations: Migrations::default(),
            cluster: OnceLock::new(),
            lifecycle: Lifecycle::new(shards, now),
            settings: LiveSettings::new(settings),
            commands,
            clock,
        })
    }
}
