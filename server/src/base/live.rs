//! Values that change while the server runs. They are replaced whole, and each core keeps its own
//! reference, so reading one takes no lock.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

pub struct Live<T> {
    current: Mutex<Arc<T>>,
    version: AtomicU64,
}

impl<T: Clone> Live<T> {
    pub fn new(value: T) -> Self {
        Self {
            current: Mutex::new(Arc::new(value)),
            version: AtomicU64::new(0),
        }
    }

    pub fn current(&self) -> Arc<T> {
        self.current.lock().clone()
    }

    /// Rises with every change.
    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    pub fn edit(&self, change: impl FnOnce(&mut T)) {
        let Ok(()) = self.update(|value| {
            change(value);
            Ok::<_, std::convert::Infallible>(())
        });
    }

    /// Applies all of `change`, or none of it.
    pub fn update<E>(&self, change: impl FnOnce(&mut T) -> Result<(), E>) -> Result<(), E> {
        let mut current = self.current.lock();
        let mut changed = T::clone(&current);
        change(&mut changed)?;
        *current = Arc::new(changed);
        self.version.fetch_add(1, Ordering::Release);
        Ok(())
    }
}

pub struct LiveCopy<T> {
    version: u64,
    value: Arc<T>,
}

impl<T: Clone> LiveCopy<T> {
    pub fn new(live: &Live<T>) -> Self {
        Self {
            version: live.version(),
            value: live.current(),
        }
    }

    #[inline]
    pub fn refresh(&mut self, live: &Live<T>) {
        if live.version() != self.version {
            *self = Self::new(live);
        }
    }
}

impl<T> Deref for LiveCopy<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.value
    }
}
