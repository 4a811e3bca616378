//! A shard's work that no client asks for: expiry, compaction, and feeding a snapshot's writer.
//!
//! It is done between any two pieces of other work, and as a borrowed keyspace comes home, so it
//! never depends on finding the shard idle. While it has more to do it gets a quarter of the time.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use keyloom_shard::rdb::Dialect;
use keyloom_shard::{Keyspace, LockId, UnixMillis, View};

use super::Runner;
use crate::base::{Account, Clock, Ledger};
use crate::config::Settings;
use crate::order::{Feed, Outbox, SavedPiece};
use crate::state::{LatencyEvent, State};

/// The pause between runs: when keys are due but few, and when there is nothing to do.
pub const DUE_PAUSE_MS: UnixMillis = 5;
pub const IDLE_PAUSE_MS: UnixMillis = 100;
/// A replica that takes writes has keys which its primary will never delete. Any other is long gone
/// by this time after its deadline.
const REPLICA_DELAY_MS: UnixMillis = 60_000;
const SHORTEST_RUN: Duration = Duration::from_micros(200);
const LONGEST_RUN: Duration = Duration::from_millis(25);
/// Other work gets this many times as long as a run.
const OTHERS_SHARE: u32 = 3;
/// The walk stands still while the writer is this many bytes behind. The simulator has few keys,
/// and its walks would be over before any command could race with them.
const MAX_BACKLOG_BYTES: usize = if cfg!(test) { 1 } else { 4 << 20 };

#[derive(Default)]
pub struct Upkeep {
    pub due_at: UnixMillis,
    /// When the last run ended, if it left work undone.
    interrupted_at: Option<Instant>,
    /// To the writer of the snapshot that is under way.
    feed: Option<Feed>,
}

impl Upkeep {
    /// Also if the wall clock has stepped back.
    #[inline]
    pub fn is_due(&self, now: UnixMillis) -> bool {
        !(1..=IDLE_PAUSE_MS).contains(&(self.due_at - now))
    }

    /// Whether other work has had its share since the last run.
    pub fn has_waited(&self, clock: &Clock) -> bool {
        let waited = |since| clock.instant() - since >= OTHERS_SHARE * SHORTEST_RUN;
        self.interrupted_at.is_none_or(waited)
    }

    pub fn begin_snapshot(&mut self, keyspace: &mut Keyspace, feed: Feed, dialect: Dialect) {
        keyspace.begin_snapshot(dialect);
        (self.feed, self.due_at) = (Some(feed), 0);
    }

    /// `work_time` is no later than the timestamp of any work that has yet to claim its keys.
    pub fn run(
        &mut self,
        keyspace: &mut Keyspace,
        (now, work_time): (UnixMillis, UnixMillis),
        is_locked: impl Fn(LockId) -> bool,
        runner: &mut Runner,
        outbox: &mut Outbox,
    ) {
        let start = runner.state.clock.instant();
        let owed = self
            .interrupted_at
            .map(|since| (start - since) / OTHERS_SHARE);
        let end = start + owed.unwrap_or_default().clamp(SHORTEST_RUN, LONGEST_RUN);
        if let Some(feed) = &self.feed {
            keyspace
                .take_saved(|piece| send(feed, SavedPiece::new(piece, runner.state.memory.ledger)));
        }
        runner.settings.refresh(&runner.state.settings);
        let delay_ms = expiry_delay(now, &runner.state, &runner.settings);
        let has_due_keys = delay_ms.is_some_and(|delay_ms| keyspace.has_due_keys(now - delay_ms));
        let work_time = work_time - delay_ms.unwrap_or(0);
        (runner.effects.recording).begin(outbox.order.gate.is_recording(), Default::default());
        let (mut tidying, mut expiring, mut saving) = (true, has_due_keys, true);
        self.interrupted_at = loop {
            tidying = tidying && keyspace.tidy();
            saving = saving && self.save_slice(keyspace, runner.state.memory.ledger);
            if expiring {
                let shards = std::slice::from_mut(&mut *keyspace);
                let mut view = View::new(
                    shards,
                    &mut runner.effects,
                    &runner.settings.data,
                    work_time,
                );
                expiring = view.expire_slice(&is_locked);
                runner.settle(outbox);
            }
            if !(tidying || expiring || saving) {
                break None;
            }
            if let Some(instant) = Some(runner.state.clock.instant()).filter(|&at| at >= end) {
                break Some(instant);
            }
        };
        if has_due_keys && runner.settings.latency_threshold_ms > 0 {
            let (state, event) = (&runner.state, LatencyEvent::ExpireCycle);
            state
                .stats
                .latency
                .note(event, state.clock.instant() - start, now, &runner.settings);
        }
        let pause_ms = match (self.interrupted_at, &self.feed, has_due_keys) {
            (Some(_), ..) => 0,
            (_, Some(_), _) => 1,
            (.., true) => DUE_PAUSE_MS,
            _ => IDLE_PAUSE_MS,
        };
        self.due_at = now + pause_ms;
    }

    /// Returns whether to go on at once.
    fn save_slice(&mut self, keyspace: &mut Keyspace, ledger: &'static Ledger) -> bool {
        let has_room = || ledger.sum([Account::Snapshot]) < MAX_BACKLOG_BYTES;
        let Some(feed) = self.feed.as_ref().filter(|_| has_room()) else {
            return false;
        };
        let goes_on = keyspace.snapshot_slice(|piece| send(feed, SavedPiece::new(piece, ledger)));
        self.feed.take_if(|_| !goes_on);
        goes_on
    }
}

/// How long after their deadlines keys are removed, if at all.
fn expiry_delay(now: UnixMillis, state: &State, settings: &Settings) -> Option<UnixMillis> {
    if !state.lifecycle.expires_actively.load(Ordering::Relaxed)
        || state.clients.pause.at(now).is_some()
    {
        return None;
    }
    let may_have_own_keys =
        !settings.replication.is_read_only && state.replication.is_link_up.load(Ordering::Relaxed);
    match settings.replays {
        true => may_have_own_keys.then_some(REPLICA_DELAY_MS),
        false => Some(0),
    }
}

fn send(feed: &Feed, piece: SavedPiece) {
    let sent = feed.send(piece);
    sent.expect("the writer outlasts the shards' walks");
}
