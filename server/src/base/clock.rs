//! The wall clock that deadlines are measured on, and the steady one that times work.

#[cfg(test)]
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::Relaxed};
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use keyloom_shard::UnixMillis;
use rustix::time::{ClockId, clock_gettime};

#[derive(Clone)]
pub enum Clock {
    System,
    /// The simulator sets the wall clock. The steady one moves on each time that it is read, so
    /// that slices of time run out, and do so alike in every replay.
    #[cfg(test)]
    Virtual {
        millis: std::sync::Arc<AtomicI64>,
        start: Instant,
        readings: std::sync::Arc<AtomicU32>,
    },
}

impl Clock {
    #[inline]
    pub fn instant(&self) -> Instant {
        match self {
            #[cfg(test)]
            Clock::Virtual {
                start, readings, ..
            } => *start + std::time::Duration::from_micros(40) * readings.fetch_add(1, Relaxed),
            Clock::System => Instant::now(),
        }
    }

    pub fn now(&self) -> UnixMillis {
        self.now_micros() / 1000
    }

    /// Cheaper than [`Self::now`], and a few milliseconds behind it.
    #[inline]
    pub fn coarse_now(&self) -> UnixMillis {
        match self {
            // The simulator's oracle knows only the gate's timestamps, so nothing is late there.
            #[cfg(test)]
            Clock::Virtual { .. } => 0,
            Clock::System => {
                let time = clock_gettime(ClockId::RealtimeCoarse);
                time.tv_sec * 1000 + time.tv_nsec / 1_000_000
            }
        }
    }

    pub fn now_micros(&self) -> i64 {
        match self {
            #[cfg(test)]
            Clock::Virtual { millis, .. } => millis.load(Relaxed) * 1000,
            Clock::System => SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .map_or(0, |since| since.as_micros() as i64),
        }
    }
}
