//! Under a memory limit, a long request is read only once there is room for it. So clients that all
//! send large values at once go one after another, where they would otherwise be closed.

use std::sync::atomic::Ordering::Relaxed;

use keyloom_shard::UnixMillis;

use super::connection::Connection;
use super::usage::BufferTotals;
use crate::base::Account;
use crate::config::Settings;
use crate::engine::wake_evictors;
use crate::order::Outbox;
use crate::state::Memory;

/// This much of a request is read without asking.
const FREE_BYTES: usize = 64 << 10;
/// Room for a request that has not said how long it is comes in steps of this much.
const STEP_BYTES: usize = 256 << 10;
/// A client that waits is evicted once there has been no room for anyone's request for this long.
const PATIENCE_MS: UnixMillis = 10_000;
/// Others may get room for ever, while there is never enough for its own.
const LONGEST_WAIT_MS: UnixMillis = 60_000;

#[derive(Default)]
pub struct Upload {
    /// How long the input may get.
    pub granted_bytes: usize,
    waiting_since: Option<UnixMillis>,
}

impl Connection {
    /// Whether it may read on. If not, it is to be postponed.
    #[inline]
    pub(super) fn has_room_to_read(
        &mut self,
        totals: &mut BufferTotals,
        memory: &Memory,
        settings: &Settings,
        now: UnixMillis,
        outbox: &mut Outbox,
    ) -> bool {
        if self.input.len() < FREE_BYTES {
            self.upload.granted_bytes = 0;
            return !(self.input.is_empty() && self.wants_to_read()) || totals.admits_another(now);
        }
        self.input.len() < self.upload.granted_bytes
            || !(self.needs_input() && self.wants_to_read())
            || self.ask_for_room(totals, memory, settings, now, outbox)
    }

    fn ask_for_room(
        &mut self,
        totals: &mut BufferTotals,
        memory: &Memory,
        settings: &Settings,
        now: UnixMillis,
        outbox: &mut Outbox,
    ) -> bool {
        let len = self.input.len();
        let Some(marks) = memory.ledger.marks else {
            return true;
        };
        let end = self.parser.awaited_end().unwrap_or(0).max(len + STEP_BYTES);
        // The room past the high mark is for one that is alone, or that holds much already.
        let has_priority = len > 4 * STEP_BYTES
            || memory.ledger.sum([Account::Clients]) < (end - len) / 2 + marks.high_bytes / 64;
        if (has_priority || memory.ledger.total_bytes() + end - len <= marks.high_bytes)
            && totals.reserve(end - len)
        {
            memory.upload_granted_at.store(now, Relaxed);
            // Growing in steps would leave as much again behind in the heap.
            if self.parser.awaited_end() == Some(end) {
                self.input.fit(end);
            }
            self.upload = Upload {
                granted_bytes: end,
                waiting_since: None,
            };
            return true;
        }
        let since = *self.upload.waiting_since.get_or_insert(now);
        let moved_at = since.max(memory.upload_granted_at.load(Relaxed));
        if (now - moved_at > PATIENCE_MS || now - since > LONGEST_WAIT_MS)
            && !self.session.client.is_killed()
        {
            memory.client_eviction.close(&self.session.client, end);
        }
        // It is most likely a write, for which keys must make way in any case.
        memory.budget.admit(end, settings);
        wake_evictors(&memory.budget, settings, outbox);
        false
    }
}
