//! The thread that drops large values and returns their memory to the kernel, so that no shard
//! stalls on them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crossbeam_channel::Sender;

use crate::allocator::{self, Effort};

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
                    allocator::release_unused(if garbage.is_empty() {
                        Effort::Thorough
                    } else {
                        Effort::Light
                    });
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
