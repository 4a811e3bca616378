//! What the engine keeps in Lua's registry, out of the reach of scripts.

use std::ffi::c_int;

use crate::stack::{REGISTRY, Stack};

/// The engine's own places in Lua's registry.
#[derive(Clone, Copy)]
pub enum RegistryKey {
    /// The real table behind the global facade.
    Globals = 1,
    /// The same, while a library loads.
    LoadingGlobals,
    /// Maps each facade to the table behind it.
    Facades,
    /// Maps a script's address to its function, and a library's to its table of callbacks.
    Compiled,
    /// The callbacks of the library that is loading.
    Callbacks,
    ErrorHandler,
    /// The function through which the engine enters protected mode.
    Entry,
}

#[inline]
pub fn push_slot(stack: &Stack, slot: RegistryKey) {
    stack.get_item(REGISTRY, slot as c_int);
}

pub fn set_slot(stack: &mut Stack, slot: RegistryKey) {
    stack.set_item(REGISTRY, slot as c_int);
}
