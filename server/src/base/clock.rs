//! The wall clock that deadlines are measured on, and the steady one that times work.

#[cfg(test)]
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::Relaxed};
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use keyloom_shard::UnixMillis;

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
