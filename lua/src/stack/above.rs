//! Building values on a stack while reading the strings at its bottom, as a decoder does.

use std::ffi::c_int;
use std::ops::Deref;
use std::{array, ptr};

use super::{Index, Stack};

/// The part of a stack above the arguments that are held. It panics rather than drop one of them.
pub struct Above<'a, 'lua> {
    stack: &'a mut Stack<'lua>,
    held: Index,
}

impl<'lua> Stack<'lua> {
    /// The first `N` arguments, which must be strings, and the rest of the stack.
    pub fn hold<const N: usize>(&mut self) -> ([&[u8]; N], Above<'_, 'lua>) {
        let arguments = array::from_fn(|at| ptr::from_ref(self.expect_bytes(at as Index + 1)));
        // SAFETY: for as long as the stack is borrowed, only `Above` can take values off it.
        let arguments = arguments.map(|bytes| unsafe { &*bytes });
        let held = N as Index;
        (arguments, Above { stack: self, held })
    }
}

impl<'lua> Above<'_, 'lua> {
    #[inline]
    pub fn pop(&mut self, count: c_int) {
        self.giving_up(count).pop(count);
    }

    #[inline]
    pub fn set(&mut self, table: Index) {
        self.giving_up(2).set(table);
    }

    #[inline]
    pub fn set_item(&mut self, table: Index, position: c_int) {
        self.giving_up(1).set_item(table, position);
    }

    #[inline]
    fn giving_up(&mut self, count: c_int) -> &mut Stack<'lua> {
        let spare = self.stack.top() - self.held;
        assert!((0..=spare).contains(&count), "the argument is held");
        self.stack
    }
}

impl<'lua> Deref for Above<'_, 'lua> {
    type Target = Stack<'lua>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        self.stack
    }
}

#[cfg(test)]
mod tests {
    use crate::stack::Interpreter;

    #[test]
    #[should_panic(expected = "the argument is held")]
    fn a_held_argument_cannot_be_popped() {
        let mut interpreter = Interpreter::new();
        let stack = interpreter.stack();
        stack.push_bytes("held");
        let ([_], mut above) = stack.hold();
        above.pop(1);
    }
}
