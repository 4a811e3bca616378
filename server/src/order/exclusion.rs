//! Keeps work that needs whole shards out of the order while keys are held for long.
//!
//! Such work waits at the head of a shard's queue until every lent key is home, and all behind it
//! waits too. That is fine for a RENAME's loan, but not for MIGRATE's, which lasts as long as the
//! target likes. So the two kinds exclude each other before the gate. Each announces itself and
//! then looks for the other, so at least one sees the other. Neither starves: no new hold starts
//! while whole work waits, and no whole work starts once a hold has been announced.

use crate::base::{Counter, Permit};

#[derive(Default)]
pub struct Exclusion {
    pub holds: Counter,
    pub waiting_wholes: Counter,
    /// Whole work that may go ahead, but has yet to pass the gate.
    planned_wholes: Counter,
}

/// Each method is tried until it succeeds, with the same `queued` every time.
impl Exclusion {
    /// Keep the permit until the work has passed the gate.
    pub fn try_whole(&self, queued: &mut Option<Permit>) -> Option<Permit> {
        let planned = self.planned_wholes.mark();
        let free = self.holds.count() == 0;
        *queued = (!free).then(|| self.waiting_wholes.mark());
        free.then_some(planned)
    }

    /// Keep the permit until the keys go home.
    pub fn try_hold(&self, queued: &mut Option<Permit>) -> Option<Permit> {
        let announced = queued
            .as_ref()
            .is_some_and(|mark| mark.is_from(&self.holds));
        if !announced {
            *queued = (self.waiting_wholes.count() == 0).then(|| self.holds.mark());
        }
        queued.take_if(|_| self.planned_wholes.count() == 0)
    }
}
