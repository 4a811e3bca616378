//! A script for which there is no room waits for as long as room is being made.
//!
//! It asks every core to evict and to give back what it can spare, and waits until all have done
//! so. It asks again while that lowers the ledger, or while others are about to let go of memory.
//! So a slow machine makes it wait longer, but does not make it fail.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::base::Account;
use crate::order::{Message, Order};
use crate::state::State;

/// A core may find its shard taken by a visitor, or the allocator by another core.
const FRUITLESS_ROUNDS: usize = 3;
/// A round that frees less has freed nothing.
const PROGRESS_BYTES: usize = 16 << 10;
/// How long it waits, with nothing freed, for a script or a core that may never finish.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Shortage {
    /// Each core holds a copy until it has done its part of the round.
    round: Arc<()>,
    fruitless_rounds: usize,
    least_bytes: usize,
    progressed_at: Instant,
}

impl Shortage {
    pub fn new(state: &State) -> Self {
        Self {
            round: Arc::default(),
            fruitless_rounds: 0,
            least_bytes: usize::MAX,
            progressed_at: state.clock.instant(),
        }
    }

    /// Whether to pause and then try again.
    pub fn may_end(&mut self, state: &State, order: &Order) -> bool {
        let now = state.clock.instant();
        if Arc::strong_count(&self.round) == 1 {
            let ledger = state.memory.ledger;
            ledger.audit();
            // An evicted key leaves the data at once, but the total only when its page is empty.
            let bytes = ledger.total_bytes() + ledger.sum([Account::Data]);
            if bytes + PROGRESS_BYTES <= self.least_bytes {
                (self.least_bytes, self.progressed_at) = (bytes, now);
                self.fruitless_rounds = 0;
            } else if state.memory.freer.pending() > 0 || state.scripts.growth.is_any_out_of_line()
            {
                self.fruitless_rounds = 0;
            } else if self.fruitless_rounds == FRUITLESS_ROUNDS {
                return false;
            }
            self.fruitless_rounds += 1;
            order.broadcast(|| Message::Shed(self.round.clone()));
        }
        now - self.progressed_at < PATIENCE
    }
}
