//! The wall clock that deadlines are measured on.

use std::time::{SystemTime, UNIX_EPOCH};

use keyloom_shard::UnixMillis;

pub enum Clock {
    System,
    /// In milliseconds, set by the simulator.
    #[cfg(test)]
    Virtual(std::sync::Arc<std::sync::atomic::AtomicI64>),
}

impl Clock {
    pub fn now(&self) -> UnixMillis {
        self.now_micros() / 1000
    }

    pub fn now_micros(&self) -> i64 {
        match self {
            #[cfg(test)]
            Clock::Virtual(now) => now.load(std::sync::atomic::Ordering::Relaxed) * 1000,
            Clock::System => SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .map_or(0, |since| since.as_micros() as i64),
        }
    }
}
