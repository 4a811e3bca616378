//! Counts of work that is under way.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// A count of the [`Permit`]s that exist.
#[derive(Clone, Default)]
pub struct Counter(Arc<AtomicUsize>);

pub struct Permit(Arc<AtomicUsize>);

impl Counter {
    pub fn mark(&self) -> Permit {
        self.0.fetch_add(1, SeqCst);
        Permit(self.0.clone())
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.0.load(SeqCst)
    }
}

impl Permit {
    pub fn is_from(&self, counter: &Counter) -> bool {
        Arc::ptr_eq(&self.0, &counter.0)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}
