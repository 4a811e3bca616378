//! How a server stands in its group. Outside one, nothing here holds it back.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};

use keyloom_shard::UnixMillis;

use crate::base::Clock;

/// For how long a primary takes writes after it was last sure that it is one.
const LEASE_MS: UnixMillis = 4000;

pub struct Membership {
    /// It has not followed a primary since it started, so its data may be old or missing.
    is_joining: AtomicBool,
    /// The Sentinels could fail over to it.
    pub is_known: AtomicBool,
    lease_until: AtomicI64,
    pub is_in_group: bool,
}

impl Membership {
    pub fn new(is_in_group: bool) -> Self {
        Self {
            is_joining: is_in_group.into(),
            is_known: (!is_in_group).into(),
            lease_until: 0.into(),
            is_in_group,
        }
    }

    pub fn is_joining(&self) -> bool {
        self.is_joining.load(Relaxed)
    }

    pub fn note_joined(&self) {
        self.is_joining.store(false, Relaxed);
    }

    pub fn renew_lease(&self, now: UnixMillis) {
        self.lease_until.store(now + LEASE_MS, Relaxed);
    }

    #[inline]
    pub fn has_lease(&self, clock: &Clock) -> bool {
        !self.is_in_group || clock.coarse_now() < self.lease_until.load(Relaxed)
    }
}
