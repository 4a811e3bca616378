//! Cores without threads. Mail from one core to another keeps its order; nothing else does.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use fastrand::Rng;
use keyloom_protocol::Frame;
use keyloom_shard::{Keyspace, Loan, ShardId, UnixMillis};

use super::history::{History, Step};
use super::snapshot::Snapshot;
use super::user::User;
use crate::base::{Clock, ConnId, Permit};
use crate::config::{DebugAccess, Settings};
use crate::coordinator::{Readiness, Stream};
use crate::engine::Server;
use crate::order::{Holding, LentKeys, Message, Order, Role, ToCoordinator, ToEngine};
use crate::runtime::{Attach, Core, assemble};
use crate::state::State;

pub const START: UnixMillis = 1_800_000_000_000;
const MAX_SETTLING_MS: UnixMillis = 2000;

/// A deliberate mistake, to show that the simulator notices.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// Shards run batches as they arrive.
    NoGate,
    /// A shard unlocks keys as soon as it has lent them.
    EarlyRelease,
    /// Now and then, mail does not wake its core.
    LostWake,
    /// A snapshot is said to be one command earlier in the order than it is.
    MisplacedSnapshot,
    /// An eviction is said to be one batch earlier in the order than it is.
    EarlyEviction,
    /// A visitor takes the place of a batch that another core has yet to run or post.
    VisitOutOfTurn,
    /// A visitor does not tell the owner that it has left.
    SilentVisitor,
    /// A connection's core is not told that it has pushes.
    LostNudge,
    /// Two ticks that have just passed the gate get each other's place in the stream.
    SwappedTicks,
    /// Two jobs of a tick do.
    SwappedRanks,
    /// The stream lacks MULTI and EXEC.
    SplitTransactions,
    /// A replica's shards run batches as they arrive.
    NoGateOnReplica,
}

impl Fault {
    pub fn concerns_replicas(self) -> bool {
        use Fault::*;
        matches!(
            self,
            SwappedTicks | SwappedRanks | SplitTransactions | NoGateOnReplica
        )
    }
}

pub struct World {
    pub state: Arc<State>,
    pub order: Arc<Order>,
    pub server: Server,
    clock: Arc<AtomicI64>,
    cores: Vec<Core>,
    /// When each core ticks next, unless something wakes it first.
    wake_at: Vec<UnixMillis>,
    /// When each core began the tick that it is in the middle of, just past the gate.
    ticking_since: Vec<Option<UnixMillis>>,
    /// The shards that a visitor has been preempted in, and how often in 256 steps that happens.
    visited: Vec<ShardId>,
    preemptions: u8,
    /// By sender and receiver.
    in_transit: BTreeMap<(usize, usize), VecDeque<Message>>,
    pub users: Vec<User>,
    pub history: History,
    pub snapshots: Vec<Snapshot>,
    pub is_writer_stuck: bool,
    /// A snapshot that waits for its permit.
    wanted_snapshot: Option<Option<Permit>>,
    rng: Rng,
    pub fault: Option<Fault>,
}

enum Event {
    Tick(usize),
    Deliver(usize, usize),
    Transfer(usize),
    EndVisit(usize),
}

struct NoSockets;

impl Attach for NoSockets {
    fn attach(
        &mut self,
        _: ConnId,
        _: socket2::Socket,
        _: Option<Arc<rustls::ServerConfig>>,
    ) -> std::io::Result<Box<dyn Stream>> {
        unreachable!("simulated users have pipes")
    }
}

impl World {
    pub fn new(shards: usize, seed: u64, fault: Option<Fault>) -> Self {
        let settings = Settings {
            shards,
            enable_debug_command: DebugAccess::Yes,
            maxmemory: 0,
            ..Settings::default()
        };
        let clock = Arc::new(AtomicI64::new(START));
        let virtual_clock = Clock::Virtual {
            millis: clock.clone(),
            start: std::time::Instant::now(),
            readings: Arc::default(),
        };
        let server = assemble(settings, seed, virtual_clock).unwrap();
        let state = server.state.clone();
        let mut rng = Rng::with_seed(seed);
        Self {
            cores: state
                .router
                .shards()
                .map(|id| Core::new(id, &server, rng.u64(..)))
                .collect(),
            wake_at: vec![START; shards],
            ticking_since: vec![None; shards],
            visited: Vec::new(),
            preemptions: match fault {
                None | Some(Fault::SilentVisitor) if shards > 1 => [0, 8, 64][rng.usize(..3)],
                Some(Fault::NoGate | Fault::EarlyRelease) => 64,
                _ => 0,
            },
            in_transit: BTreeMap::new(),
            users: Vec::new(),
            history: History::default(),
            snapshots: Vec::new(),
            is_writer_stuck: false,
            wanted_snapshot: None,
            state,
            order: server.order.clone(),
            server,
            clock,
            rng,
            fault,
        }
    }

    fn now(&self) -> UnixMillis {
        self.clock.load(Ordering::Relaxed)
    }

    pub fn set_time(&mut self, now: UnixMillis) {
        self.clock.store(now, Ordering::Relaxed);
    }

    /// Returns the new user's index.
    pub fn connect(&mut self) -> usize {
        let core = self.rng.usize(..self.cores.len());
        self.state
            .clients
            .count_on(ShardId(core as u16))
            .fetch_add(1, Ordering::Relaxed);
        let mut user = User::new(core, self.users.len() as u64 + 1);
        let names = ("127.0.0.1:1".into(), "127.0.0.1:2".into());
        self.cores[core]
            .coordinator
            .open(names, |conn| Ok(user.attach(conn)));
        self.users.push(user);
        self.users.len() - 1
    }

    /// Runs one command on a connection of its own.
    pub fn ask(&mut self, line: &str) -> Frame {
        let user = self.connect();
        self.users[user].send(line);
        self.users[user].finish();
        self.settle();
        self.users[user]
            .replies
            .first()
            .cloned()
            .unwrap_or_else(|| panic!("{line} is left waiting"))
    }

    pub fn delete(&mut self, db: u16, key: &str) {
        self.ask(&format!(
            "EVAL \"redis.call('select', {db}) redis.call('del', '{key}')\" 0"
        ));
    }

    /// Asks for a snapshot, unless one is under way.
    pub fn save(&mut self) {
        if !self.is_saving() {
            self.wanted_snapshot = Some(None);
        }
    }

    pub fn expired_keys(&self) -> u64 {
        self.state.stats.sum(|stats| stats.keyspace.expired)
    }

    /// With those that have expired.
    pub fn key_count(&self) -> usize {
        let count = |keyspace: Option<&mut Keyspace>| {
            (keyspace.unwrap().census().map(|db| db.keys)).sum::<usize>()
        };
        let shards = self.state.router.shards();
        shards.map(|id| self.server.with_keyspace(id, count)).sum()
    }

    pub fn is_saving(&self) -> bool {
        self.wanted_snapshot.is_some()
            || self
                .snapshots
                .last()
                .is_some_and(|last| last.finished_at.is_none())
    }

    /// A step of the thread that saves.
    fn advance_snapshot(&mut self) {
        let steps = self.history.steps.len();
        if let Some(queued) = &mut self.wanted_snapshot {
            if let Some(_permit) = self.order.exclusion.try_whole(queued) {
                self.snapshots
                    .push(Snapshot::begin(&self.order, self.now(), steps + 1));
                self.history
                    .add_tick(vec![Step::Snapshot], self.state.router, &self.order);
                if self.fault == Some(Fault::MisplacedSnapshot) {
                    self.history.steps.swap(steps.saturating_sub(1), steps);
                }
                self.wanted_snapshot = None;
            }
        } else if let Some(snapshot) = self.snapshots.last_mut().filter(|_| !self.is_writer_stuck) {
            snapshot.write(steps);
        }
        self.collect_outside_mail();
    }

    /// Takes some steps, and lets time pass among them.
    pub fn stir(&mut self, steps: usize) {
        for _ in 0..steps {
            if self.rng.u8(..16) == 0 {
                self.clock.fetch_add(self.rng.i64(1..4), Ordering::Relaxed);
            }
            self.step();
        }
    }

    /// Steps until nothing more will happen but timeouts and expiry.
    pub fn settle(&mut self) {
        let give_up_at = self.now() + MAX_SETTLING_MS;
        // A planted fault can leave the cores spinning, and then the next seed is to be tried soon.
        for _ in 0..self.fault.map_or(1_000_000, |_| 50_000) {
            if self.step() {
                continue;
            }
            if !self.is_saving() && !self.cores.iter().any(Core::will_retry) {
                let filed = self.order.journal.logs().filed;
                return assert_eq!(
                    filed,
                    self.order.gate.next_number(),
                    "a tick is left unfiled"
                );
            }
            if self.now() == give_up_at {
                break;
            }
            self.set_time(self.now() + 1);
        }
        panic!("the cores never come to rest");
    }

    /// Returns false if nothing could happen.
    fn step(&mut self) -> bool {
        if self.is_saving() && self.rng.u8(..8) == 0 {
            self.advance_snapshot();
            return true;
        }
        let now = self.now();
        let ticks = (0..self.cores.len())
            .filter(|&core| self.wake_at[core] <= now || self.ticking_since[core].is_some())
            .map(Event::Tick);
        let deliveries = self
            .in_transit
            .keys()
            .map(|&(from, to)| Event::Deliver(from, to));
        let transfers = (0..self.users.len())
            .filter(|&user| self.users[user].has_bytes_to_move())
            .map(Event::Transfer);
        let events: Vec<_> = ticks
            .chain(deliveries)
            .chain(transfers)
            .chain((0..self.visited.len()).map(Event::EndVisit))
            .collect();
        match self.rng.choice(events) {
            None => return false,
            Some(Event::EndVisit(index)) => self.end_visit(index),
            Some(Event::Tick(core)) => self.tick(core),
            Some(Event::Deliver(from, to)) => self.deliver(from, to),
            Some(Event::Transfer(user)) => {
                let user = &mut self.users[user];
                user.move_bytes(&mut self.rng);
                self.cores[user.core].coordinator.on_ready(
                    user.conn,
                    Readiness {
                        readable: true,
                        writable: true,
                        hung_up: false,
                    },
                );
                self.wake_at[user.core] = now;
            }
        }
        true
    }

    fn end_visit(&mut self, index: usize) {
        let shard = self.visited.swap_remove(index);
        if self.server.end_idle_visit(shard) {
            self.order.mailbox(shard).send(ToEngine::Vacated.into());
            self.collect_outside_mail();
        }
    }

    /// Half of a tick, so that other cores can pass the gate and run between the two.
    fn tick(&mut self, core: usize) {
        let Some(now) = self.ticking_since[core].take() else {
            return self.begin_tick(core);
        };
        let shard = ShardId(self.rng.u16(..self.cores.len() as u16));
        if self.rng.u8(..) < self.preemptions && self.server.begin_idle_visit(shard) {
            self.visited.push(shard);
        }
        if self.fault == Some(Fault::VisitOutOfTurn) {
            self.overtake(core);
        }
        self.wake_at[core] = now
            + self.cores[core]
                .finish_tick(now, &mut NoSockets)
                .as_millis() as i64;
        for (shard, place, rank, key) in self.cores[core].engine().take_evicted() {
            let error = u64::from(self.fault == Some(Fault::EarlyEviction) && place > 1);
            self.history.add_eviction(shard, place - error, rank, key);
        }
        self.collect_mail(core);
    }

    fn overtake(&mut self, core: usize) {
        let mut own = std::mem::take(self.cores[core].coordinator.placed_batches());
        for other in self
            .cores
            .iter_mut()
            .flat_map(|it| it.coordinator.placed_batches())
        {
            for batch in own.iter_mut().filter(|batch| batch.shard == other.shard) {
                if other.place < batch.place {
                    std::mem::swap(&mut other.place, &mut batch.place);
                }
            }
        }
        *self.cores[core].coordinator.placed_batches() = own;
    }

    /// With another core that is just past the gate, if there is one.
    fn swap_tickets(&mut self, core: usize) {
        let mut ticket_of = |core: usize| {
            let batches = self.cores[core].coordinator.placed_batches();
            Some((core, batches.first()?.ticket.clone()?))
        };
        let others = (0..self.ticking_since.len()).filter(|&other| other != core);
        if let Some((own, other)) = ticket_of(core).zip(others.filter_map(ticket_of).next()) {
            for (core, ticket) in [(own.0, other.1), (other.0, own.1)] {
                let batches = self.cores[core].coordinator.placed_batches();
                batches.iter_mut().for_each(|batch| batch.hand_out(&ticket));
            }
        }
    }

    fn swap_ranks(&mut self, core: usize) {
        let batches = self.cores[core].coordinator.placed_batches().iter_mut();
        let requests = batches.flat_map(|batch| &mut batch.lock_requests);
        let mut tickets = requests.filter_map(|(_, request)| match &mut request.role {
            Role::Runs(job) => job.ticket.as_mut(),
            Role::Lends { .. } => None,
        });
        if let Some((first, second)) = tickets.next().zip(tickets.next()) {
            std::mem::swap(first, second);
        }
    }

    fn begin_tick(&mut self, core: usize) {
        let now = self.now();
        self.ticking_since[core] = Some(now);
        self.cores[core].take_requests(now);
        match self.fault {
            Some(Fault::SwappedTicks) => self.swap_tickets(core),
            Some(Fault::SwappedRanks) => self.swap_ranks(core),
            _ => {}
        }
        let taken = self.cores[core].coordinator.taken.drain(..);
        let steps = taken.map(|id| Step::Command {
            user: id as usize - 1,
            now,
        });
        self.history
            .add_tick(steps.collect(), self.state.router, &self.order);
        self.collect_mail(core);
    }

    /// For a thread that is no core. It counts as a sender after the last.
    pub fn collect_outside_mail(&mut self) {
        self.collect_mail(self.cores.len());
    }

    /// Puts what `core` has just sent in transit.
    fn collect_mail(&mut self, core: usize) {
        for to in 0..self.cores.len() {
            while let Some(message) = self.order.mailbox(ShardId(to as u16)).receive() {
                if let (
                    Some(Fault::EarlyRelease),
                    Message::Engine(ToEngine::Granted(
                        _,
                        Holding::Keys(LentKeys { home, claim, .. }),
                    )),
                ) = (self.fault, &message)
                {
                    let nothing = Holding::Keys(LentKeys {
                        home: *home,
                        claim: *claim,
                        loan: Loan::default(),
                    });
                    self.in_transit
                        .entry((to, core))
                        .or_default()
                        .push_back(ToEngine::Returned(nothing, None).into());
                }
                self.in_transit
                    .entry((core, to))
                    .or_default()
                    .push_back(message);
            }
        }
    }

    fn deliver(&mut self, from: usize, to: usize) {
        let queue = self.in_transit.get_mut(&(from, to)).unwrap();
        let mut message = queue.pop_front().unwrap();
        if queue.is_empty() {
            self.in_transit.remove(&(from, to));
        }
        match (self.fault, &mut message) {
            (Some(Fault::NoGate), Message::Engine(ToEngine::Batch(batch))) => {
                self.swap_places(to, &mut batch.place)
            }
            (
                Some(Fault::EarlyRelease),
                Message::Engine(ToEngine::Returned(Holding::Keys(LentKeys { loan, .. }), _)),
            ) if loan.keys().next().is_some() => {
                let loan = std::mem::take(loan);
                while !self.visited.is_empty() {
                    self.end_visit(0);
                }
                return self.server.with_keyspace(ShardId(to as u16), |keyspace| {
                    _ = keyspace.map(|it| it.take_back(loan))
                });
            }
            (Some(Fault::SilentVisitor), Message::Engine(ToEngine::Vacated))
            | (Some(Fault::LostNudge), Message::Coordinator(ToCoordinator::Nudge(_))) => return,
            _ => {}
        }
        // Handing it over directly keeps it out of the mailbox, which `tick` empties into transit.
        self.cores[to].post_to_self(message);
        if self.fault != Some(Fault::LostWake) || self.rng.u8(..20) > 0 {
            self.wake_at[to] = self.now();
        }
    }

    /// Gives a batch the place of an earlier one that is still in transit, if there is one.
    fn swap_places(&mut self, shard: usize, place: &mut u64) {
        let queues = self
            .in_transit
            .iter_mut()
            .filter(|((_, to), _)| *to == shard);
        for message in queues.flat_map(|(_, queue)| queue) {
            if let Message::Engine(ToEngine::Batch(other)) = message
                && other.place < *place
            {
                std::mem::swap(&mut other.place, place);
            }
        }
    }

    pub fn assert_only_blocked_users_wait(&self) {
        for user in self.users.iter().filter(|user| !user.has_left()) {
            let unanswered = user.requests.get(user.replies.len());
            assert!(
                unanswered.is_none_or(|request| super::workload::blocks(request)),
                "{unanswered:?} is left waiting"
            );
        }
    }

    pub fn assert_nothing_is_left(&mut self) {
        self.ask("CONFIG SET maxmemory 0");
        self.ask(
            "EVAL \"for db = 0, 1 do redis.call('select', db) \
             for _, key in ipairs(redis.call('keys', '*')) do redis.call('del', key) end end\" 0",
        );
        // KEYS does not show what has expired and waits for upkeep.
        self.set_time(self.now() + 1000);
        self.settle();
        assert!(self.state.clients.len() == 0, "a client is left");
        let exclusion = &self.order.exclusion;
        let marks = [
            &exclusion.holds,
            &exclusion.waiting_wholes,
            &self.state.migrations.under_way,
        ];
        assert!(
            marks.iter().all(|tally| tally.count() == 0),
            "a permit is left taken"
        );
        for (core, id) in self.cores.iter_mut().zip((0..).map(ShardId)) {
            assert!(core.coordinator.is_quiet(), "a tick is left in flight");
            let stats = self.state.stats.of(id);
            assert_eq!(
                (stats.claims, stats.blocked_clients),
                (0, 0),
                "a lock or a blocked client is left"
            );
            self.server.with_keyspace(id, |keyspace| {
                let keyspace = keyspace.expect("a shard is left borrowed");
                assert_eq!(keyspace.observed_keys(), 0, "a watch or a waiter is left");
                assert!(
                    keyspace.census().all(|db| (
                        db.keys,
                        db.volatile_keys,
                        db.timed_hashes,
                        db.deadline_sum
                    ) == (0, 0, 0, 0)),
                    "a key is left counted"
                );
                assert_eq!(keyspace.entry_bytes(), 0, "bytes are left counted");
            });
        }
    }
}
