//! Strings that are built outside Lua, piece by piece.

use std::ptr::NonNull;

use super::Stack;
use crate::context::Context;

/// Builds a string in the context's output buffer, within the memory limit.
#[derive(Clone, Copy)]
pub struct Output<'lua> {
    /// Not a borrow, so that the stack can be worked on meanwhile.
    stack: NonNull<Stack<'lua>>,
    context: &'lua Context,
}

impl<'lua> Output<'lua> {
    pub fn new(stack: &Stack<'lua>) -> Self {
        let context = stack.context();
        context.output.with(Vec::clear);
        Self {
            stack: stack.into(),
            context,
        }
    }

    pub fn len(self) -> usize {
        self.context.output.with(|bytes| bytes.len())
    }

    #[inline]
    pub fn write(self, bytes: impl AsRef<[u8]> + Copy) {
        let bytes = bytes.as_ref();
        self.make_room(bytes.len());
        self.context.output.with(|out| out.extend_from_slice(bytes));
    }

    pub fn write_zeros(self, count: usize) {
        self.make_room(count);
        self.context
            .output
            .with(|out| out.resize(out.len() + count, 0));
    }

    pub fn push(self, stack: &Stack) {
        stack.push_buffer(&self.context.output);
    }

    #[inline]
    fn make_room(self, count: usize) {
        if !self.context.has_room(self.len().saturating_add(count)) {
            // SAFETY: the thread lives for `'lua`, and raising an error ends every borrow of it.
            unsafe { self.stack.as_ref() }.out_of_memory();
        }
    }
}
