//! Scripts by their digests.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use hashbrown::HashMap;
use keyloom_script::{Digest, Script};

use super::program::Profile;
use crate::base::{Error, Result};

/// How many scripts that came through EVAL are kept.
const MAX_EVICTABLE: usize = 500;

pub struct Cached {
    pub script: Script,
    pub profile: Profile,
    /// The cache's `insertions` at its last use. It changes seldom, so cores can share its line.
    used_at: AtomicU64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tenure {
    Evictable,
    UntilFlush,
}

#[derive(Default)]
pub struct Cache {
    scripts: HashMap<Digest, Arc<Cached>>,
    evictable: Vec<Arc<Cached>>,
    insertions: u64,
    source_bytes: usize,
}

impl Cache {
    pub fn len(&self) -> usize {
        self.scripts.len()
    }

    pub fn source_bytes(&self) -> usize {
        self.source_bytes
    }

    /// Not a use.
    pub fn peek(&self, digest: &[u8]) -> Option<&Script> {
        Some(&self.scripts.get(&Digest::parse(digest)?)?.script)
    }

    #[inline]
    pub fn get(&self, digest: &Digest) -> Option<Arc<Cached>> {
        let cached = self.scripts.get(digest)?;
        if cached.used_at.load(Ordering::Relaxed) != self.insertions {
            cached.used_at.store(self.insertions, Ordering::Relaxed);
        }
        Some(cached.clone())
    }

    /// Also returns how many scripts were evicted for it.
    pub fn insert(
        &mut self,
        script: Script,
        profile: Profile,
        tenure: Tenure,
        limit_bytes: usize,
    ) -> Result<(Arc<Cached>, u64)> {
        if let Some(known) = self.get(&script.digest) {
            self.evictable
                .retain(|other| tenure == Tenure::Evictable || !Arc::ptr_eq(other, &known));
            return Ok((known, 0));
        }
        let room = limit_bytes
            .checked_sub(footprint(&script))
            .ok_or(Error::ScriptsFull)?;
        let mut evicted = 0;
        while self.source_bytes > room
            || (tenure == Tenure::Evictable && self.evictable.len() == MAX_EVICTABLE)
        {
            self.evict().ok_or(Error::ScriptsFull)?;
            evicted += 1;
        }
        self.source_bytes += footprint(&script);
        let cached = Arc::new(Cached {
            script,
            profile,
            used_at: self.insertions.into(),
        });
        self.insertions += 1;
        self.scripts.insert(cached.script.digest, cached.clone());
        if tenure == Tenure::Evictable {
            self.evictable.push(cached.clone());
        }
        Ok((cached, evicted))
    }

    fn evict(&mut self) -> Option<()> {
        let used_at = |&index: &usize| self.evictable[index].used_at.load(Ordering::Relaxed);
        let oldest = self
            .evictable
            .remove((0..self.evictable.len()).min_by_key(used_at)?);
        self.source_bytes -= footprint(&oldest.script);
        self.scripts.remove(&oldest.script.digest).map(drop)
    }
}

fn footprint(script: &Script) -> usize {
    script.source.len() + size_of::<Cached>() + size_of::<Digest>()
}
