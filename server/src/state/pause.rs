//! Until when commands are held back at their connections: by CLIENT PAUSE, or by the server itself.
//! Meanwhile no key expires or is evicted, so the data stands still.

use std::sync::atomic::{AtomicI64, Ordering};

use keyloom_shard::UnixMillis;

use crate::base::Counter;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Paused {
    Writes,
    All,
}

#[derive(Default)]
pub struct ClientPause {
    /// Writes wait while there is any: for a change of role, a stop, or a stream that is behind.
    pub write_holds: Counter,
    writes_until: AtomicI64,
    all_until: AtomicI64,
}

impl ClientPause {
    /// A pause never shortens or weakens an earlier one.
    pub fn extend(&self, what: Paused, until: UnixMillis) {
        if what == Paused::All {
            self.all_until.fetch_max(until, Ordering::AcqRel);
        }
        self.writes_until.fetch_max(until, Ordering::AcqRel);
    }

    /// Until the pause that [`Self::at`] gives is over.
    pub fn remaining_ms(&self, now: UnixMillis) -> i64 {
        let until = match self.at(now) {
            Some(Paused::All) => &self.all_until,
            _ => &self.writes_until,
        };
        (until.load(Ordering::Acquire) - now).max(0)
    }

    pub fn end(&self) {
        self.all_until.store(0, Ordering::Release);
        self.writes_until.store(0, Ordering::Release);
    }

    #[inline]
    pub fn at(&self, now: UnixMillis) -> Option<Paused> {
        if now >= self.writes_until.load(Ordering::Acquire) {
            (self.write_holds.count() > 0).then_some(Paused::Writes)
        } else if now < self.all_until.load(Ordering::Acquire) {
            Some(Paused::All)
        } else {
            Some(Paused::Writes)
        }
    }
}
