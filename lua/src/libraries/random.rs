//! `math.random` and `math.randomseed`, on the interpreter's own generator.

use crate::stack::{Results, Stack};

/// Replaces the functions in the table on top, which share C's one generator between threads.
pub fn add_random(stack: &mut Stack) {
    stack.set_functions(&[("random", random), ("randomseed", randomseed)]);
}

extern "C-unwind" fn random(stack: &mut Stack) -> Results {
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

extern "C-unwind" fn randomseed(stack: &mut Stack) -> Results {
    let seed = stack.expect_integer(1) as u32;
    stack.context().random.seed(seed);
    0
}
