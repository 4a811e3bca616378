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

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use keyloom_shard::{ShardId, UnixMillis};
use parking_lot::Mutex;

use super::TickNumber;
use crate::base::Clock;

/// A batch's rank among all those for its shard.
pub type Place = u64;

pub struct Gate {
    clock: Clock,
    counters: Mutex<Counters>,
    /// Whether ticks get numbers, for the journal.
    is_recording: AtomicBool,
}

struct Counters {
    next_places: Box<[Place]>,
    next_number: TickNumber,
}

pub struct Passage {
    pub now: UnixMillis,
    /// The caller must make a ticket of it.
    pub(super) number: Option<TickNumber>,
    /// The time spent waiting for another core to pass.
    pub waited: Duration,
}

impl Gate {
    pub fn new(shards: usize, clock: Clock) -> Self {
        Self {
            clock,
            counters: Mutex::new(Counters {
                next_places: vec![0; shards].into(),
                next_number: 0,
            }),
            is_recording: false.into(),
        }
    }

    /// Fills in a place for each shard listed. The caller must send a batch for every one.
    pub(super) fn pass(&self, places: &mut [(ShardId, Place)]) -> Passage {
        let mut waited = Duration::ZERO;
        let mut counters = self.counters.try_lock().unwrap_or_else(|| {
            let start = Instant::now();
            let guard = self.counters.lock();
            waited = start.elapsed();
            guard
        });
        for (shard, place) in places {
            *place = counters.next_places[shard.index()];
            counters.next_places[shard.index()] += 1;
        }
        Passage {
            now: self.clock.now(),
            number: self.take_number(&mut counters),
            waited,
        }
    }

    #[inline]
    fn take_number(&self, counters: &mut Counters) -> Option<TickNumber> {
        self.is_recording().then(|| {
            counters.next_number += 1;
            counters.next_number - 1
        })
    }

    #[inline]
    pub fn is_recording(&self) -> bool {
        self.is_recording.load(Relaxed)
    }

    pub(super) fn set_recording(&self, is_recording: bool) {
        let _no_one_passes = self.counters.lock();
        self.is_recording.store(is_recording, Relaxed);
    }

    /// Every tick that has passed comes before this one.
    pub fn next_number(&self) -> TickNumber {
        self.counters.lock().next_number
    }

    /// A number for a change that is in no batch, under the same condition as the next.
    pub(super) fn number_if_idle(&self, shard: ShardId, next: Place) -> Option<TickNumber> {
        let counters = &mut *self.counters.lock();
        (counters.next_places[shard.index()] == next).then(|| self.take_number(counters))?
    }

    /// The time, if `shard` has seen every batch before `next` and no later one has a place yet.
    pub fn time_if_idle(&self, shard: ShardId, next: Place) -> Option<UnixMillis> {
        (self.counters.lock().next_places[shard.index()] == next).then(|| self.clock.now())
    }
}
