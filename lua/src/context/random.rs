//! POSIX's 48-bit generator, so that a seed gives the numbers it gives in Redis.

use std::cell::Cell;

pub struct Random(Cell<u64>);

impl Default for Random {
    fn default() -> Self {
        Self(Cell::new(fastrand::u64(..)))
    }
}

impl Random {
    pub fn seed(&self, seed: u32) {
        self.0.set(u64::from(seed) << 16 | 0x330E);
    }

    /// A fraction from 0 up to, but not including, 1.
    pub fn fraction(&self) -> f64 {
        const RANGE: u64 = i32::MAX as u64;
        let state = self.0.get().wrapping_mul(0x5_DEEC_E66D).wrapping_add(0xB) % (1 << 48);
        self.0.set(state);
        ((state >> 17) % RANGE) as f64 / RANGE as f64
    }
}
