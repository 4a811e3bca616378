//! `math.random`, on POSIX's 48-bit generator, so that a seed gives the numbers it gives in Redis.

use std::cell::Cell;

use crate::stack::{Results, Stack};

pub struct Random(Cell<u64>);

impl Default for Random {
    fn default() -> Self {
        Self(Cell::new(fastrand::u64(..)))
    }
}

impl Random {
    /// A fraction from 0 up to, but not including, 1.
    fn fraction(&self) -> f64 {
        const RANGE: u64 = i32::MAX as u64;
        let state = self.0.get().wrapping_mul(0x5_DEEC_E66D).wrapping_add(0xB) % (1 << 48);
        self.0.set(state);
        ((state >> 17) % RANGE) as f64 / RANGE as f64
    }
}

/// Replaces the functions in the table on top, which share C's one generator between threads.
pub fn add_random(stack: Stack) {
    stack.set_functions(&[("random", random), ("randomseed", randomseed)]);
}

extern "C-unwind" fn random(stack: Stack) -> Results {
    let fraction = stack.context().random.fraction();
    let bound = |argument| f64::from(stack.expect_integer(argument) as i32);
    let (low, high) = match stack.top() {
        0 => {
            stack.push_number(fraction);
            return 1;
        }
        1 => (1.0, bound(1)),
        2 => (bound(1), bound(2)),
        _ => stack.fail("wrong number of arguments"),
    };
    if low > high {
        stack.bad_argument(stack.top(), "interval is empty");
    }
    stack.push_number((fraction * (high - low + 1.0)).floor() + low);
    1
}

extern "C-unwind" fn randomseed(stack: Stack) -> Results {
    let seed = u64::from(stack.expect_integer(1) as u32);
    stack.context().random.0.set(seed << 16 | 0x330E);
    0
}
