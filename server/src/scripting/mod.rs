//! Lua scripts and functions.
//!
//! A call's program is *pinned* when the call is planned: looked up, or for a new EVAL compiled.
//! That tells the planner whether the declared keys will do, and the job then runs that very
//! program, even if another client replaces it meanwhile.
//!
//! - `cache`, `libraries`: the scripts and the function libraries that all cores share.
//! - `program`: finding what a call names, and which keys it needs.
//! - `interpreter`: a runner's own Lua engine.
//! - `growth`: the memory that running scripts may take together.
//! - `run`: EVAL and FCALL, and the server as a running script sees it.
//! - `running`: scripts that have run long enough to be seen: BUSY and KILL.
//! - `script_commands`, `function_commands`: SCRIPT and FUNCTION.

mod cache;
mod function_commands;
mod growth;
mod interpreter;
mod libraries;
mod program;
mod run;
mod running;
mod script_commands;

use std::sync::atomic::{AtomicUsize, Ordering};

use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};
use keyloom_shard::Args;

use crate::commands::prelude::Command;
use crate::error::{Error, Result};
use cache::Cache;
pub use interpreter::Interpreter;
use libraries::Libraries;
pub use libraries::Restore;
pub use program::{Pinned, changes_programs, declares_no_writes, pin};
use running::Running;

#[derive(Default)]
pub struct Scripting {
    registry: ShardedLock<Registry>,
    pub running: Running,
    /// Rises with each FLUSH, after which interpreters start afresh.
    generation: AtomicUsize,
    growth: growth::Growth,
}

#[derive(Default)]
struct Registry {
    scripts: Cache,
    libraries: Libraries,
}

impl Scripting {
    // No change to the registry can panic half-way, so a poisoned lock is still good.
    fn read(&self) -> ShardedLockReadGuard<'_, Registry> {
        self.registry
            .read()
            .unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    fn write(&self) -> ShardedLockWriteGuard<'_, Registry> {
        self.registry
            .write()
            .unwrap_or_else(|poisoned| poisoned.into_inner())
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
    fn flush(&self, mut args: Args, bad_option: Error, clear: fn(&mut Registry)) -> Result {
        let _ = args.accept("SYNC") || args.accept("ASYNC");
        args.finish().map_err(|_| bad_option)?;
        clear(&mut self.write());
        self.generation.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }
}

pub fn commands() -> Vec<Command> {
    [
        run::commands(),
        script_commands::commands(),
        function_commands::commands(),
    ]
    .concat()
}
