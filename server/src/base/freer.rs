//! The thread that drops large values and returns their memory to the kernel, so that no shard
//! stalls on them. When it falls behind, shards drop their own, which slows them to its pace.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crossbeam_channel::Sender;
use keyloom_shard::Garbage;

use super::allocator;
use super::allocator::Effort;
use super::{Account, Charge, Ledger, Pressure};

/// It is behind with this much waiting.
const BACKLOG_BYTES: usize = 4 << 20;
/// A value that is larger still would stall a shard for long, so this many of them may wait.
const BACKLOG_VALUES: usize = 4;

pub struct Freer {
    ledger: &'static Ledger,
    queue: Sender<(Garbage, Charge)>,
    pending: Arc<AtomicUsize>,
}

impl Freer {
    pub fn start(ledger: &'static Ledger) -> std::io::Result<Self> {
        let (queue, arrivals) = crossbeam_channel::unbounded();
        let freer = Self {
            ledger,
            queue,
            pending: Arc::default(),
        };
        let pending = freer.pending.clone();
        let work = move || {
            for (garbage, charge) in arrivals {
                drop(garbage);
                allocator::release_unused(match charge.bytes() > BACKLOG_BYTES {
                    true => Effort::Thorough,
                    false => Effort::Light,
                });
                drop(charge);
                pending.fetch_sub(1, Ordering::Relaxed);
            }
        };
        std::thread::Builder::new()
            .name("freer".into())
            .spawn(work)?;
        Ok(freer)
    }

    pub fn free(&self, garbage: Garbage) {
        let is_behind = self.ledger.sum([Account::Garbage]) > BACKLOG_BYTES
            && (garbage.bytes <= BACKLOG_BYTES
                || self.pending() >= BACKLOG_VALUES
                || self.ledger.pressure() > Pressure::None);
        if !is_behind {
            self.pending.fetch_add(1, Ordering::Relaxed);
            let charge = self.ledger.charge(Account::Garbage).of(garbage.bytes);
            // Were the thread gone, the value would come back and be dropped here.
            let _ = self.queue.send((garbage, charge));
        }
    }

    pub fn pending(&self) -> usize {
        self.pending.load(Ordering::Relaxed)
    }
}
