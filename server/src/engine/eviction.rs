//! A shard's part in keeping to the memory budget.

use keyloom_shard::{Keyspace, LockId, UnixMillis, View};

use super::Runner;
use crate::config::Settings;
use crate::order::{Outbox, ToEngine};
use crate::state::{Budget, LatencyEvent, Space};

/// The longest that work in the order waits for other shards to evict. They may be waiting for it.
const PATIENCE_MS: UnixMillis = 50;

/// Holds work back, for a while, when what came before it has taken the data past its limit.
#[derive(Default)]
pub struct RoomWait {
    since: Option<UnixMillis>,
    /// When to look again, if it is waiting.
    pub retry_at: Option<UnixMillis>,
}

impl RoomWait {
    /// Whether to go on.
    pub fn is_over(&mut self, runner: &Runner, outbox: &mut Outbox) -> bool {
        let settings = &*runner.settings;
        let (budget, now) = (&runner.state.memory.budget, runner.state.clock.now());
        let waits = budget.admit(0, settings) == Space::Wait
            && (0..PATIENCE_MS).contains(&(now - *self.since.get_or_insert(now)));
        self.since.take_if(|_| !waits);
        self.retry_at = waits.then_some(now + 1);
        if waits {
            wake_evictors(budget, settings, outbox);
        }
        !waits
    }

    /// It has looked already in this millisecond.
    #[inline]
    pub fn is_resting(&self, now: UnixMillis) -> bool {
        self.retry_at
            .is_some_and(|at| (1..=PATIENCE_MS).contains(&(at - now)))
    }
}

/// Wakes the shards that have keys to evict, if that has fallen behind.
pub fn wake_evictors(budget: &Budget, settings: &Settings, outbox: &mut Outbox) {
    for shard in budget.idle_evictors(settings, None) {
        outbox.send(shard, ToEngine::Evict);
    }
}

/// Evicts a slice of this shard's share of any excess. Returns `None` if it has no such duty, and
/// otherwise the bytes freed. The caller settles the runner.
pub fn evict(
    keyspace: &mut Keyspace,
    now: UnixMillis,
    is_locked: impl Fn(LockId) -> bool,
    runner: &mut Runner,
    outbox: &mut Outbox,
) -> Option<usize> {
    let budget = &runner.state.memory.budget;
    runner.settings.refresh(&runner.state.settings);
    if !budget.is_limited(&runner.settings) || runner.state.clients.pause.at(now).is_some() {
        return None;
    }
    budget.publish(keyspace);
    let me = keyspace.id();
    let quota = budget.quota(me, &runner.settings)?;
    (runner.effects.recording).begin(outbox.order.gate.is_recording(), Default::default());
    let mut view = View::new(
        std::slice::from_mut(keyspace),
        &mut runner.effects,
        &runner.settings.data,
        now,
    );
    let state = &runner.state;
    let start = (runner.settings.latency_threshold_ms > 0).then(|| state.clock.instant());
    let freed = view.evict_slice(quota.bytes, quota.spared_bytes, is_locked);
    if let Some(delay) = start.map(|start| state.clock.instant() - start) {
        state
            .stats
            .latency
            .note(LatencyEvent::EvictionCycle, delay, now, &runner.settings);
    }
    budget.report(me, freed);
    budget.publish(keyspace);
    for shard in budget.idle_evictors(&runner.settings, Some(me)) {
        outbox.send(shard, ToEngine::Evict);
    }
    Some(freed)
}
