//! Settings that change while the server runs. They are replaced whole, and each core keeps its own
//! reference, so reading one takes no lock.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::Settings;

pub struct LiveSettings {
    current: Mutex<Arc<Settings>>,
    version: AtomicU64,
}

impl LiveSettings {
    pub fn new(settings: Settings) -> Self {
        Self {
            current: Mutex::new(Arc::new(settings)),
            version: AtomicU64::new(0),
        }
    }

    pub fn current(&self) -> Arc<Settings> {
        self.current.lock().clone()
    }

    /// Applies all of `change`, or none of it.
    pub fn update<E>(&self, change: impl FnOnce(&mut Settings) -> Result<(), E>) -> Result<(), E> {
        let mut current = self.current.lock();
        let mut changed = Settings::clone(&current);
        change(&mut changed)?;
        *current = Arc::new(changed);
        self.version.fetch_add(1, Ordering::Release);
        Ok(())
    }
}

pub struct SettingsCache {
    version: u64,
    settings: Arc<Settings>,
}

impl SettingsCache {
    pub fn new(live: &LiveSettings) -> Self {
        Self {
            version: live.version.load(Ordering::Acquire),
            settings: live.current(),
        }
    }

    #[inline]
    pub fn refresh(&mut self, live: &LiveSettings) {
        if live.version.load(Ordering::Acquire) != self.version {
            *self = Self::new(live);
        }
    }
}

impl Deref for SettingsCache {
    type Target = Settings;

    #[inline]
    fn deref(&self) -> &Settings {
        &self.settings
    }
}
