//! Nodes with disks and a little replication, on a network that delays, loses and partitions.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use fastrand::Rng;

use crate::wire::{Kind, Message, decode, encode};
use crate::{
    Action, Address, Cluster, Id, Labels, LinkId, Millis, NodeFlags, Options, Progress, SLOTS,
    SlotSet, Topology,
};

pub const TIMEOUT: Millis = 2000;
const PORT: u16 = 6379;
const BUS_PORT: u16 = 16379;
/// For speed, larger clusters pass messages as they are, and write their files only as they crash.
const MAX_NODES_WITH_BYTES: usize = 12;

pub fn options() -> Options {
    Options {
        address: Address {
            port: PORT,
            bus_port: BUS_PORT,
            ..Address::default()
        },
        labels: Labels::default(),
        is_tls: false,
        node_timeout: TIMEOUT,
        manual_failover_timeout: 5000,
        forget_for: 60_000,
        max_data_age: Some(10 * TIMEOUT),
        never_fails_over: false,
        requires_full_coverage: true,
        allows_replica_migration: true,
        migration_barrier: 1,
    }
}

/// A host, its run since the last start, and a link of that run.
type End = (usize, u32, LinkId);

enum Event {
    Tick(usize),
    Dial(End, IpAddr),
    Arrive(End, Message),
    Break(End),
}

pub struct Host {
    pub cluster: Option<Cluster>,
    pub ip: IpAddr,
    /// Hosts reach only those on the same side.
    pub side: u8,
    pub progress: Progress,
    /// The primary that `progress` is about.
    follows: Option<Id>,
    pub can_sync: bool,
    pub dropped: SlotSet,
    pub delivered: usize,
    disk: Option<String>,
    is_unsaved: bool,
    run: u32,
    /// Each link's other end, and when the last message on it arrives.
    links: BTreeMap<LinkId, (End, Millis)>,
}

pub struct World {
    pub hosts: Vec<Host>,
    pub now: Millis,
    pub rng: Rng,
    pub max_delay: Millis,
    pub loss: f64,
    /// The planted fault.
    pub voters_forget: bool,
    pub winners: BTreeMap<u64, Id>,
    events: BTreeMap<(Millis, u64), Event>,
    /// Keeps events in order, and addresses apart.
    counter: u64,
}

impl World {
    /// The first hosts are the primaries. The others are dealt out to them as replicas.
    pub fn formed(seed: u64, primaries: usize, replicas: usize) -> Self {
        let mut world = Self {
            hosts: Vec::new(),
            now: 1_700_000_000_000,
            rng: Rng::with_seed(seed),
            max_delay: 5,
            loss: 0.0,
            voters_forget: false,
            winners: BTreeMap::new(),
            events: BTreeMap::new(),
            counter: 0,
        };
        let count = primaries + replicas;
        for host in 0..count {
            world.add_host();
            if host < primaries {
                let slots =
                    (host * SLOTS / primaries) as u16..((host + 1) * SLOTS / primaries) as u16;
                world.order(host, |it| it.add_slots(slots).unwrap());
            }
            // As `redis-cli` does. Small clusters are left to resolve their collisions.
            if count > MAX_NODES_WITH_BYTES {
                world.order(host, |it| it.set_epoch(host as u64 + 1).unwrap());
            }
            if host > 0 {
                let known = world.rng.usize(..host);
                world.meet(host, known);
            }
        }
        world.until("all have met", |world| {
            let knows_all = |it: &Cluster| it.topology().nodes().filter(|it| it.is_peer()).count();
            world.running().all(|it| knows_all(it) == count - 1)
        });
        for host in primaries..count {
            let primary = world.id(host % primaries);
            world.order(host, |it| it.replicate(primary.as_bytes(), false).unwrap());
        }
        world.settle();
        world
    }

    pub fn add_host(&mut self) -> usize {
        let (host, ip) = (self.hosts.len(), self.new_ip());
        self.hosts.push(Host {
            cluster: None,
            ip,
            side: 0,
            progress: Progress::default(),
            follows: None,
            can_sync: true,
            dropped: SlotSet::default(),
            delivered: 0,
            disk: None,
            is_unsaved: false,
            run: 0,
            links: BTreeMap::new(),
        });
        self.start(host);
        let phase = self.rng.i64(0..Cluster::TICK);
        self.schedule(self.now + phase, Event::Tick(host));
        host
    }

    pub fn new_ip(&mut self) -> IpAddr {
        self.counter += 1;
        Ipv4Addr::from_bits((10 << 24) + self.counter as u32).into()
    }

    pub fn meet(&mut self, host: usize, other: usize) {
        let ip = self.hosts[other].ip;
        self.order(host, |it| it.meet(ip, PORT, BUS_PORT).unwrap());
    }

    pub fn cluster(&self, host: usize) -> &Cluster {
        self.hosts[host].cluster.as_ref().expect("it is running")
    }

    pub fn id(&self, host: usize) -> Id {
        self.cluster(host).topology().me().id
    }

    pub fn is_primary(&self, host: usize) -> bool {
        self.cluster(host).topology().me().is(NodeFlags::PRIMARY)
    }

    pub fn running(&self) -> impl Iterator<Item = &Cluster> {
        self.hosts.iter().filter_map(|host| host.cluster.as_ref())
    }

    pub fn start(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        let saved = host
            .disk
            .as_ref()
            .map(|it| Topology::from_file(it, false).unwrap());
        host.cluster = Some(Cluster::new(options(), saved, self.now, self.rng.u64(..)));
        host.progress.followed_at = None;
        self.order(index, |_| ());
    }

    /// Half the time, its peers are not told that their links have broken.
    pub fn crash(&mut self, index: usize) {
        if !self.is_small() {
            self.hosts[index].disk = Some(self.cluster(index).file());
        }
        let host = &mut self.hosts[index];
        (host.cluster, host.run) = (None, host.run + 1);
        let links = std::mem::take(&mut host.links);
        if self.rng.bool() {
            for (other, last) in links.into_values() {
                self.schedule(last.max(self.now) + 1, Event::Break(other));
            }
        }
    }

    /// Calls a running node, and carries out what it then wants.
    pub fn order<T>(&mut self, index: usize, call: impl FnOnce(&mut Cluster) -> T) -> T {
        let is_small = self.is_small();
        let host = &mut self.hosts[index];
        let cluster = host.cluster.as_mut().expect("it is running");
        host.progress.is_still = cluster.holds_writes();
        cluster.observe(self.now, host.progress);
        let outcome = call(cluster);
        let was_replica = cluster.topology().me().is(NodeFlags::REPLICA);
        let output = cluster.take_output();
        let me = cluster.topology().me();
        if was_replica && me.is(NodeFlags::PRIMARY) {
            let earlier = self.winners.insert(me.epoch, me.id);
            assert_eq!(earlier, None, "two winners in epoch {}", me.epoch);
        }
        if std::mem::replace(&mut host.follows, me.primary) != me.primary {
            (host.progress.followed_at, host.progress.is_primary_empty) = (None, false);
        }
        if self.voters_forget {
            cluster.forget_vote();
        }
        host.is_unsaved |= output.must_save;
        // A change that binds no one may be slow to reach the disk, and lost in a crash.
        if host.is_unsaved
            && is_small
            && (output.is_binding || host.disk.is_none() || self.rng.u8(..8) == 0)
        {
            (host.disk, host.is_unsaved) = (Some(cluster.file()), false);
        }
        for action in output.actions {
            self.carry_out(index, action);
        }
        outcome
    }

    fn carry_out(&mut self, index: usize, action: Action) {
        let host = &mut self.hosts[index];
        match action {
            Action::Connect(link, ip, _) => {
                let event = Event::Dial((index, host.run, link), ip.parse().unwrap());
                let at = self.now + self.rng.i64(1..=self.max_delay);
                self.schedule(at, event);
            }
            Action::Send(links, message) => {
                if self.is_small() {
                    self.check_disk(index, &message);
                    let read = decode(&encode(&message, false), false);
                    assert_eq!(read.unwrap().as_ref(), Some(&message));
                }
                for link in links {
                    self.send(index, link, message.clone());
                }
            }
            Action::Close(link) => {
                if let Some((other, last)) = host.links.remove(&link)
                    && self.can_reach(index, other.0)
                {
                    self.schedule(last.max(self.now) + 1, Event::Break(other));
                }
            }
            Action::Deliver(_) => host.delivered += 1,
            Action::DropKeys(slots) => host.dropped = &host.dropped | &slots,
            Action::Note(text) => println!("{} host {index}: {text}", self.now % 1_000_000),
        }
    }

    fn check_disk(&self, index: usize, message: &Message) {
        if let (Kind::Vote | Kind::VoteRequest, Message::Full(header, _)) =
            (message.kind(), message)
        {
            let saved =
                Topology::from_file(self.hosts[index].disk.as_ref().unwrap(), false).unwrap();
            let epoch = match message.kind() {
                Kind::Vote => saved.last_vote_epoch,
                _ => saved.current_epoch,
            };
            assert!(
                self.voters_forget || epoch >= header.current_epoch,
                "not saved"
            );
        }
    }

    fn send(&mut self, index: usize, link: LinkId, message: Message) {
        let Some((other, last)) = self.hosts[index].links.get_mut(&link) else {
            return;
        };
        *last = (*last).max(self.now + self.rng.i64(1..=self.max_delay));
        let (other, at) = (*other, *last);
        if self.can_reach(index, other.0) && self.rng.f64() >= self.loss {
            self.schedule(at, Event::Arrive(other, message));
        }
    }

    fn is_small(&self) -> bool {
        self.hosts.len() <= MAX_NODES_WITH_BYTES
    }

    fn can_reach(&self, one: usize, other: usize) -> bool {
        self.hosts[one].side == self.hosts[other].side
    }

    fn schedule(&mut self, at: Millis, event: Event) {
        self.counter += 1;
        self.events.insert((at, self.counter), event);
    }

    fn is_alive(&self, (host, run, _): End) -> bool {
        self.hosts[host].run == run && self.hosts[host].cluster.is_some()
    }

    pub fn run_for(&mut self, span: Millis) {
        let end = self.now + span;
        while let Some(next) = self.events.first_entry().filter(|it| it.key().0 <= end) {
            self.now = next.key().0;
            match next.remove() {
                Event::Tick(host) => self.tick(host),
                Event::Dial(from, ip) if self.is_alive(from) => self.connect(from, ip),
                Event::Arrive(to, message) if self.is_alive(to) => {
                    self.order(to.0, |it| it.receive(to.2, message))
                }
                Event::Break(end) if self.is_alive(end) => self.order(end.0, |it| it.close(end.2)),
                _ => {}
            }
        }
        self.now = end;
    }

    fn connect(&mut self, from: End, ip: IpAddr) {
        let found = self.hosts.iter().position(|host| host.ip == ip);
        let target = found.filter(|&to| self.can_reach(from.0, to));
        let Some(to) = target.filter(|_| self.cluster(from.0).link(from.2).is_some()) else {
            return;
        };
        if self.hosts[to].cluster.is_none() {
            return self.order(from.0, |it| it.close(from.2));
        }
        let peer = self.hosts[from.0].ip;
        let link = self.order(to, |it| it.accept(peer, ip));
        let end = (to, self.hosts[to].run, link);
        self.hosts[to].links.insert(link, (from, 0));
        self.hosts[from.0].links.insert(from.2, (end, 0));
        self.order(from.0, |it| it.connected(from.2));
    }

    /// A primary takes a write, and a replica catches up.
    fn tick(&mut self, index: usize) {
        self.schedule(self.now + Cluster::TICK, Event::Tick(index));
        let Some(cluster) = &self.hosts[index].cluster else {
            return;
        };
        if let Some(primary) = cluster.topology().my_primary() {
            let source = self.hosts.iter().position(|it| {
                it.cluster
                    .as_ref()
                    .is_some_and(|it| it.topology().me == primary.id)
            });
            if let Some(source) = source.filter(|&it| self.can_reach(index, it))
                && self.hosts[index].can_sync
            {
                self.hosts[index].progress.offset = self.hosts[source].progress.offset;
                self.hosts[index].progress.followed_at = Some(self.now);
            }
        } else if !cluster.is_down() && !cluster.holds_writes() {
            self.hosts[index].progress.offset += 1;
        }
        self.order(index, Cluster::tick);
    }

    /// Returns how long it took.
    pub fn until(&mut self, what: &str, is_done: impl Fn(&Self) -> bool) -> Millis {
        let start = self.now;
        while !is_done(self) {
            if self.now - start > 60 * TIMEOUT {
                let views = self
                    .running()
                    .take(8)
                    .map(|it| it.topology().to_file(false));
                panic!("never: {what}\n{}", Vec::from_iter(views).join("\n"));
            }
            self.run_for(Cluster::TICK);
        }
        self.now - start
    }

    /// Until each slot has one owner, all running nodes agree on that and on each other's roles,
    /// and all serve keys.
    pub fn settle(&mut self) {
        self.until("the cluster has settled", Self::is_settled);
    }

    fn is_settled(&self) -> bool {
        let selves = Vec::from_iter(self.running().map(|it| it.topology().me()));
        let voters = Vec::from_iter(selves.iter().filter(|it| it.votes()));
        let covered = voters
            .iter()
            .fold(SlotSet::default(), |all, it| &all | &it.slots);
        let epochs = std::collections::BTreeSet::from_iter(voters.iter().map(|it| it.epoch));
        let agrees = |view: &Topology| {
            selves.iter().all(|own| {
                view.get(own.id).is_some_and(|seen| {
                    (seen.primary, seen.shard, &seen.slots) == (own.primary, own.shard, &own.slots)
                        && !seen.is(NodeFlags::DOWN)
                        && (!own.votes() || seen.epoch == own.epoch)
                })
            })
        };
        let follows_owner = |it: &Cluster| {
            let primary = it.topology().my_primary();
            primary.is_none_or(|primary| primary.votes() && it.has_fresh_data())
        };
        covered.len() == SLOTS
            && voters.iter().map(|it| it.slots.len()).sum::<usize>() == SLOTS
            && epochs.len() == voters.len()
            && self.running().all(|it| !it.is_down() && follows_owner(it))
            && self.running().all(|it| agrees(it.topology()))
    }
}
