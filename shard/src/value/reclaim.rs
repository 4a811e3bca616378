//! Freeing the members of a large hash, set or sorted set, which a frozen copy may be reading.
//!
//! A frozen copy has a [`Hold`] on every member that its collection had at the freeze. A held member
//! that leaves the collection is set aside, and the last hold to go frees all of those. Members
//! added since the latest freeze are not held, so a field that changes a million times is set aside
//! once. The lock orders a frozen copy's reads before any write or free that finds its hold gone.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use xxhash_rust::xxh3::xxh3_64;

use crate::table::{Handle, Table};

/// Frees a member, which must be live and never used again.
pub type Free = unsafe fn(Handle);

/// The collection's side. While nothing is frozen, each call is one test of a null pointer.
#[derive(Debug, Default)]
pub struct Reclaimer(Option<Arc<Mutex<Ledger>>>);

#[derive(Debug)]
pub struct Hold {
    ledger: Arc<Mutex<Ledger>>,
    free: Free,
}

/// It is empty whenever there is no hold.
#[derive(Debug, Default)]
struct Ledger {
    holds: usize,
    /// The collection's members that are newer than every hold.
    unheld: Table,
    set_aside: Vec<Handle>,
    /// The members that the collection had when it was dropped.
    abandoned: Table,
}

impl Reclaimer {
    /// Holds all present members. `free` is the one that this collection releases them with.
    pub fn hold(&mut self, free: Free) -> Hold {
        let ledger = self.0.get_or_insert_default().clone();
        {
            let mut ledger = lock(&ledger);
            ledger.holds += 1;
            ledger.unheld = Table::default();
        }
        Hold { ledger, free }
    }

    /// Notes a member that has just been allocated.
    #[inline]
    pub fn add(&mut self, member: Handle) {
        self.while_held(|ledger| ledger.unheld.insert(hash(member), member, hash));
    }

    /// Whether a frozen copy may be reading this member of the collection.
    #[inline]
    pub fn is_held(&mut self, member: Handle) -> bool {
        let is_it = |other| other == member;
        self.while_held(|ledger| ledger.unheld.find(hash(member), is_it).is_none()) == Some(true)
    }

    /// Frees a member, now or with the last hold.
    ///
    /// # Safety
    /// It is a live member of this collection, which will not use it again, and `free` suits it.
    #[inline]
    pub unsafe fn release(&mut self, member: Handle, free: Free) {
        let set_aside = self.while_held(|ledger| {
            let unheld = ledger.unheld.remove(hash(member), |other| other == member);
            if unheld.is_none() {
                ledger.set_aside.push(member);
            }
            unheld.is_none()
        });
        if set_aside != Some(true) {
            // SAFETY: the collection is done with it, and no frozen copy has it.
            unsafe { free(member) };
        }
    }

    /// Frees the members of a collection that is being dropped, now or with the last hold.
    ///
    /// # Safety
    /// As for [`Self::release`], of each member. The table has each once, and no call follows.
    #[inline]
    pub unsafe fn release_all(&mut self, members: &mut Table, free: Free) {
        self.while_held(|ledger| ledger.abandoned = std::mem::take(members));
        for member in members.iter() {
            // SAFETY: the collection is done with it, and a hold would have emptied the table.
            unsafe { free(member) };
        }
    }

    /// `None` if there is no hold.
    #[inline]
    fn while_held<R>(&mut self, act: impl FnOnce(&mut Ledger) -> R) -> Option<R> {
        self.0.as_ref()?;
        self.consult(act)
    }

    #[cold]
    fn consult<R>(&mut self, act: impl FnOnce(&mut Ledger) -> R) -> Option<R> {
        let mut ledger = lock(self.0.as_ref()?);
        if ledger.holds > 0 {
            return Some(act(&mut ledger));
        }
        drop(ledger);
        self.0 = None;
        None
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut ledger = lock(&self.ledger);
        ledger.holds -= 1;
        if ledger.holds > 0 {
            return;
        }
        // The collection must not wait for the freeing.
        let last = std::mem::take(&mut *ledger);
        drop(ledger);
        for member in last.abandoned.iter().chain(last.set_aside) {
            // SAFETY: the collection released each of these once, and no frozen copy is left.
            unsafe { (self.free)(member) };
        }
    }
}

/// A panic under the lock can at worst have leaked a member.
fn lock(ledger: &Mutex<Ledger>) -> MutexGuard<'_, Ledger> {
    ledger.lock().unwrap_or_else(PoisonError::into_inner)
}

fn hash(member: Handle) -> u64 {
    xxh3_64(&member.to_ne_bytes())
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    thread_local!(static FREED: RefCell<Vec<Handle>> = RefCell::default());

    fn note_freed(member: Handle) {
        FREED.with_borrow_mut(|freed| freed.push(member));
    }

    fn release(reclaimer: &mut Reclaimer, member: Handle) {
        // SAFETY: these members are only numbers.
        unsafe { reclaimer.release(member, note_freed) };
    }

    #[test]
    fn only_members_older_than_a_hold_wait_and_the_last_hold_frees_them() {
        let mut reclaimer = Reclaimer::default();
        let first = reclaimer.hold(note_freed);
        (2..4).for_each(|member| reclaimer.add(member));
        assert!(reclaimer.is_held(1) && !reclaimer.is_held(2));
        (1..3).for_each(|member| release(&mut reclaimer, member));
        assert_eq!(FREED.take(), [2]);

        let second = reclaimer.hold(note_freed);
        release(&mut reclaimer, 3);
        drop(first);
        assert_eq!(FREED.take(), []);
        drop(second);
        assert_eq!(FREED.take(), [1, 3]);

        release(&mut reclaimer, 0);
        assert_eq!(FREED.take(), [0]);
        assert!(reclaimer.0.is_none());
    }
}
