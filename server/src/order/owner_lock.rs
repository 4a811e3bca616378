//! The lock on a shard's actor. Its owner and visiting cores only ever try it, so no one waits.
//!
//! An owner that finds a visitor inside leaves a mark, in the same atomic step. The visitor sees
//! the mark as it leaves, and must then wake the owner. The mark keeps further visitors out until
//! the owner has been in, so that they cannot starve it.

use std::cell::UnsafeCell;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{self, Acquire, Relaxed, Release};

const HELD: u8 = 1;
const WANTED: u8 = 2;

/// An atomic byte. It is a parameter so that loom can check this very code.
pub trait Byte {
    fn fetch_or(&self, bits: u8, order: Ordering) -> u8;
    fn fetch_and(&self, bits: u8, order: Ordering) -> u8;
    fn set_if_zero(&self, bits: u8, order: Ordering) -> bool;
    fn clear(&self, order: Ordering);
}

#[derive(Default)]
pub struct Latch<B = AtomicU8>(B);

impl<B: Byte> Latch<B> {
    #[inline]
    fn enter_as_owner(&self) -> bool {
        self.0.fetch_or(HELD | WANTED, Acquire) & HELD == 0
    }

    /// No one else changes the byte while the owner is in.
    #[inline]
    fn leave_as_owner(&self) {
        self.0.clear(Release);
    }

    #[inline]
    pub fn enter_as_visitor(&self) -> bool {
        self.0.set_if_zero(HELD, Acquire)
    }

    /// Returns whether the owner has tried to come in meanwhile.
    #[inline]
    pub fn leave_as_visitor(&self) -> bool {
        self.0.fetch_and(!HELD, Release) & WANTED != 0
    }
}

impl Byte for AtomicU8 {
    #[inline]
    fn fetch_or(&self, bits: u8, order: Ordering) -> u8 {
        self.fetch_or(bits, order)
    }

    #[inline]
    fn fetch_and(&self, bits: u8, order: Ordering) -> u8 {
        self.fetch_and(bits, order)
    }

    #[inline]
    fn set_if_zero(&self, bits: u8, order: Ordering) -> bool {
        self.load(Relaxed) == 0 && self.compare_exchange(0, bits, order, Relaxed).is_ok()
    }

    #[inline]
    fn clear(&self, order: Ordering) {
        self.store(0, order);
    }
}

pub struct OwnerLock<T> {
    latch: Latch,
    value: UnsafeCell<T>,
}

// SAFETY: the latch lets one thread in at a time, and orders each after the last.
unsafe impl<T: Send> Sync for OwnerLock<T> {}

impl<T> OwnerLock<T> {
    pub fn new(value: T) -> Self {
        Self {
            latch: Latch::default(),
            value: UnsafeCell::new(value),
        }
    }

    /// For the one owner. If this returns `None`, the visitor inside will wake it.
    #[inline]
    pub fn as_owner<R>(&self, work: impl FnOnce(&mut T) -> R) -> Option<R> {
        self.latch.enter_as_owner().then(|| {
            // SAFETY: the latch is held. A panic leaves it so.
            let result = work(unsafe { &mut *self.value.get() });
            self.latch.leave_as_owner();
            result
        })
    }

    #[inline]
    pub fn visit(&self) -> Option<Visit<'_, T>> {
        self.latch.enter_as_visitor().then(|| Visit(self))
    }

    /// Lets the simulator play a visitor that stays for long, and touches nothing.
    #[cfg(test)]
    pub fn latch(&self) -> &Latch {
        &self.latch
    }
}

/// Must be ended by [`Self::leave`].
pub struct Visit<'a, T>(&'a OwnerLock<T>);

impl<T> Visit<'_, T> {
    /// Returns whether the owner must be woken.
    #[inline]
    #[must_use]
    pub fn leave(self) -> bool {
        ManuallyDrop::new(self).0.latch.leave_as_visitor()
    }
}

impl<T> Drop for Visit<'_, T> {
    fn drop(&mut self) {
        assert!(std::thread::panicking(), "a visit ends with `leave`");
    }
}

impl<T> Deref for Visit<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the latch is held for as long as the visit exists.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for Visit<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as above.
        unsafe { &mut *self.0.value.get() }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use loom::cell::UnsafeCell;
    use loom::sync::atomic::{AtomicU8, AtomicUsize};
    use loom::thread;

    use super::*;

    const VISITORS: usize = 2;

    #[derive(Clone, Copy, PartialEq)]
    enum Fault {
        None,
        /// The owner looks first, and leaves its mark after.
        LateMark,
        /// A visitor's changes are not published as it leaves.
        RelaxedLeave,
    }

    struct ModelByte(AtomicU8, Fault);

    impl Byte for ModelByte {
        fn fetch_or(&self, bits: u8, order: Ordering) -> u8 {
            if self.1 != Fault::LateMark {
                return self.0.fetch_or(bits, order);
            }
            let before = self.0.fetch_or(bits & HELD, order);
            self.0.fetch_or(bits & WANTED, order);
            before
        }

        fn fetch_and(&self, bits: u8, order: Ordering) -> u8 {
            self.0.fetch_and(
                bits,
                if self.1 == Fault::RelaxedLeave {
                    Relaxed
                } else {
                    order
                },
            )
        }

        fn set_if_zero(&self, bits: u8, order: Ordering) -> bool {
            self.0.compare_exchange(0, bits, order, Relaxed).is_ok()
        }

        fn clear(&self, order: Ordering) {
            self.0.swap(0, order);
        }
    }

    struct Shard {
        latch: Latch<ModelByte>,
        batches_run: UnsafeCell<usize>,
        /// The owner's mailbox, whose own handshake is checked elsewhere.
        posted: AtomicUsize,
        wakes: AtomicUsize,
    }

    // SAFETY: loom checks every access to the cell.
    unsafe impl Sync for Shard {}

    impl Shard {
        fn run(&self, batches: usize) {
            // SAFETY: as above.
            self.batches_run
                .with_mut(|count| unsafe { *count += batches });
        }

        fn send_batch(&self) {
            if !self.latch.enter_as_visitor() {
                self.posted.fetch_add(1, Release);
                return;
            }
            self.run(1);
            if self.latch.leave_as_visitor() {
                self.wakes.fetch_add(1, Release);
            }
        }

        /// The owner looks at its actor only when its mailbox has something.
        fn tick(&self, unrun: &mut usize, is_woken: bool) {
            let (batches, wakes) = (self.posted.swap(0, Acquire), self.wakes.swap(0, Acquire));
            *unrun += batches;
            if (is_woken || batches + wakes > 0) && self.latch.enter_as_owner() {
                self.run(std::mem::take(unrun));
                self.latch.leave_as_owner();
            }
        }
    }

    fn check(fault: Fault) {
        let mut model = loom::model::Builder::new();
        model.preemption_bound.get_or_insert(3);
        model.check(move || {
            let shard = Arc::new(Shard {
                latch: Latch(ModelByte(AtomicU8::new(0), fault)),
                batches_run: UnsafeCell::new(0),
                posted: AtomicUsize::new(0),
                wakes: AtomicUsize::new(0),
            });
            let visitors = [(); VISITORS].map(|()| {
                let shard = shard.clone();
                thread::spawn(move || shard.send_batch())
            });
            let mut unrun = 1;
            shard.tick(&mut unrun, true);
            shard.tick(&mut unrun, false);
            visitors.into_iter().for_each(|it| it.join().unwrap());
            shard.tick(&mut unrun, false);
            // SAFETY: as above.
            let batches_run = shard.batches_run.with(|count| unsafe { *count });
            assert_eq!(batches_run, VISITORS + 1, "mail is stranded");
        });
    }

    #[test]
    fn one_core_is_in_at_a_time_and_no_mail_is_stranded() {
        check(Fault::None);
    }

    #[test]
    #[should_panic(expected = "stranded")]
    fn a_mark_that_comes_a_step_late_is_caught() {
        check(Fault::LateMark);
    }

    #[test]
    #[should_panic(expected = "Causality violation")]
    fn leaving_without_publishing_is_caught() {
        check(Fault::RelaxedLeave);
    }
}
