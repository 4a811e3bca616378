//! The scripts and function libraries that all cores share.
//!
//! - `cache`, `libraries`: scripts by their digests, and functions by their names.
//! - `program`: either of them, and which keys it needs.
//! - `recent`: the few that a core has just used.
//! - `running`: scripts that have run long enough to be seen: BUSY and KILL.
//! - `growth`: the memory that running scripts may take together.

mod cache;
pub mod growth;
mod libraries;
mod program;
mod recent;
pub mod running;

use std::sync::atomic::{AtomicUsize, Ordering};

use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};
use keyloom_shard::Args;

pub use cache::{Cache, Cached, Tenure};
pub use libraries::{Callable, Libraries, Loaded, Restore};
pub use program::{Pinned, Profile, Program};
pub use recent::Recent;
use running::Running;

use crate::base::{Error, Result};

#[derive(Default)]
pub struct Scripts {
    registry: ShardedLock<Registry>,
    pub running: Running,
    /// Rises with each FLUSH, after which interpreters start afresh.
    pub generation: AtomicUsize,
    /// Rises with every change to the registry.
    version: AtomicUsize,
    pub growth: growth::Growth,
}

#[derive(Default)]
pub struct Registry {
    pub scripts: Cache,
    pub libraries: Libraries,
}

impl Scripts {
    // No change to the registry can panic half-way, so a poisoned lock is still good.
    pub fn read(&self) -> ShardedLockReadGuard<'_, Registry> {
        self.registry
            .read()
            .unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    pub fn write(&self) -> ShardedLockWriteGuard<'_, Registry> {
        let registry = self.registry.write();
        self.version.fetch_add(1, Ordering::Release);
        registry.unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    /// The source of every library, for a snapshot or FUNCTION DUMP.
    pub fn library_sources(&self) -> Vec<Box<[u8]>> {
        self.read()
            .libraries
            .iter()
            .map(|library| library.source.clone())
            .collect()
    }

    /// The fields of INFO's memory section.
    pub fn memory_fields(&self) -> [(&'static str, usize); 4] {
        let Registry { scripts, libraries } = &*self.read();
        [
            (
                "used_memory_scripts",
                scripts.source_bytes() + libraries.source_bytes(),
            ),
            ("number_of_cached_scripts", scripts.len()),
            ("number_of_functions", libraries.function_count()),
            ("number_of_libraries", libraries.iter().len()),
        ]
    }

    /// Takes FLUSH's one option, which makes no difference: nothing here takes long to free.
    pub fn flush(&self, mut args: Args, bad_option: Error, clear: fn(&mut Registry)) -> Result {
        let _ = args.accept("SYNC") || args.accept("ASYNC");
        args.finish().map_err(|_| bad_option)?;
        clear(&mut self.write());
        self.generation.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }
}
