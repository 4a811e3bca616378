//! The memory that a connection holds, and what follows when that is much.
//!
//! As in Redis, unread replies do not stop later commands from running, and the output limit is
//! what bounds them. But that limit is meant for a client that does not read. So near it, commands
//! wait for as long as the client keeps taking replies, and only one that has stopped is closed.

use keyloom_shard::UnixMillis;

use super::connection::{Connection, STRANGER_BYTES};
use crate::config::Settings;
use crate::memory::{Account, Charge, Pressure};
use crate::shared::Shared;

/// A client that has taken nothing for this long answers for its unsent replies.
const SLOW_MS: UnixMillis = 200;
/// It has stopped reading after this long, and a millisecond more for each so many unsent bytes.
const STOPPED_MS: UnixMillis = 1000;
const BYTES_PER_STOPPED_MS: usize = 16 << 10;

/// What one core's connections hold, which it reports once a tick.
pub struct Scale {
    owned_bytes: usize,
    charge: Charge,
    unreported_weight: isize,
    /// Clients together hold so much that none may add to its unsent replies.
    is_crowded: bool,
}

/// What a connection has put on its core's scale.
#[derive(Default, Clone, Copy)]
pub struct Weighed {
    owned_bytes: usize,
    weight: usize,
}

impl Scale {
    pub fn new(shared: &Shared) -> Self {
        Self {
            owned_bytes: 0,
            charge: shared.ledger.charge(Account::Clients),
            unreported_weight: 0,
            is_crowded: false,
        }
    }

    #[inline]
    pub fn replace(&mut self, old: Weighed, new: Weighed) {
        self.owned_bytes = self.owned_bytes + new.owned_bytes - old.owned_bytes;
        self.unreported_weight += new.weight as isize - old.weight as isize;
    }

    #[inline]
    pub fn report(&mut self, settings: &Settings, shared: &Shared) {
        self.charge.set_roughly(self.owned_bytes);
        if self.unreported_weight != 0 {
            (shared.client_eviction).add_weight(std::mem::take(&mut self.unreported_weight));
        }
        let limit_bytes = settings.max_client_bytes();
        self.is_crowded = limit_bytes != 0
            && (shared.ledger.sum([Account::Clients]) > limit_bytes / 2
                || shared.ledger.pressure() > Pressure::None);
    }
}

impl Connection {
    /// Holds its unsent replies against the limits, and brings the scale up to date.
    #[inline]
    pub(super) fn weigh(&mut self, scale: &mut Scale, settings: &Settings, now: UnixMillis) {
        let unread_ms = if self.output.is_empty() {
            (self.unread_since, self.over_soft_limit_since, self.is_paced) = (None, None, false);
            0
        } else {
            self.heed_output_limit(scale, settings, now)
        };
        // A round that is under way has only borrowed its buffers.
        let waiting_input = if self.input.is_empty() {
            0
        } else {
            self.input.held_bytes() + self.parser.heap_bytes()
        };
        let input_bytes = waiting_input + self.held_bytes();
        let (owned_output, is_slow) = (self.output.owned_bytes(), unread_ms > SLOW_MS);
        let mut weight = input_bytes;
        if is_slow || (self.session.subscribed && !self.output.is_empty()) {
            weight += owned_output
                + if is_slow {
                    self.output.shared_bytes()
                } else {
                    0
                };
        }
        let new = Weighed {
            owned_bytes: input_bytes + self.round.request_bytes + owned_output,
            weight: if self.session.spared { 0 } else { weight },
        };
        if new.weight != self.weighed.weight {
            self.session.client.set_weight(new.weight);
        }
        scale.replace(std::mem::replace(&mut self.weighed, new), new);
    }

    /// Returns for how long the client has taken nothing.
    fn heed_output_limit(
        &mut self,
        scale: &Scale,
        settings: &Settings,
        now: UnixMillis,
    ) -> UnixMillis {
        let is_pushed_to = self.session.subscribed || self.session.monitors;
        let limits = &settings.output_limits;
        let limit = if self.session.subscribed {
            limits.pubsub
        } else {
            limits.normal
        };
        let len = self.output.len();
        let unread_ms = now - *self.unread_since.get_or_insert(now);
        let has_stopped = unread_ms > STOPPED_MS + (len / BYTES_PER_STOPPED_MS) as UnixMillis;
        self.is_paced = match self.stranger {
            true => len >= STRANGER_BYTES,
            false => !has_stopped && (scale.is_crowded || len > limit.max_bytes() / 2),
        };
        let over_soft = limit.soft_bytes > 0 && len > limit.soft_bytes;
        self.over_soft_limit_since = over_soft.then(|| self.over_soft_limit_since.unwrap_or(now));
        let lingered = self
            .over_soft_limit_since
            .is_some_and(|since| now - since > limit.soft_seconds * 1000);
        // Messages cannot be paced, so they get no time to be read.
        if lingered || (len > limit.max_bytes() && (has_stopped || is_pushed_to)) {
            tracing::warn!(
                client = self.session.client.peer,
                "Closing a client that passed client-output-buffer-limit"
            );
            self.abandon();
        }
        unread_ms
    }
}
