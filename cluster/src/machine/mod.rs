//! The protocol. Its driver calls [`Cluster::observe`], then any of the other methods, and then
//! carries out [`Cluster::take_output`].
//!
//! - `links`: opening, keeping and closing connections.
//! - `sending`, `receiving`: making messages, and handing each to its part.
//! - `membership`: handshakes, addresses and forgotten nodes.
//! - `gossip`: telling of third nodes.
//! - `failures`: pings, suspicion, and agreeing that a node has failed.
//! - `ownership`: roles, epochs and claims to slots.
//! - `election`: standing, and voting.
//! - `handover`: manual failover.
//! - `migration`: spare replicas move to primaries that have none.
//! - `health`: whether this node may serve keys.
//! - `orders`: what the CLUSTER commands change.

mod election;
mod failures;
mod gossip;
mod handover;
mod health;
mod links;
mod membership;
mod migration;
mod orders;
mod ownership;
mod receiving;
mod sending;

use std::collections::BTreeMap;
use std::mem::take;

use fastrand::Rng;

use crate::Millis;
use crate::id::Id;
use crate::node::{LinkId, Node, NodeFlags};
use crate::options::Options;
use crate::slots::SlotSet;
use crate::topology::Topology;
use crate::wire::{Kind, Message, Publication};
use election::Election;
pub use handover::Failover;
use handover::Handover;
use health::Health;
pub use links::{Direction, Link};
pub use orders::{Reset, SlotChange};

/// How this node's replication stands.
#[derive(Debug, Default, Clone, Copy)]
pub struct Progress {
    pub offset: u64,
    /// When its data was last in step with its present primary.
    pub followed_at: Option<Millis>,
    /// It has dropped its data to load a snapshot.
    pub has_lost_data: bool,
    /// The primary has come back without its data, and this replica has kept its own.
    pub is_primary_empty: bool,
    /// Writes are held as [`Cluster::holds_writes`] asks, and the offset counts all earlier ones.
    pub is_still: bool,
}

#[derive(Debug)]
pub enum Action {
    /// To be answered with [`Cluster::connected`] or [`Cluster::close`].
    Connect(LinkId, String, u16),
    Send(Vec<LinkId>, Message),
    Close(LinkId),
    /// Another node's client has published this.
    Deliver(Publication),
    /// The keys in these slots are no longer this node's.
    DropKeys(SlotSet),
    /// A line for the log.
    Note(String),
}

#[derive(Debug, Default)]
pub struct Output {
    /// [`Cluster::file`] has changed.
    pub must_save: bool,
    /// It must be on the disk before any message leaves: a node that forgot a vote, an epoch or a
    /// role in a restart could go back on it.
    pub is_binding: bool,
    pub actions: Vec<Action>,
}

/// How many messages of each [`Kind`].
#[derive(Debug, Default, Clone, Copy)]
pub struct Traffic {
    pub sent: [u64; Kind::ALL.len()],
    pub received: [u64; Kind::ALL.len()],
}

pub struct Cluster {
    options: Options,
    topology: Topology,
    links: BTreeMap<LinkId, Link>,
    next_link: usize,
    /// Until when each stays forgotten.
    forgotten: BTreeMap<Id, Millis>,
    election: Option<Election>,
    handover: Option<Handover>,
    health: Health,
    now: Millis,
    progress: Progress,
    /// When this node last had all its shard's data. `None` if it never had.
    in_step_at: Option<Millis>,
    sampled_at: Millis,
    rng: Rng,
    traffic: Traffic,
    revision: u64,
    is_unsaved: bool,
    is_binding: bool,
    /// All nodes are to hear of this one's role and slots at once.
    has_news: bool,
    actions: Vec<Action>,
}

impl Cluster {
    /// How often [`Self::tick`] is due.
    pub const TICK: Millis = 100;

    /// Without a saved topology it is a new node, whose id comes from the seed.
    pub fn new(options: Options, saved: Option<Topology>, now: Millis, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut topology = saved.unwrap_or_else(|| {
            let id = Id::random(&mut rng);
            let mut me = Node::new(id, NodeFlags::PRIMARY, options.address.clone());
            me.shard = Id::random(&mut rng);
            Topology::alone(me)
        });
        for node in topology.nodes.values_mut() {
            node.times.failed = now;
        }
        let mut cluster = Self {
            options,
            topology,
            links: BTreeMap::new(),
            next_link: 0,
            forgotten: BTreeMap::new(),
            election: None,
            handover: None,
            health: Health::new(now),
            now,
            progress: Progress::default(),
            in_step_at: None,
            sampled_at: now,
            rng,
            traffic: Traffic::default(),
            revision: 0,
            is_unsaved: false,
            is_binding: false,
            has_news: false,
            actions: Vec::new(),
        };
        cluster.describe_myself();
        cluster
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// The text of `nodes.conf`.
    pub fn file(&self) -> String {
        self.topology.to_file(self.options.is_tls)
    }

    pub fn traffic(&self) -> Traffic {
        self.traffic
    }

    /// Rises whenever the topology, or the cluster's health, may have changed.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn configure(&mut self, options: Options) {
        if options != self.options {
            if options.is_tls != self.options.is_tls {
                self.close_all();
            }
            self.options = options;
            self.describe_myself();
            self.has_news = true;
        }
    }

    fn describe_myself(&mut self) {
        let (me, options) = (self.topology.me_mut(), &self.options);
        let known_ip = std::mem::replace(&mut me.address, options.address.clone()).ip;
        if me.address.ip.is_empty() {
            me.address.ip = known_ip;
        }
        me.labels = options.labels.clone();
        (me.flags).set(NodeFlags::NO_FAILOVER, options.never_fails_over);
        self.changed();
    }

    pub fn observe(&mut self, now: Millis, progress: Progress) {
        (self.now, self.progress) = (now, progress);
        let is_primary = self.topology.me().is(NodeFlags::PRIMARY);
        self.in_step_at = match is_primary {
            true => Some(now),
            false if progress.has_lost_data => None,
            false => self.in_step_at.max(progress.followed_at),
        };
        // An offset in some other stream would mislead the replicas that rank themselves by it.
        self.topology.me_mut().offset = self.in_step_at.map_or(0, |_| progress.offset);
    }

    pub fn tick(&mut self) {
        self.expire_members();
        self.tend_links();
        self.send_pings();
        self.suspect_the_silent();
        self.repeat_pause();
        self.consider_migrating();
        self.judge_health();
    }

    /// Takes the steps that need not wait for a tick. It is part of [`Self::take_output`].
    pub fn settle(&mut self) {
        self.advance_handover();
        self.advance_election();
        if self.is_unsaved {
            self.judge_health();
        }
    }

    pub fn take_output(&mut self) -> Output {
        self.settle();
        if take(&mut self.has_news) {
            self.announce(|_| true);
        }
        Output {
            must_save: take(&mut self.is_unsaved),
            is_binding: take(&mut self.is_binding),
            actions: take(&mut self.actions),
        }
    }

    /// Has the topology saved.
    pub fn changed(&mut self) {
        self.is_unsaved = true;
        self.revision += 1;
    }

    /// Has it saved before any other node hears of it.
    fn commit(&mut self) {
        self.is_binding = true;
        self.changed();
    }

    fn note(&mut self, text: String) {
        self.actions.push(Action::Note(text));
    }

    fn since(&self, time: Millis) -> Millis {
        self.now - time
    }

    fn node(&self, id: Id) -> &Node {
        &self.topology.nodes[&id]
    }

    fn ids_where(&self, is_wanted: impl Fn(&Node) -> bool) -> Vec<Id> {
        let wanted = self.topology.nodes().filter(|node| is_wanted(node));
        wanted.map(|node| node.id).collect()
    }
}
