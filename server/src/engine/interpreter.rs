//! A runner's Lua VM. A paused task keeps its runner, so no two scripts ever share a VM.

use std::sync::atomic::Ordering;

use keyloom_script::{Error, Vm};

use crate::base::{Account, Charge};
use crate::config::Settings;
use crate::state::State;
use crate::state::scripts::Recent;

/// Empty until it is first used.
#[derive(Default)]
pub struct Interpreter {
    started: Option<Started>,
    pub recent: Recent,
}

struct Started {
    vm: Vm,
    generation: usize,
    charge: Charge,
}

impl Interpreter {
    pub fn with<T>(
        &mut self,
        state: &State,
        settings: &Settings,
        work: impl FnOnce(&mut Vm) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let generation = state.scripts.generation.load(Ordering::Relaxed);
        // Taken out, so that a panic drops a VM that it has left in mid-call.
        let kept = self
            .started
            .take()
            .filter(|started| started.generation == generation);
        let mut started = kept.unwrap_or_else(|| Started {
            vm: Vm::new(settings.lua_memory_limit),
            generation,
            charge: state.memory.ledger.charge(Account::Scripts),
        });
        started.vm.set_limit(settings.lua_memory_limit);
        let outcome = work(&mut started.vm);
        let used_bytes = started.vm.used_bytes();
        started.charge.set_roughly(used_bytes);
        // Compiled code or a library's state may be what fills it, and would fail every later call.
        let is_full = outcome.is_err() && used_bytes > settings.lua_memory_limit / 2;
        self.started = (!is_full).then_some(started);
        outcome
    }
}
