//! The gate that puts all work in one order.
//!
//! A core that has planned a tick passes the gate once, and takes the next place in the mailbox of
//! every shard that the tick touches, its own included. Shards run batches in the order of their
//! places, however they arrive. So any two ticks stand in the same order at every shard that they
//! share, and that is the order in which they passed the gate: it has no cycles, and it agrees with
//! real time. Within a shard, work overtakes only work on other keys, which no client can detect.
//! Hence the replies are those of one thread running the ticks one after another.
//!
//! The gate is held to bump a few counters and read the clock, never to enqueue or run anything.
//! Reading the clock inside gives a tick one timestamp for all its shards, and timestamps that follow
//! the wall clock along the order, as they do on Redis's one thread. If that clock is set back, they
//! go back with it: holding them still would stop all expiry and timeouts for as long.

use std::time::{Duration, Instant};

use keyloom_shard::{ShardId, UnixMillis};
use parking_lot::Mutex;

use crate::base::Clock;

/// A batch's rank among all those for its shard.
pub type Place = u64;

pub struct Gate {
    clock: Clock,
    next_places: Mutex<Box<[Place]>>,
}

pub struct Passage {
    pub now: UnixMillis,
    /// The time spent waiting for another core to pass.
    pub waited: Duration,
}

impl Gate {
    pub fn new(shards: usize, clock: Clock) -> Self {
        Self {
            clock,
            next_places: Mutex::new(vec![0; shards].into()),
        }
    }

    /// Fills in a place for each shard listed. The caller must send a batch for every one.
    pub fn pass(&self, places: &mut [(ShardId, Place)]) -> Passage {
        let mut waited = Duration::ZERO;
        let mut next_places = self.next_places.try_lock().unwrap_or_else(|| {
            let start = Instant::now();
            let guard = self.next_places.lock();
            waited = start.elapsed();
            guard
        });
        for (shard, place) in places {
            *place = next_places[shard.index()];
            next_places[shard.index()] += 1;
        }
        Passage {
            now: self.clock.now(),
            waited,
        }
    }

    /// The time, if `shard` has seen every batch before `next` and no later one has a place yet.
    pub fn time_if_idle(&self, shard: ShardId, next: Place) -> Option<UnixMillis> {
        (self.next_places.lock()[shard.index()] == next).then(|| self.clock.now())
    }
}
