//! The serial history that is to explain a run, and its replay.
//!
//! Commands and snapshots stand in the order in which they were taken, which respects each pipeline
//! and real time. An eviction counts as a DEL just after the last command that its shard had admitted.

use std::collections::BTreeMap;

use keyloom_protocol::Frame;
use keyloom_shard::{DbKey, ShardId, UnixMillis};

use super::replication::Prefixes;
use super::user::User;
use super::workload;
use super::world::World;
use crate::order::{Order, Place};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Step {
    /// That user's next command.
    Command { user: usize, now: UnixMillis },
    /// The next snapshot.
    Snapshot,
}

#[derive(Debug, Default, PartialEq)]
pub struct History {
    pub steps: Vec<Step>,
    /// By the number of steps that precede them.
    pub evictions: BTreeMap<usize, Vec<DbKey>>,
    /// By shard and place: the steps of that place's tick.
    ticks: BTreeMap<ShardId, Vec<std::ops::Range<usize>>>,
}

impl History {
    /// Adds the steps of a tick that has just passed the gate, if it had to.
    pub fn add_tick(&mut self, steps: Vec<Step>, router: keyloom_shard::Router, order: &Order) {
        if steps.is_empty() {
            return;
        }
        let start = self.steps.len();
        self.steps.extend(steps);
        for shard in router.shards() {
            let ticks = self.ticks.entry(shard).or_default();
            let is_next = |place| order.gate.time_if_idle(shard, place).is_some();
            if !is_next(ticks.len() as Place) {
                ticks.push(start..self.steps.len());
            }
        }
    }

    /// `shard` had admitted the batches before `place`, and of that one the commands before `rank`.
    pub fn add_eviction(&mut self, shard: ShardId, place: Place, rank: Option<usize>, key: DbKey) {
        let (ticks, place) = (&self.ticks[&shard], place as usize);
        let steps = rank.map_or_else(|| ticks[place - 1].end, |rank| ticks[place].start + rank);
        self.evictions.entry(steps).or_default().push(key);
    }

    /// How many steps come before the first tick on `shard` that has none of the first `steps`.
    fn next_tick_start(&self, shard: ShardId, steps: usize) -> usize {
        let mut starts = self.ticks[&shard].iter().map(|tick| tick.start);
        (starts.find(|&start| start >= steps)).unwrap_or(self.steps.len())
    }
}

/// Plays `world`'s history on one shard with no memory limit, finishing each command before the
/// next. Every reply and every snapshot must be the same. `prefixes` get each state on the way.
pub fn replay(world: &World, mut prefixes: Option<&mut Prefixes>) {
    let mut oracle = World::new(1, 0, None);
    // Its clock goes back after a command that sleeps, and must find the keys still there.
    oracle.ask("DEBUG SET-ACTIVE-EXPIRE 0");
    let twins: Vec<usize> = world.users.iter().map(|_| oracle.connect()).collect();
    let mut snapshots = world.snapshots.iter();
    let mut served = Vec::new();
    for index in 0..=world.history.steps.len() {
        if let Some(prefixes) = &mut prefixes {
            prefixes.add(&oracle, index, &std::mem::take(&mut served));
        }
        for key in world.history.evictions.get(&index).into_iter().flatten() {
            oracle.delete(key.db.0, &String::from_utf8_lossy(&key.bytes));
            if let Some(prefixes) = &mut prefixes {
                let shard = key.shard(world.state.router);
                prefixes.add_eviction(key, world.history.next_tick_start(shard, index));
                prefixes.add(&oracle, index, &[]);
            }
        }
        let Some(&step) = world.history.steps.get(index) else {
            break;
        };
        let Step::Command { user, now } = step else {
            let snapshot = snapshots.next().unwrap();
            snapshot.assert_matches(&mut oracle, || transcript(world));
            continue;
        };
        let (original, twin) = (&world.users[user], twins[user]);
        let index = oracle.users[twin].requests.len();
        let waits = |twin: &User| twin.replies.len() < twin.requests.len();
        let mut waiters =
            Vec::from_iter((0..twins.len()).filter(|&it| waits(&oracle.users[twins[it]])));
        oracle.set_time(now);
        oracle.users[twin].send(&workload::for_replay(&original.requests[index]));
        oracle.settle();
        waiters.retain(|&it| !waits(&oracle.users[twins[it]]));
        let last_request =
            |it: usize| &*world.users[it].requests[oracle.users[twins[it]].requests.len() - 1];
        served = waiters.into_iter().map(last_request).collect();
        // A wait that ended with nothing took nothing, so it may as well have ended at once.
        let gave_up = matches!(original.replies.get(index), None | Some(Frame::NullArray));
        if gave_up && oracle.users[twin].replies.len() == index {
            let id = oracle.users[twin].id;
            oracle.ask(&format!("CLIENT UNBLOCK {id}"));
        }
    }
    for (user, (original, &twin)) in world.users.iter().zip(&twins).enumerate() {
        for (index, (request, reply)) in original.exchanges().enumerate() {
            let comparable = |reply| workload::comparable(request, reply);
            assert_eq!(
                Some(comparable(reply)),
                oracle.users[twin].replies.get(index).map(comparable),
                "no serial history: user {user}, command {index}, {request}, in\n{}",
                transcript(world)
            );
        }
    }
}

/// The history, a step to a line, with the replies that the run gave.
pub fn transcript(world: &World) -> String {
    let (mut lines, mut taken) = (Vec::new(), vec![0; world.users.len()]);
    for (index, &step) in world.history.steps.iter().enumerate() {
        for key in world.history.evictions.get(&index).into_iter().flatten() {
            lines.push(format!(
                "evicted {} from {}",
                key.bytes.escape_ascii(),
                key.db.0
            ));
        }
        if step == Step::Snapshot {
            lines.push("snapshot".into());
        } else if let Step::Command { user, now } = step {
            let (number, sender) = (taken[user], &world.users[user]);
            let (request, reply) = (&sender.requests[number], sender.replies.get(number));
            lines.push(format!(
                "{now} user {user}, command {number}, {request}: {reply:?}"
            ));
            taken[user] += 1;
        }
    }
    lines.join("\n")
}
