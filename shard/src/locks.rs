//! Per-key queues of claims. A claim joins the queues of all its keys at once and is granted when
//! it heads them all. Claims join in the global order, so one waits only for earlier ones, and no
//! cycle of waiting can form, within a shard or across shards.

use std::collections::VecDeque;

use hashbrown::HashMap;

use crate::LockId;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Claim(u64);

struct Held<T> {
    keys: Vec<LockId>,
    /// How many of its queues have another claim in front.
    obstacles: usize,
    /// Handed out by `next_granted`.
    work: Option<T>,
}

/// Locks for work of type `T`.
pub struct Locks<T> {
    queues: HashMap<LockId, VecDeque<Claim>>,
    claims: HashMap<Claim, Held<T>>,
    granted: VecDeque<Claim>,
    issued: u64,
}

impl<T> Default for Locks<T> {
    fn default() -> Self {
        Self {
            queues: HashMap::new(),
            claims: HashMap::new(),
            granted: VecDeque::new(),
            issued: 0,
        }
    }
}

impl<T> Locks<T> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.claims.is_empty()
    }

    /// Claims that are held or waiting.
    pub fn len(&self) -> usize {
        self.claims.len()
    }

    #[inline]
    pub fn is_claimed(&self, key: LockId) -> bool {
        self.queues.contains_key(&key)
    }

    /// Queues `work` for `keys`. It comes out of [`Self::next_granted`] when they are its own.
    pub fn claim(&mut self, keys: Vec<LockId>, work: T) {
        let claim = self.issue();
        self.enqueue(claim, keys, Some(work));
    }

    /// A name for a claim that may never be made.
    #[inline]
    pub fn issue(&mut self) -> Claim {
        self.issued += 1;
        Claim(self.issued)
    }

    /// Takes keys that no one has claimed, for work that is running already.
    pub fn hold(&mut self, claim: Claim, keys: Vec<LockId>) {
        assert!(
            !keys.iter().any(|&key| self.is_claimed(key)),
            "the keys are free"
        );
        self.enqueue(claim, keys, None);
    }

    #[inline]
    pub fn has_granted(&self) -> bool {
        !self.granted.is_empty()
    }

    fn enqueue(&mut self, claim: Claim, mut keys: Vec<LockId>, work: Option<T>) {
        keys.sort_unstable();
        keys.dedup();
        let mut obstacles = 0;
        for &key in &keys {
            let queue = self.queues.entry(key).or_default();
            obstacles += usize::from(!queue.is_empty());
            queue.push_back(claim);
        }
        if obstacles == 0 && work.is_some() {
            self.granted.push_back(claim);
        }
        self.claims.insert(
            claim,
            Held {
                keys,
                obstacles,
                work,
            },
        );
    }

    pub fn next_granted(&mut self) -> Option<(Claim, T)> {
        let claim = self.granted.pop_front()?;
        Some((claim, self.claims.get_mut(&claim)?.work.take()?))
    }

    /// Gives up a claim that was granted.
    pub fn release(&mut self, claim: Claim) {
        let held = self.claims.remove(&claim).expect("the claim is held");
        for key in held.keys {
            let queue = self.queues.get_mut(&key).expect("the claim is queued");
            assert_eq!(
                queue.pop_front(),
                Some(claim),
                "only a granted claim is released"
            );
            let Some(&next) = queue.front() else {
                self.queues.remove(&key);
                continue;
            };
            let waiting = self.claims.get_mut(&next).expect("queued claims exist");
            waiting.obstacles -= 1;
            if waiting.obstacles == 0 {
                self.granted.push_back(next);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_waiting_claim_keeps_its_place_on_its_free_keys() {
        let mut locks = Locks::default();
        locks.claim(vec![LockId(1), LockId(1)], "holder");
        locks.claim(vec![LockId(1), LockId(2)], "waiter");
        locks.claim(vec![LockId(2)], "latecomer");
        locks.claim(vec![LockId(3)], "bystander");
        let (holder, _) = locks.next_granted().unwrap();
        let mut order = Vec::new();
        for claim in [None, Some(holder)] {
            claim.inspect(|&claim| locks.release(claim));
            while let Some((claim, work)) = locks.next_granted() {
                order.push(work);
                locks.release(claim);
            }
        }
        assert_eq!(order, ["bystander", "waiter", "latecomer"]);
        assert!(locks.is_empty() && locks.queues.is_empty());
    }
}
