//! The handshake by which a core sleeps without missing a message.
//!
//! The sender enqueues and then looks at `asleep`; the core sets `asleep` and then looks at the
//! queue. With a full fence between each one's two steps, at least one sees what the other did.

use std::sync::atomic::Ordering::{self, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};

/// An atomic boolean. It is a parameter so that loom can check this very code.
pub trait Flag {
    fn load(&self, order: Ordering) -> bool;
    fn store(&self, value: bool, order: Ordering);
    fn swap(&self, value: bool, order: Ordering) -> bool;
    fn fence(&self, order: Ordering);
}

#[derive(Default)]
pub struct Handshake<F = AtomicBool> {
    asleep: F,
}

impl<F: Flag> Handshake<F> {
    /// For a sender, after it has enqueued. Only one sender is told to end each sleep.
    pub fn must_wake(&self) -> bool {
        self.asleep.fence(SeqCst);
        self.asleep.load(Relaxed) && self.asleep.swap(false, Relaxed)
    }

    pub fn may_sleep(&self, queue_is_empty: impl FnOnce() -> bool) -> bool {
        self.asleep.store(true, Relaxed);
        self.asleep.fence(SeqCst);
        queue_is_empty()
    }

    pub fn awake(&self) {
        self.asleep.store(false, Relaxed);
    }
}

impl Flag for AtomicBool {
    fn load(&self, order: Ordering) -> bool {
        self.load(order)
    }

    fn store(&self, value: bool, order: Ordering) {
        self.store(value, order);
    }

    fn swap(&self, value: bool, order: Ordering) -> bool {
        self.swap(value, order)
    }

    fn fence(&self, order: Ordering) {
        fence(order);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::Ordering::{Acquire, Release};

    use loom::sync::atomic::{AtomicBool, AtomicUsize, fence};
    use loom::thread::{self, ThreadId};

    use super::{Flag, Handshake, Ordering};

    const SENDERS: usize = 2;

    #[derive(Clone, Copy, PartialEq)]
    enum Dropped {
        Nothing,
        SendersFence,
        CoresFence,
        Wake,
    }

    struct ModelFlag {
        value: AtomicBool,
        core: ThreadId,
        dropped: Dropped,
    }

    impl Flag for ModelFlag {
        fn load(&self, order: Ordering) -> bool {
            self.value.load(order)
        }

        /// Loom leaves a plain store unordered against a racing swap, so a later load could see a
        /// swap that the store has overwritten, which the memory model forbids.
        fn store(&self, value: bool, order: Ordering) {
            self.value.swap(value, order);
        }

        fn swap(&self, value: bool, order: Ordering) -> bool {
            self.value.swap(value, order) && self.dropped != Dropped::Wake
        }

        fn fence(&self, order: Ordering) {
            match (self.dropped, thread::current().id() == self.core) {
                (Dropped::CoresFence, true) | (Dropped::SendersFence, false) => {}
                _ => fence(order),
            }
        }
    }

    /// The queue is a count of messages, with no more ordering than any channel must give. The core
    /// goes to sleep twice, since a socket may end a sleep at any time.
    fn one_run(dropped: Dropped) {
        let asleep = ModelFlag {
            value: AtomicBool::new(false),
            core: thread::current().id(),
            dropped,
        };
        let mailbox = Arc::new((
            Handshake { asleep },
            AtomicUsize::new(0),
            AtomicUsize::new(0),
        ));
        let senders = [(); SENDERS].map(|()| {
            let mailbox = mailbox.clone();
            thread::spawn(move || {
                let (handshake, sent, rings) = &*mailbox;
                sent.fetch_add(1, Release);
                if handshake.must_wake() {
                    rings.fetch_add(1, Release);
                }
            })
        });
        let (handshake, sent, rings) = &*mailbox;
        let tick = || {
            let heard = rings.load(Acquire);
            handshake.awake();
            let taken = sent.load(Acquire);
            (
                heard,
                taken,
                handshake.may_sleep(|| sent.load(Acquire) == taken),
            )
        };
        tick();
        let (heard, taken, sleeps) = tick();
        for sender in senders {
            sender.join().unwrap();
        }
        let stays_asleep = sleeps && rings.load(Acquire) == heard;
        assert!(
            !stays_asleep || taken == SENDERS,
            "a message is slept through"
        );
    }

    fn check(dropped: Dropped) {
        let mut model = loom::model::Builder::new();
        model.preemption_bound.get_or_insert(2);
        model.check(move || one_run(dropped));
    }

    #[test]
    fn no_message_is_slept_through() {
        check(Dropped::Nothing);
    }

    #[test]
    #[should_panic(expected = "slept through")]
    fn dropping_the_senders_fence_is_caught() {
        check(Dropped::SendersFence);
    }

    #[test]
    #[should_panic(expected = "slept through")]
    fn dropping_the_cores_fence_is_caught() {
        check(Dropped::CoresFence);
    }

    #[test]
    #[should_panic(expected = "slept through")]
    fn dropping_a_wake_is_caught() {
        check(Dropped::Wake);
    }
}
