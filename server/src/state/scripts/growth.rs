//! Scripts run side by side, but Redis needs memory for only one at a time. So once those that are
//! running have grown by much together, only one grows further, and the others wait in line.
//! One that finds no room joins the line too, so that those before it finish first.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use keyloom_protocol::Meter;
use parking_lot::Mutex;

use crate::base::{Account, Charge, Ledger};
use crate::config::Settings;

/// What they may take side by side: a fraction of `maxmemory`, within limits.
const SIDE_BY_SIDE_DIVISOR: usize = 32;
const SIDE_BY_SIDE_BYTES: (usize, usize) = (2 << 20, 32 << 20);

#[derive(Default)]
pub struct Growth {
    total_bytes: AtomicUsize,
    /// Runs that have grown, and are not in the line.
    out_of_line: AtomicUsize,
    last_ticket: AtomicU64,
    line: Mutex<VecDeque<u64>>,
}

impl Growth {
    /// Whether some run is going to give its memory back, unless it joins the line first.
    pub fn is_any_out_of_line(&self) -> bool {
        self.out_of_line.load(Relaxed) > 0
    }
}

/// What one run has taken, until it ends.
pub struct Share<'a> {
    growth: &'a Growth,
    charge: Charge,
    ticket: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    NotItsTurn,
    NoRoom,
}

impl<'a> Share<'a> {
    pub fn new(growth: &'a Growth, ledger: &'static Ledger) -> Self {
        Self {
            growth,
            charge: ledger.charge(Account::Scripts),
            ticket: None,
        }
    }

    pub fn extend(&mut self, bytes: usize, settings: &Settings) -> Result<(), Refusal> {
        let (growth, (least, most)) = (self.growth, SIDE_BY_SIDE_BYTES);
        let share = Some(settings.maxmemory / SIDE_BY_SIDE_DIVISOR).filter(|&share| share > 0);
        let has_grown = self.charge.bytes() > 0;
        let mut line = growth.line.lock();
        let fits =
            growth.total_bytes.load(Relaxed) + bytes <= share.unwrap_or(most).clamp(least, most);
        if !(fits && self.charge.pay(bytes)) {
            let ticket = *self.ticket.get_or_insert_with(|| {
                (growth.out_of_line).fetch_sub(usize::from(has_grown), Relaxed);
                *line.push_back_mut(growth.last_ticket.fetch_add(1, Relaxed))
            });
            if line.front() != Some(&ticket) {
                return Err(Refusal::NotItsTurn);
            }
            if fits || !self.charge.pay(bytes) {
                return Err(Refusal::NoRoom);
            }
        }
        if !has_grown && self.ticket.is_none() {
            growth.out_of_line.fetch_add(1, Relaxed);
        }
        growth.total_bytes.fetch_add(bytes, Relaxed);
        Ok(())
    }
}

impl Drop for Share<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.charge.bytes() > 0 {
            self.growth
                .total_bytes
                .fetch_sub(self.charge.bytes(), Relaxed);
        }
        if let Some(ticket) = self.ticket {
            self.growth.line.lock().retain(|&other| other != ticket);
        } else if self.charge.bytes() > 0 {
            self.growth.out_of_line.fetch_sub(1, Relaxed);
        }
    }
}
