//! Holding back or refusing writes when memory is short.

use keyloom_shard::{Flags, Group};

use super::intake::{Intake, Verdict};
use crate::command_table::{Body, Control, Row};
use crate::error::Error;
use crate::memory::Admission;

impl Intake<'_> {
    /// `None` if the request may go on. A transaction is judged whole, at EXEC.
    #[inline]
    pub(super) fn check_growth(&mut self, row: &'static Row, len: usize) -> Option<Verdict> {
        if self.plan.headroom == usize::MAX {
            None
        } else {
            self.check_limited_growth(row, len)
        }
    }

    fn check_limited_growth(&mut self, row: &'static Row, len: usize) -> Option<Verdict> {
        // A script waits for eviction like a write, but refuses its own writes.
        let is_script = row.group == Group::Scripting && row.is(Flags::PAUSES);
        let bytes = match (&self.conn.transaction, row.body) {
            (Some(transaction), Body::Control(Control::Exec)) => transaction.growth()?,
            _ if row.is(Flags::GROWS) || is_script => len,
            _ => return None,
        };
        if let Some(left) = self.plan.headroom.checked_sub(bytes) {
            self.plan.headroom = left;
            return None;
        }
        if self.conn.round.is_pending() {
            return Some(Verdict::NextRound);
        }
        self.plan.headroom = 0;
        let budget = &self.post.shared.budget;
        match budget.admit(bytes, self.settings) {
            Admission::Refused if !is_script => Some(self.refuse(Some(row), Error::OUT_OF_MEMORY)),
            Admission::Granted | Admission::Refused => None,
            Admission::Wait => {
                crate::engine::summon(self.settings, self.post);
                Some(self.hold_back())
            }
        }
    }
}
