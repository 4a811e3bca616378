//! Keeps work that needs whole shards out of the order while keys are held for long.
//!
//! Such work waits at the head of a shard's queue until every lent key is home, and all behind it
//! waits too. That is fine for a RENAME's loan, but not for MIGRATE's, which lasts as long as the
//! target likes. So the two kinds take turns before they pass the gate. Each announces itself and
//! then looks for the other, so at least one sees the other. Neither starves: no new hold starts
//! while whole work waits, and no whole work starts once a hold has been announced.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// A count of the [`Mark`]s that exist.
#[derive(Default)]
pub struct Tally(Arc<AtomicUsize>);

pub struct Mark(Arc<AtomicUsize>);

impl Tally {
    pub fn mark(&self) -> Mark {
        self.0.fetch_add(1, SeqCst);
        Mark(self.0.clone())
    }

    pub fn count(&self) -> usize {
        self.0.load(SeqCst)
    }
}

impl Drop for Mark {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

#[derive(Default)]
pub struct Turns {
    pub holds: Tally,
    pub waiting_wholes: Tally,
    /// Whole work that has had its turn, but has yet to pass the gate.
    planned_wholes: Tally,
}

/// Each method is tried until it succeeds, with the same `queued` every time.
impl Turns {
    /// Keep the mark until the work has passed the gate.
    pub fn try_whole(&self, queued: &mut Option<Mark>) -> Option<Mark> {
        let planned = self.planned_wholes.mark();
        let free = self.holds.count() == 0;
        *queued = (!free).then(|| self.waiting_wholes.mark());
        free.then_some(planned)
    }

    /// Keep the mark until the keys go home.
    pub fn try_hold(&self, queued: &mut Option<Mark>) -> Option<Mark> {
        let announced = queued
            .as_ref()
            .is_some_and(|mark| Arc::ptr_eq(&mark.0, &self.holds.0));
        if !announced {
            *queued = (self.waiting_wholes.count() == 0).then(|| self.holds.mark());
        }
        queued.take_if(|_| self.planned_wholes.count() == 0)
    }
}
