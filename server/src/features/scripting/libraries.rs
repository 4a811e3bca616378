//! Loading function libraries.

use std::sync::Arc;

use super::program::{has_room_for, read_profile};
use crate::base::{Error, Result};
use crate::config::Settings;
use crate::engine::Interpreter;
use crate::state::State;
use crate::state::scripts::{Libraries, Loaded, Restore};

/// Loads all of the libraries or none, as for a snapshot or FUNCTION RESTORE.
pub fn restore_libraries(state: &State, sources: &[impl AsRef<[u8]>], policy: Restore) -> Result {
    load(
        state,
        &state.settings.current(),
        &mut Interpreter::default(),
        sources,
        policy,
    )
}

pub fn load(
    state: &State,
    settings: &Settings,
    interpreter: &mut Interpreter,
    sources: &[impl AsRef<[u8]>],
    policy: Restore,
) -> Result {
    let scripting = &state.scripts;
    let mut arrivals = Vec::new();
    for source in sources.iter().map(AsRef::as_ref) {
        has_room_for(source, state.memory.ledger)?;
        let library = interpreter.with(state, settings, |vm| vm.load_library(source))?;
        let profile = read_profile(&state.commands, |judge| library.reach(judge));
        arrivals.push(Arc::new(Loaded { library, profile }));
    }
    let mut registry = scripting.write();
    let mut libraries = match policy {
        Restore::Flush => Libraries::default(),
        _ => registry.libraries.clone(),
    };
    for arrival in arrivals.iter().filter(|_| policy == Restore::Replace) {
        libraries.remove(&arrival.library.name);
    }
    arrivals
        .into_iter()
        .try_for_each(|arrival| libraries.add(arrival))?;
    if libraries.source_bytes() > settings.lua_memory_limit {
        return Err(Error::ScriptsFull);
    }
    registry.libraries = libraries;
    Ok(())
}
