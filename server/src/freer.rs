//! The thread that drops large values and returns their memory to the kernel, so that no shard stalls on them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crossbeam_channel::Sender;

pub struct Freer {
    queue: Sender<Box<dyn Send>>,
    pending: Arc<AtomicUsize>,
}

impl Freer {
    pub fn start() -> std::io::Result<Self> {
        let (queue, garbage) = crossbeam_channel::unbounded::<Box<dyn Send>>();
        let freer = Self {
            queue,
            pending: Arc::default(),
        };
        let pending = freer.pending.clone();
        std::thread::Builder::new()
            .name("freer".into())
            .spawn(move || {
                for item in &garbage {
                    drop(item);
                    // SAFETY: the allocator may be asked to collect at any time, from any thread.
                    unsafe { libmimalloc_sys::mi_collect(garbage.is_empty()) };
                    pending.fetch_sub(1, Ordering::Relaxed);
                }
            })?;
        Ok(freer)
    }

    pub fn free(&self, item: Box<dyn Send>) {
        self.pending.fetch_add(1, Ordering::Relaxed);
        // Were the thread gone, the item would come back and be dropped here.
        let _ = self.queue.send(item);
    }

    pub fn pending(&self) -> usize {
        self.pending.load(Ordering::Relaxed)
    }
}

/// Has the allocator return this thread's unused memory to the kernel.
pub fn release_unused_memory() {
    // SAFETY: the allocator may be asked to collect at any time, from any thread.
    unsafe { libmimalloc_sys::mi_collect(false) };
}

/// By default the allocator keeps freed memory for a second, in which a cache under eviction can
/// free as much again as it holds.
pub fn shorten_allocator_retention() {
    /// `mi_option_purge_delay` in `mimalloc.h`, which the bindings do not name.
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
    const MILLIS: std::ffi::c_long = 20;
    // SAFETY: no other thread runs yet, which is all that setting an option needs.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, MILLIS) };
}
