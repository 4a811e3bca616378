//! What the functions that scripts call share: the memory budget, the host and reusable buffers.

mod json_options;
mod random;

use std::alloc::{self, Layout};
use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::ptr::{self, NonNull};
use std::time::Instant;

use keyloom_protocol::{Request, Version};

pub use self::json_options::{InvalidNumbers, JsonOptions};
use self::random::Random;
use crate::{Error, Function, Host};

/// Buffers that have grown past this are given back after a run.
const KEPT_BUFFER_BYTES: usize = 64 << 10;

/// A run asks its host for memory in steps of at least this much.
pub const GRANT_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Context {
    pub used_bytes: Cell<usize>,
    pub limit_bytes: Cell<usize>,
    /// The size up to which the run need not ask its host.
    pub granted_bytes: Cell<usize>,
    /// Set for the length of a run.
    pub host: Cell<Option<NonNull<dyn Host>>>,
    /// Set while a library's top level runs.
    pub loading: RefCell<Option<Loading>>,
    /// Why the run is being ended from outside.
    pub interruption: RefCell<Option<Error>>,
    /// Where the error that ended the run was raised, as `@user_script:3`.
    pub position: RefCell<Option<String>>,
    /// The version in which `redis.call` gets its replies.
    pub version: Cell<Version>,
    pub random: Random,
    pub json: Cell<JsonOptions>,
    pub request: RefCell<Request>,
    /// A command's reply, or what an encoder has produced.
    pub output: Buffer,
    pub message: Buffer,
}

/// What a library has registered so far.
pub struct Loading {
    pub deadline: Instant,
    pub functions: Vec<Function>,
    /// What `functions` holds on the heap, which counts against the memory limit.
    pub held_bytes: usize,
}

impl Context {
    /// Lends the host to `visit`, which must not call into Lua.
    #[inline]
    pub fn with_host<T>(&self, visit: impl FnOnce(&mut dyn Host) -> T) -> Option<T> {
        let mut host = self.host.take()?;
        // SAFETY: the engine sets the pointer from an exclusive borrow that lasts the whole run,
        // and taking it out of the cell keeps this use the only one.
        let result = visit(unsafe { host.as_mut() });
        self.host.set(Some(host));
        Some(result)
    }

    pub fn spare_bytes(&self) -> usize {
        self.limit_bytes.get().saturating_sub(self.used_bytes.get())
    }

    /// Whether the interpreter may take `bytes` more.
    #[inline]
    pub fn has_room(&self, bytes: usize) -> bool {
        bytes <= self.spare_bytes()
            && (self.used_bytes.get() + bytes <= self.granted_bytes.get() || self.ask_host(bytes))
    }

    #[cold]
    fn ask_host(&self, bytes: usize) -> bool {
        let granted_bytes = self.granted_bytes.get();
        let step = GRANT_BYTES.max(self.used_bytes.get() + bytes - granted_bytes);
        let is_granted = self.with_host(|host| host.grow(step)) != Some(false);
        if is_granted {
            self.granted_bytes.set(granted_bytes + step);
        }
        is_granted
    }

    #[inline]
    pub fn shrink_buffers(&self) {
        for buffer in [&self.output, &self.message] {
            buffer.with(|bytes| {
                if bytes.capacity() > KEPT_BUFFER_BYTES {
                    *bytes = Vec::new();
                }
            });
        }
        if self.request.borrow().heap_bytes() > KEPT_BUFFER_BYTES {
            self.request.take();
        }
    }
}

/// Bytes that can be read while Lua may raise an error, since no guard is held meanwhile.
#[derive(Default)]
pub struct Buffer(RefCell<Vec<u8>>);

impl Buffer {
    /// `visit` must not call into Lua.
    #[inline]
    pub fn with<T>(&self, visit: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        visit(&mut self.0.borrow_mut())
    }

    /// # Safety
    /// The buffer must not be changed while the slice is in use.
    #[inline]
    pub unsafe fn bytes(&self) -> &[u8] {
        // SAFETY: the caller rules out a mutable borrow.
        unsafe { &*self.0.as_ptr() }
    }
}

/// Lua's allocator: the process's own, with a limit.
///
/// # Safety
/// `context` must point to a [`Context`], and `block` must be null or have come from this
/// function with the size `old_size`.
pub unsafe extern "C" fn allocate(
    context: *mut c_void,
    block: *mut c_void,
    old_size: usize,
    new_size: usize,
) -> *mut c_void {
    // Lua keeps nothing wider than a double or a pointer.
    const ALIGNMENT: usize = 8;
    // SAFETY: the caller's contract.
    let context = unsafe { &*context.cast::<Context>() };
    let used = &context.used_bytes;
    // SAFETY: the block was made with this layout, or else the size is zero.
    let old = unsafe { Layout::from_size_align_unchecked(old_size, ALIGNMENT) };
    if new_size == 0 {
        // Lua frees even the parts that a table never had.
        if !block.is_null() {
            used.set(used.get() - old_size);
            // SAFETY: the caller's contract.
            unsafe { alloc::dealloc(block.cast(), old) };
        }
        return ptr::null_mut();
    }
    let too_large = new_size > old_size && !context.has_room(new_size - old_size);
    let (Ok(new), false) = (Layout::from_size_align(new_size, ALIGNMENT), too_large) else {
        return ptr::null_mut();
    };
    // SAFETY: a block is resized with the layout that it was made with, and the size is not zero.
    let moved = unsafe {
        match block.is_null() {
            true => alloc::alloc(new),
            false => alloc::realloc(block.cast(), old, new_size),
        }
    };
    if !moved.is_null() {
        used.set(used.get() - old_size + new_size);
    }
    moved.cast()
}
