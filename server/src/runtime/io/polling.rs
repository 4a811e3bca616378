//! Polling for the next request instead of sleeping, for as long as that is measured to pay.
//!
//! A client on the same machine that waits for each reply sends its next request within
//! microseconds, and a sleep and a wake can cost more than that, most of all in a virtual machine.
//! For any other client, polling only burns time. So a core tries it now and then, and keeps it on
//! only if a request then takes less CPU, or requests come faster by more than their CPU rises.

use std::io;
use std::time::{Duration, Instant};

use crate::base::process;

/// The events over which a mode is measured.
const EPOCH_EVENTS: usize = 128;
/// The longest that one poll lasts, and how many in an epoch may find nothing.
const LONGEST_POLL: Duration = Duration::from_micros(100);
const MAX_MISSES: usize = 8;
/// There is no point in a trial if sleeps are further apart, or are each ended by more events.
const LONGEST_CYCLE: Duration = Duration::from_micros(200);
const MAX_EVENTS_PER_WAIT: usize = 4;
/// The epochs from one trial to the next rise to this. Sleeping is measured anew after as many.
const MAX_EPOCHS: u32 = 64;

/// What an epoch took.
#[derive(Clone, Copy)]
struct Cost {
    wall: Duration,
    cpu: Duration,
}

impl Cost {
    fn beats(self, sleeping: Cost) -> bool {
        let speedup = sleeping.wall.div_duration_f64(self.wall);
        self.cpu.div_duration_f64(sleeping.cpu) < speedup.max(1.0)
    }
}

#[derive(Clone, Copy)]
enum Mode {
    Sleeping { epochs_to_trial: u32 },
    Polling { sleeping: Cost, epochs: u32 },
}

pub struct Polling {
    mode: Mode,
    /// The epochs to wait after a trial that fails.
    pause: u32,
    started: (Instant, Duration),
    events: usize,
    waits: usize,
    misses: usize,
}

impl Default for Polling {
    fn default() -> Self {
        Self {
            mode: Mode::Sleeping { epochs_to_trial: 0 },
            pause: 1,
            started: (Instant::now(), process::thread_cpu_time()),
            events: 0,
            waits: 0,
            misses: 0,
        }
    }
}

impl Polling {
    #[inline]
    pub fn is_on(&self) -> bool {
        matches!(self.mode, Mode::Polling { .. }) && self.misses < MAX_MISSES
    }

    /// Calls `has_work` until it says so, or for a short while. Other threads may run meanwhile.
    pub fn poll(&mut self, mut has_work: impl FnMut() -> io::Result<bool>) -> io::Result<()> {
        let start = Instant::now();
        while !has_work()? {
            std::thread::yield_now();
            if start.elapsed() > LONGEST_POLL {
                self.misses += 1;
                break;
            }
        }
        Ok(())
    }

    /// Due after each wait, with the number of events that ended it.
    #[inline]
    pub fn note(&mut self, events: usize, is_allowed: impl FnOnce() -> bool) {
        self.events += events;
        self.waits += 1;
        if self.events >= EPOCH_EVENTS {
            let now = (Instant::now(), process::thread_cpu_time());
            let (wall, cpu) = std::mem::replace(&mut self.started, now);
            self.end_epoch(
                Cost {
                    wall: now.0 - wall,
                    cpu: now.1 - cpu,
                },
                is_allowed(),
            );
        }
    }

    fn end_epoch(&mut self, cost: Cost, is_allowed: bool) {
        let suits = is_allowed
            && cost.wall < LONGEST_CYCLE * self.waits as u32
            && self.events <= MAX_EVENTS_PER_WAIT * self.waits;
        self.mode = match self.mode {
            _ if !suits => {
                self.pause = 1;
                Mode::Sleeping { epochs_to_trial: 0 }
            }
            Mode::Sleeping { epochs_to_trial: 0 } => Mode::Polling {
                sleeping: cost,
                epochs: 0,
            },
            Mode::Sleeping { epochs_to_trial } => Mode::Sleeping {
                epochs_to_trial: epochs_to_trial - 1,
            },
            Mode::Polling { sleeping, epochs }
                if self.misses < MAX_MISSES && cost.beats(sleeping) =>
            {
                // One lucky epoch is no reason to try more often.
                self.pause = (self.pause >> u32::from(epochs > 0)).max(1);
                match epochs < MAX_EPOCHS {
                    true => Mode::Polling {
                        sleeping,
                        epochs: epochs + 1,
                    },
                    false => Mode::Sleeping { epochs_to_trial: 0 },
                }
            }
            Mode::Polling { .. } => {
                self.pause = (2 * self.pause).min(MAX_EPOCHS);
                Mode::Sleeping {
                    epochs_to_trial: self.pause - 1,
                }
            }
        };
        (self.events, self.waits, self.misses) = (0, 0, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of a thousand epochs, given the microseconds of wall and CPU time for a request in each mode.
    fn epochs_polled(sleeping: (u64, u64), polling: (u64, u64), is_allowed: bool) -> usize {
        let mut state = Polling::default();
        let was_on = |_: &usize| {
            let is_on = state.is_on();
            let (wall, cpu) = if is_on { polling } else { sleeping };
            let [wall, cpu] =
                [wall, cpu].map(|micros| Duration::from_micros(micros * EPOCH_EVENTS as u64));
            (state.events, state.waits) = (EPOCH_EVENTS, EPOCH_EVENTS);
            state.end_epoch(Cost { wall, cpu }, is_allowed);
            is_on
        };
        (0..1000).filter(was_on).count()
    }

    #[test]
    fn a_core_polls_only_for_a_client_that_gains_by_it() {
        assert!(epochs_polled((90, 35), (28, 28), true) > 950);
        assert!(epochs_polled((90, 35), (45, 45), true) > 950);
        assert!(epochs_polled((50, 35), (50, 50), true) < 25);
        assert_eq!(epochs_polled((1000, 35), (1000, 130), true), 0);
        assert_eq!(epochs_polled((90, 35), (28, 28), false), 0);
    }
}
