//! Replicas of a simulated run. Each must end with the primary's data, and on the way show only
//! what the serial history had after some prefix, and never a shorter prefix than before.
//!
//! - `follower`, `link`: a replica, and how the stream reaches it.
//! - `readers`: its clients.
//! - `probes`: what is read.
//! - `prefixes`: what may be seen.

mod follower;
mod link;
mod prefixes;
mod probes;
mod readers;

use fastrand::Rng;
use follower::Follower;
pub use prefixes::Prefixes;

use super::world::{Fault, World};
use super::{ROUNDS, SHARD_COUNTS, history};

pub struct Replicas {
    followers: [Follower; 2],
    /// The round in which they first connect.
    first_round: usize,
    /// Whether the backlog is freed now and then, so that they must start again.
    loses_backlog: bool,
    rng: Rng,
}

impl Replicas {
    /// For a primary that has run nothing yet. A third of the runs have none, and record nothing.
    pub fn choose(primary: &World, seed: u64) -> Option<Self> {
        let mut rng = Rng::with_seed(!seed);
        let first_round = [None, Some(0), Some(rng.usize(1..ROUNDS))][seed as usize % 3]?;
        let shards = SHARD_COUNTS[rng.usize(..SHARD_COUNTS.len())];
        let fault = (primary.fault == Some(Fault::NoGateOnReplica)).then_some(Fault::NoGate);
        let followers = [
            Follower::with_readers(shards, rng.u64(..), fault),
            Follower::inspected(),
        ];
        if first_round == 0 {
            let point = primary.order.change_logs(|logs| {
                logs.backlog.open();
                logs.backlog.point().unwrap()
            });
            followers.iter().for_each(|it| it.start_at(point.clone()));
        }
        Some(Self {
            followers,
            first_round,
            loses_backlog: rng.u8(..4) == 0,
            rng,
        })
    }

    /// For any moment of the primary's run.
    pub fn stir(&mut self, primary: &mut World, round: usize) {
        if round < self.first_round {
            return;
        }
        if self.loses_backlog && self.rng.u8(..12) == 0 {
            primary.order.change_logs(|logs| logs.backlog.close());
            primary.stir(self.rng.usize(..30));
        }
        for follower in &mut self.followers {
            follower.stir(primary, self.rng.usize(..100));
        }
    }

    /// Replays the primary's history, which must be over.
    pub fn check(&mut self, primary: &mut World) {
        // Expiry goes on while the primary saves for the last of them.
        for index in [0, 1, 0] {
            self.followers[index].catch_up(primary);
        }
        let mut prefixes = Prefixes::default();
        history::replay(primary, Some(&mut prefixes));
        for follower in &self.followers {
            let fail = |verb: &str, what: String| {
                let (name, history) = (follower.name(), history::transcript(primary));
                panic!("{name} {verb} {what}\nin\n{history}")
            };
            (prefixes.explain(&follower.sightings)).unwrap_or_else(|what| fail("sees", what));
            (follower.compare_with(primary)).unwrap_or_else(|what| fail("ends with", what));
        }
    }

    /// What has happened to the replica with readers.
    pub fn cases(&self) -> impl Iterator<Item = &'static str> {
        let [follower, _] = &self.followers;
        let cases = [
            (follower.full_syncs == 0, "followed from the start"),
            (follower.full_syncs == 1, "synced once"),
            (follower.full_syncs > 1, "synced again"),
            (follower.torn_links > 0, "torn"),
            (follower.sightings.len() > 50, "read often"),
        ];
        (cases.into_iter()).filter_map(|(holds, case)| holds.then_some(case))
    }
}
