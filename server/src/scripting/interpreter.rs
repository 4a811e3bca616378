//! A runner's Lua engine. A paused task keeps its runner, so no two scripts ever share an engine.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use keyloom_script::{Engine, Error};

use super::Scripting;
use crate::config::Settings;

/// The shared total is brought up to date when an engine's size has moved by this much.
const REPORT_STEP_BYTES: usize = 32 << 10;

/// Empty until it is first used.
#[derive(Default)]
pub struct Interpreter(Option<Started>);

struct Started {
    engine: Engine,
    generation: usize,
    reported_bytes: usize,
    total_bytes: Arc<AtomicUsize>,
}

impl Interpreter {
    pub fn with<T>(
        &mut self,
        scripting: &Scripting,
        settings: &Settings,
        work: impl FnOnce(&mut Engine) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let generation = scripting.generation.load(Ordering::Relaxed);
        // Taken out, so that a panic drops an engine that it has left in mid-call.
        let kept = self
            .0
            .take()
            .filter(|started| started.generation == generation);
        let mut started = kept.unwrap_or_else(|| Started {
            engine: Engine::new(settings.lua_memory_limit),
            generation,
            reported_bytes: 0,
            total_bytes: scripting.interpreter_bytes.clone(),
        });
        started.engine.set_limit(settings.lua_memory_limit);
        let outcome = work(&mut started.engine);
        let used_bytes = started.engine.used_bytes();
        if started.reported_bytes == 0
            || used_bytes.abs_diff(started.reported_bytes) >= REPORT_STEP_BYTES
        {
            started.report(used_bytes);
        }
        // Compiled code or a library's state may be what fills it, and would fail every later call.
        let is_full = outcome.is_err() && used_bytes > settings.lua_memory_limit / 2;
        self.0 = (!is_full).then_some(started);
        outcome
    }
}

impl Started {
    fn report(&mut self, used_bytes: usize) {
        let change = used_bytes.wrapping_sub(self.reported_bytes);
        self.total_bytes.fetch_add(change, Ordering::Relaxed);
        self.reported_bytes = used_bytes;
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        self.report(0);
    }
}
