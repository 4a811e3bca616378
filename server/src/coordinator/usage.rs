//! The memory that a connection holds, and what follows when that is much.
//!
//! As in Redis, unread replies do not stop later commands from running, and the output limit is
//! what bounds them. But that limit is meant for a client that does not read. So near it, commands
//! wait for as long as the client keeps taking replies, and only one that has stopped is closed.

use keyloom_protocol::Meter;
use keyloom_shard::UnixMillis;

use super::connection::{Connection, SocketState, UNAUTHENTICATED_BYTES};
use crate::base::{Account, Charge, Ledger, Pressure};
use crate::config::Settings;
use crate::state::{ClientUsage, Memory};

/// A client that has taken nothing for this long answers for its unsent replies.
const SLOW_MS: UnixMillis = 200;
/// It has stopped reading after this long, and a millisecond more for each so many unsent bytes.
const STOPPED_MS: UnixMillis = 1000;
const BYTES_PER_STOPPED_MS: usize = 16 << 10;

const SMALL_BYTES: usize = 64 << 10;
/// While clients have taken all the room, a core starts to serve another only this often.
const FULL_PERIOD_MS: UnixMillis = 50;

/// What one core's connections hold, which it reports once a tick.
pub struct BufferTotals {
    ledger: &'static Ledger,
    owned_bytes: usize,
    /// The same, but no more than `SMALL_BYTES` for each.
    small_bytes: usize,
    charge: Charge,
    unreported_bytes: isize,
    /// Clients together hold so much that none may add to its unsent replies.
    pub is_crowded: bool,
    /// They have taken the last of the ledger's room.
    is_full: bool,
    admitted_at: UnixMillis,
}

/// What a connection has added to its core's totals.
#[derive(Default, Clone, Copy)]
pub struct Measured {
    owned_bytes: usize,
    /// The part of that which its long request has yet to fill.
    unfilled_bytes: usize,
    pub usage: ClientUsage,
}

/// Replies that the socket has not taken yet.
#[derive(Default, Clone, Copy)]
pub struct Backlog {
    /// Since when it has taken none.
    pub unread_since: Option<UnixMillis>,
    over_soft_limit_since: Option<UnixMillis>,
    /// The next round waits for the client to read.
    pub holds_commands: bool,
}

impl BufferTotals {
    pub fn new(ledger: &'static Ledger) -> Self {
        Self {
            ledger,
            owned_bytes: 0,
            small_bytes: 0,
            charge: ledger.charge(Account::Clients),
            unreported_bytes: 0,
            is_crowded: false,
            is_full: false,
            admitted_at: 0,
        }
    }

    #[inline]
    pub fn replace(&mut self, old: Measured, new: Measured) {
        self.owned_bytes = self.owned_bytes + new.owned_bytes - old.owned_bytes;
        self.small_bytes += new.owned_bytes.min(SMALL_BYTES);
        self.small_bytes -= old.owned_bytes.min(SMALL_BYTES);
        self.unreported_bytes += new.usage.bytes as isize - old.usage.bytes as isize;
        if new.unfilled_bytes != old.unfilled_bytes {
            // At once, or an audit would find what has just been read unexplained.
            self.charge.set(self.owned_bytes);
            (self.ledger).add_unfilled(new.unfilled_bytes as isize - old.unfilled_bytes as isize);
        }
    }

    /// Whether a connection that holds no input may read some.
    #[inline]
    pub fn admits_another(&mut self, now: UnixMillis) -> bool {
        if self.is_full {
            if (0..FULL_PERIOD_MS).contains(&(now - self.admitted_at)) {
                return false;
            }
            self.admitted_at = now;
        }
        true
    }

    /// Takes room for a connection, which must be measured next.
    pub fn reserve(&mut self, bytes: usize) -> bool {
        self.charge.set(self.owned_bytes);
        self.charge.pay(bytes)
    }

    #[inline]
    pub fn report(&mut self, settings: &Settings, memory: &Memory) {
        self.charge.set_roughly(self.owned_bytes);
        if self.unreported_bytes != 0 {
            memory
                .client_eviction
                .add_usage(std::mem::take(&mut self.unreported_bytes));
        }
        let limit_bytes = settings.max_client_bytes();
        self.is_crowded = limit_bytes != 0
            && (memory.ledger.sum([Account::Clients]) > limit_bytes / 2
                || memory.ledger.pressure() > Pressure::None);
        // Many small buffers can leave as much again unused in the heap.
        let small_bytes = self.small_bytes * settings.shards;
        self.is_full = limit_bytes != 0
            && small_bytes > limit_bytes / 32
            && small_bytes > memory.ledger.room_bytes();
        self.is_crowded |= self.is_full;
    }
}

impl Connection {
    /// Holds its unsent replies against the limits, and brings the totals up to date.
    #[inline]
    pub(super) fn measure(
        &mut self,
        totals: &mut BufferTotals,
        settings: &Settings,
        now: UnixMillis,
    ) {
        let unread_ms = if self.output.is_empty() {
            self.backlog = None;
            0
        } else {
            self.heed_output_limit(totals, settings, now)
        };
        // A round that is under way has only borrowed its buffers.
        let (waiting_input, unfilled_bytes) = if self.input.is_empty() {
            (0, 0)
        } else {
            let held_bytes = self.input.held_bytes();
            let unfilled_bytes = self.upload.granted_bytes.saturating_sub(held_bytes);
            (
                held_bytes + unfilled_bytes + self.parser.heap_bytes(),
                unfilled_bytes,
            )
        };
        let input_bytes = waiting_input + self.held_bytes();
        let (owned_output, is_slow) = (self.output.owned_bytes(), unread_ms > SLOW_MS);
        let is_pushed_to = self.session.subscribed && !self.output.is_empty();
        let bytes = input_bytes
            + if is_slow || is_pushed_to {
                owned_output
            } else {
                0
            }
            + if is_slow {
                self.output.shared_bytes()
            } else {
                0
            };
        let unsent_bytes = if owned_output > SMALL_BYTES && !is_slow && !is_pushed_to {
            owned_output
        } else {
            0
        };
        let is_waiting = self.waiter.is_some() || (self.needs_input() && self.round.awaited == 0);
        // One that has had to wait for room may need a retransmission to get going again.
        let silent_ms = if unfilled_bytes > 0 {
            STOPPED_MS
        } else {
            SLOW_MS
        };
        let is_silent = is_waiting
            && !self.is_postponed()
            && self.socket == SocketState::Drained
            && now - self.moved_at > silent_ms;
        let is_stuck = is_slow || is_silent;
        let new = Measured {
            owned_bytes: input_bytes + self.round.request_bytes + owned_output,
            unfilled_bytes,
            usage: match bytes + unsent_bytes == 0 || self.session.spared {
                true => ClientUsage::default(),
                false => ClientUsage {
                    bytes,
                    unsent_bytes,
                    is_stuck,
                },
            },
        };
        if new.usage != self.measured.usage {
            self.session.client.set_usage(new.usage);
        }
        totals.replace(std::mem::replace(&mut self.measured, new), new);
    }

    /// Returns for how long the client has taken nothing.
    fn heed_output_limit(
        &mut self,
        totals: &BufferTotals,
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
        let is_unauthenticated = self.is_unauthenticated();
        let backlog = self.backlog.get_or_insert_default();
        let unread_ms = now - *backlog.unread_since.get_or_insert(now);
        let has_stopped = unread_ms > STOPPED_MS + (len / BYTES_PER_STOPPED_MS) as UnixMillis;
        backlog.holds_commands = match is_unauthenticated {
            true => len >= UNAUTHENTICATED_BYTES,
            false => !has_stopped && (totals.is_crowded || len > limit.max_bytes() / 2),
        };
        let over_soft = limit.soft_bytes > 0 && len > limit.soft_bytes;
        backlog.over_soft_limit_since =
            over_soft.then(|| backlog.over_soft_limit_since.unwrap_or(now));
        let lingered = backlog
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
