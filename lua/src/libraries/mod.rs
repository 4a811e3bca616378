//! The libraries that Redis adds to Lua's own.

mod bit;
mod json;
mod msgpack;
mod random;
mod structs;

pub use random::add_random;

use crate::stack::{Results, Stack};

/// Pushes a library's table.
type Opener = fn(&mut Stack);

pub const ALL: [(&str, Opener); 5] = [
    ("bit", bit::push),
    ("cjson", json::push),
    ("cmsgpack", msgpack::push),
    ("struct", structs::push),
    ("os", push_os),
];

fn push_os(stack: &mut Stack) {
    stack.push_table(0, 1);
    stack.set_functions(&[("clock", clock)]);
}

/// The CPU seconds of this thread; the process's would run fast while other cores work.
extern "C-unwind" fn clock(stack: &mut Stack) -> Results {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the pointer is to a live `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    stack.push_number(time.tv_sec as f64 + time.tv_nsec as f64 / 1e9);
    1
}
