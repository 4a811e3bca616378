//! Whether to sleep. Waking a core costs far more than a message does, so one that expects mail
//! first lingers for it, offering its processor to whoever is to send it.

use std::time::{Duration, Instant};

use crate::runtime::core::Core;

/// A yield this long went to another process, for a whole time slice. A sleeper would have been woken
/// sooner, so lingering stops for a while.
const LONG_YIELD: Duration = Duration::from_millis(2);
const BREAK: Duration = Duration::from_millis(100);

pub struct Linger {
    yields: usize,
    resumes_at: Option<Instant>,
}

impl Linger {
    /// The core gives up the processor `yields` times before it sleeps.
    pub fn new(yields: usize) -> Self {
        Self {
            yields,
            resumes_at: None,
        }
    }

    /// How long to wait for sockets, given what the last tick allowed. Call `Mailbox::awake` afterwards.
    pub fn prepare_to_wait(&mut self, core: &Core, allowed: Duration) -> Duration {
        if allowed.is_zero()
            || (core.expects_mail() && self.poll(core))
            || !core.mailbox().may_sleep()
        {
            return Duration::ZERO;
        }
        allowed
    }

    /// Returns whether mail came.
    fn poll(&mut self, core: &Core) -> bool {
        let start = Instant::now();
        if self.resumes_at.is_some_and(|time| start < time) {
            return false;
        }
        for _ in 0..self.yields {
            if !core.mailbox().is_empty() {
                return true;
            }
            std::thread::yield_now();
            if start.elapsed() > LONG_YIELD {
                self.resumes_at = Some(start + BREAK);
                break;
            }
        }
        false
    }
}
