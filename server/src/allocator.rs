//! The general allocator, and how soon it gives freed memory back to the kernel.

use std::ffi::c_long;

use libmimalloc_sys::{mi_collect, mi_option_set, mi_option_t};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay` in `mimalloc.h`, which the bindings do not name.
const PURGE_DELAY: mi_option_t = 15;
/// By default it is a second, in which a cache under eviction can free as much again as it holds.
const PURGE_DELAY_MS: c_long = 20;

/// Call it before any other thread starts.
pub fn tune() {
    // SAFETY: no other thread runs yet, which is all that setting an option needs.
    unsafe { mi_option_set(PURGE_DELAY, PURGE_DELAY_MS) };
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// What has been free for the purge delay.
    Light,
    Thorough,
}

/// Returns this thread's unused memory to the kernel.
pub fn release_unused(effort: Effort) {
    // SAFETY: the allocator may be asked to collect at any time, from any thread.
    unsafe { mi_collect(effort == Effort::Thorough) };
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_option_that_is_set_by_number_is_the_one_that_defaults_to_a_second() {
        // SAFETY: nothing sets options in tests.
        let delay_ms = unsafe { libmimalloc_sys::mi_option_get(super::PURGE_DELAY) };
        assert_eq!(delay_ms, 1000);
    }
}
