//! Threads for work that blocks. A few are kept, as starting one takes as long as a small MIGRATE.

use parking_lot::Mutex;
use rayon_core::{ThreadPool, ThreadPoolBuilder};

use super::{Error, Result};

const MOST_IDLE: usize = 2;

/// Each is a single thread, so no work waits for other work.
static IDLE: Mutex<Vec<ThreadPool>> = Mutex::new(Vec::new());

/// Runs `meanwhile` here while another thread does `work`, and returns once both have ended.
pub fn beside<T>(work: impl FnOnce() + Send, meanwhile: impl FnOnce() -> T) -> Result<T> {
    let idle = IDLE.lock().pop();
    let thread = idle
        .map_or_else(|| ThreadPoolBuilder::new().num_threads(1).build(), Ok)
        .map_err(|error| Error::NoThread(error.to_string()))?;
    let outcome = thread.in_place_scope(|scope| {
        scope.spawn(|_| work());
        meanwhile()
    });
    let mut idle = IDLE.lock();
    if idle.len() < MOST_IDLE {
        idle.push(thread);
    }
    Ok(outcome)
}
