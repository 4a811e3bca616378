//! The owner of a Lua state, from which every stack is borrowed.

use std::ptr::NonNull;

use mlua_sys as ffi;

use super::Stack;
use crate::context::{Context, allocate};

pub struct Interpreter {
    state: NonNull<ffi::lua_State>,
    /// Owned. Lua holds the same pointer, so it cannot be a `Box`.
    context: NonNull<Context>,
}

impl Interpreter {
    /// It starts with no limit on its memory.
    pub fn new() -> Self {
        let context = Box::<Context>::default();
        context.limit_bytes.set(usize::MAX);
        let context = NonNull::from(Box::leak(context));
        // SAFETY: the context was just made, and is freed only after the state is closed.
        let state = unsafe { ffi::lua_newstate(allocate, context.as_ptr().cast()) };
        let state = NonNull::new(state).expect("memory for an interpreter");
        Self { state, context }
    }

    /// The main thread's.
    #[inline]
    pub fn stack(&mut self) -> &mut Stack<'_> {
        // SAFETY: the state lives as long as the interpreter, which is borrowed exclusively.
        unsafe { self.state.cast().as_mut() }
    }

    #[inline]
    pub fn context(&self) -> &Context {
        // SAFETY: the context lives as long as the interpreter, and is only ever shared.
        unsafe { self.context.as_ref() }
    }
}

impl Drop for Interpreter {
    fn drop(&mut self) {
        // SAFETY: both were made in `new`, and the state needs the context until it is closed.
        unsafe {
            ffi::lua_close(self.state.as_ptr());
            drop(Box::from_raw(self.context.as_ptr()));
        }
    }
}
