//! The scripts that one core has used last. Finding one here takes no lock, and no hashing of its
//! source.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{Cached, Scripts};

const KEPT: usize = 8;

#[derive(Default)]
pub struct Recent {
    /// That of the registry, which they were all found in.
    version: usize,
    scripts: Vec<Arc<Cached>>,
}

impl Recent {
    /// `look_up` asks the registry.
    #[inline]
    pub fn find(
        &mut self,
        scripts: &Scripts,
        is_wanted: impl Fn(&Cached) -> bool,
        look_up: impl FnOnce() -> Option<Arc<Cached>>,
    ) -> Option<Arc<Cached>> {
        let version = scripts.version.load(Ordering::Acquire);
        if std::mem::replace(&mut self.version, version) != version {
            self.scripts.clear();
        }
        if let Some(known) = self.scripts.iter().find(|known| is_wanted(known)) {
            return Some(known.clone());
        }
        let found = look_up()?;
        self.scripts.truncate(KEPT - 1);
        self.scripts.insert(0, found.clone());
        Some(found)
    }
}
