//! Lua's C API behind a small typed surface.
//!
//! Lua raises errors, running out of memory included, with `longjmp`. So code that is handed a
//! [`Stack`] keeps two rules, which the compiler cannot check:
//!
//! 1. It owns nothing with a destructor while it calls a method here. Buffers live in the
//!    [`Context`], which outlasts the jump.
//! 2. It names only stack slots that exist, hands raw table methods only tables, and calls
//!    [`Stack::reserve`] before it pushes more than 20 values.
//!    Debug builds have Lua assert this.

mod above;
mod interpreter;
mod output;

use std::cell::UnsafeCell;
use std::ffi::{CStr, c_int};
use std::fmt::Display;
use std::io::Write;
use std::marker::{PhantomData, PhantomPinned};
use std::{mem, ptr, slice};

use mlua_sys as ffi;

pub use self::above::Above;
pub use self::interpreter::Interpreter;
pub use self::output::Output;
use crate::context::{Buffer, Context};

pub type Index = c_int;
/// How many results a function leaves on the stack.
pub type Results = c_int;

pub const GLOBALS: Index = ffi::LUA_GLOBALSINDEX;
pub const REGISTRY: Index = ffi::LUA_REGISTRYINDEX;

pub const fn upvalue(number: c_int) -> Index {
    ffi::lua_upvalueindex(number)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Also an argument that was not given.
    Nil,
    Boolean,
    Pointer,
    Number,
    String,
    Table,
    Function,
    Other,
}

/// The stack of the Lua thread that is running, inside a protected call. A reference to one is
/// Lua's own pointer to that thread, which lives for `'lua`.
///
/// The collector may free a string as soon as it leaves the stack. So its bytes borrow the stack,
/// and whatever can drop or move a value needs the stack exclusively. Pushing does neither:
///
/// ```
/// fn repeat(stack: &mut keyloom_script::Stack) {
///     let text = stack.expect_bytes(1);
///     stack.push_bytes(text);
///     stack.push_bytes(text);
/// }
/// ```
///
/// The bytes cannot be used once the string may be gone:
///
/// ```compile_fail,E0502
/// fn repeat(stack: &mut keyloom_script::Stack) {
///     let text = stack.expect_bytes(1);
///     stack.pop(1);
///     stack.push_bytes(text);
/// }
/// ```
///
/// Neither they nor the context outlive the call:
///
/// ```compile_fail
/// fn keep(stack: &mut keyloom_script::Stack) -> &'static [u8] {
///     stack.expect_bytes(1)
/// }
/// ```
///
/// ```compile_fail
/// fn keep(stack: &mut keyloom_script::Stack) -> &'static dyn std::any::Any {
///     stack.context()
/// }
/// ```
#[repr(C)]
pub struct Stack<'lua> {
    /// Stands for memory that Lua changes behind any reference.
    opaque: UnsafeCell<PhantomPinned>,
    context: PhantomData<&'lua Context>,
}

/// A function that scripts can call.
pub type Function = extern "C-unwind" fn(&mut Stack) -> Results;
/// A function that Lua calls between instructions.
pub type Hook = extern "C-unwind" fn(&mut Stack, *mut ffi::lua_Debug);

/// Calls the C API on this stack. One macro, so that the reason for `unsafe` stands once.
macro_rules! api {
    ($stack:ident . $function:ident ( $($argument:expr),* )) => {
        // SAFETY: the thread is live, and callers keep the module's rules.
        unsafe { ffi::$function($stack.state() $(, $argument)*) }
    };
}

impl<'lua> Stack<'lua> {
    #[inline]
    fn state(&self) -> *mut ffi::lua_State {
        self.opaque.get().cast()
    }

    #[inline]
    pub fn context(&self) -> &'lua Context {
        let mut data = ptr::null_mut();
        api!(self.lua_getallocf(&mut data));
        // SAFETY: every thread is an `Interpreter`'s, whose user data is a context that outlives it.
        unsafe { &*data.cast() }
    }

    #[inline]
    pub fn top(&self) -> Index {
        api!(self.lua_gettop())
    }

    #[inline]
    pub fn set_top(&mut self, top: Index) {
        api!(self.lua_settop(top))
    }

    #[inline]
    pub fn pop(&mut self, count: c_int) {
        self.set_top(-count - 1);
    }

    /// Moves the top value down to `index`.
    pub fn insert(&mut self, index: Index) {
        api!(self.lua_insert(index))
    }

    /// Pops the top value into `index`.
    pub fn replace(&mut self, index: Index) {
        api!(self.lua_replace(index))
    }

    pub fn has_room(&self, slots: c_int) -> bool {
        api!(self.lua_checkstack(slots)) != 0
    }

    pub fn reserve(&self, slots: c_int) {
        if !self.has_room(slots) {
            self.fail("stack overflow");
        }
    }

    #[inline]
    pub fn kind(&self, index: Index) -> Kind {
        match api!(self.lua_type(index)) {
            ffi::LUA_TNONE | ffi::LUA_TNIL => Kind::Nil,
            ffi::LUA_TBOOLEAN => Kind::Boolean,
            ffi::LUA_TLIGHTUSERDATA => Kind::Pointer,
            ffi::LUA_TNUMBER => Kind::Number,
            ffi::LUA_TSTRING => Kind::String,
            ffi::LUA_TTABLE => Kind::Table,
            ffi::LUA_TFUNCTION => Kind::Function,
            _ => Kind::Other,
        }
    }

    pub fn type_name(&self, index: Index) -> &'static str {
        let name = api!(self.luaL_typename(index));
        // SAFETY: Lua's type names are static C strings.
        unsafe { CStr::from_ptr(name) }.to_str().unwrap_or_default()
    }

    #[inline]
    pub fn truth(&self, index: Index) -> bool {
        api!(self.lua_toboolean(index)) != 0
    }

    #[inline]
    pub fn number(&self, index: Index) -> f64 {
        api!(self.lua_tonumber(index))
    }

    /// A number, or a string that reads as one.
    pub fn is_numeric(&self, index: Index) -> bool {
        api!(self.lua_isnumber(index)) != 0
    }

    /// A string's bytes. A number is turned into a string where it stands.
    #[inline]
    pub fn bytes(&self, index: Index) -> Option<&[u8]> {
        let mut len = 0;
        let start = api!(self.lua_tolstring(index, &mut len));
        // SAFETY: Lua returned `len` bytes, which stay on the stack while it is borrowed.
        (!start.is_null()).then(|| unsafe { slice::from_raw_parts(start.cast(), len) })
    }

    pub fn pointer(&self, index: Index) -> *mut std::ffi::c_void {
        api!(self.lua_touserdata(index))
    }

    pub fn length(&self, index: Index) -> usize {
        api!(self.lua_objlen(index))
    }

    pub fn expect_number(&self, argument: Index) -> f64 {
        api!(self.luaL_checknumber(argument))
    }

    pub fn expect_integer(&self, argument: Index) -> i64 {
        self.expect_number(argument) as i64
    }

    pub fn optional_integer(&self, argument: Index) -> Option<i64> {
        (self.kind(argument) != Kind::Nil).then(|| self.expect_integer(argument))
    }

    pub fn expect_bytes(&self, argument: Index) -> &[u8] {
        api!(self.luaL_checkstring(argument));
        self.bytes(argument).unwrap_or_default()
    }

    pub fn expect_table(&self, argument: Index) {
        api!(self.luaL_checktype(argument, ffi::LUA_TTABLE))
    }

    pub fn expect_function(&self, argument: Index) {
        api!(self.luaL_checktype(argument, ffi::LUA_TFUNCTION))
    }

    pub fn expect_any(&self, argument: Index) {
        api!(self.luaL_checkany(argument))
    }

    #[inline]
    pub fn push_nil(&self) {
        api!(self.lua_pushnil())
    }

    #[inline]
    pub fn push_boolean(&self, truth: bool) {
        api!(self.lua_pushboolean(truth.into()))
    }

    #[inline]
    pub fn push_number(&self, number: f64) {
        api!(self.lua_pushnumber(number))
    }

    #[inline]
    pub fn push_bytes(&self, bytes: impl AsRef<[u8]> + Copy) {
        let bytes = bytes.as_ref();
        api!(self.lua_pushlstring_(bytes.as_ptr().cast(), bytes.len()))
    }

    pub fn push_display(&self, text: impl Display + Copy) {
        let buffer = &self.context().message;
        buffer.with(|buffer| {
            buffer.clear();
            // Writing to a vector cannot fail.
            let _ = write!(buffer, "{text}");
        });
        self.push_buffer(buffer);
    }

    pub fn push_buffer(&self, buffer: &Buffer) {
        // SAFETY: pushing runs no script code, as scripts cannot make finalizers.
        self.push_bytes(unsafe { buffer.bytes() });
    }

    /// Pushes a light userdata, which is only ever compared.
    #[inline]
    pub fn push_address(&self, address: usize) {
        api!(self.lua_pushlightuserdata(ptr::without_provenance_mut(address)))
    }

    /// Pushes a light userdata that [`Self::pointer`] reads back. It allocates nothing.
    #[inline]
    pub(crate) fn push_pointer(&self, pointer: *mut std::ffi::c_void) {
        api!(self.lua_pushlightuserdata(pointer))
    }

    #[inline]
    pub fn push_copy(&self, index: Index) {
        api!(self.lua_pushvalue(index))
    }

    #[inline]
    pub fn push_table(&self, items: usize, fields: c_int) {
        api!(self.lua_createtable(c_int::try_from(items).unwrap_or(0), fields))
    }

    /// Pops `upvalues` values into a new closure.
    pub fn push_closure(&mut self, function: Function, upvalues: c_int) {
        // SAFETY: a reference to a `Stack` is the thread's pointer, so the two signatures have the same ABI.
        let function = unsafe { mem::transmute::<Function, ffi::lua_CFunction>(function) };
        api!(self.lua_pushcclosure(function, upvalues))
    }

    /// Runs the C function at `index` on this frame's arguments, so that its errors name the
    /// caller's line. It must have no upvalues of its own.
    pub fn delegate(&mut self, index: Index) -> Results {
        let function = api!(self.lua_tocfunction(index));
        // SAFETY: a C function may be run on any frame that has the standard spare slots.
        function.map_or(0, |function| unsafe { function(self.state()) })
    }

    /// Joins the top `count` strings.
    pub fn concat(&mut self, count: c_int) {
        api!(self.lua_concat(count))
    }

    /// Replaces the key on top with its value. Like all table methods here, it ignores metatables.
    #[inline]
    pub fn get(&mut self, table: Index) -> Kind {
        api!(self.lua_rawget_(table));
        self.kind(-1)
    }

    /// Pops a value, and the key below it.
    #[inline]
    pub fn set(&mut self, table: Index) {
        api!(self.lua_rawset(table))
    }

    #[inline]
    pub fn get_item(&self, table: Index, position: c_int) -> Kind {
        api!(self.lua_rawgeti_(table, position));
        self.kind(-1)
    }

    #[inline]
    pub fn set_item(&mut self, table: Index, position: c_int) {
        api!(self.lua_rawseti_(table, position))
    }

    #[inline]
    pub fn get_field(&self, table: Index, name: &str) -> Kind {
        self.push_bytes(name);
        api!(self.lua_rawget_(after_push(table)));
        self.kind(-1)
    }

    #[inline]
    pub fn set_field(&mut self, table: Index, name: &str) {
        self.push_bytes(name);
        self.insert(-2);
        self.set(after_push(table));
    }

    /// Adds functions to the table on top.
    pub fn set_functions(&mut self, functions: &[(&str, Function)]) {
        for &(name, function) in functions {
            self.push_closure(function, 0);
            self.set_field(-2, name);
        }
    }

    /// Replaces the key on top with the next key and its value, or pops it at the end.
    pub fn next(&mut self, table: Index) -> bool {
        api!(self.lua_next(table)) != 0
    }

    /// Visits each pair, with the key at -2 and the value at -1. `table` counts from the bottom.
    pub fn each_pair(&mut self, table: Index, mut visit: impl FnMut(&mut Self)) {
        self.push_nil();
        while self.next(table) {
            visit(self);
            self.pop(1);
        }
    }

    pub fn set_metatable(&mut self, table: Index) {
        api!(self.lua_setmetatable(table));
    }

    /// Pushes the metatable, if there is one.
    pub fn get_metatable(&self, index: Index) -> bool {
        api!(self.lua_getmetatable(index)) != 0
    }

    /// Pushes the compiled function and returns true, or else pushes a message.
    /// Bytecode, which Lua does not verify, is never loaded.
    pub fn compile(&self, source: &[u8], name: &CStr) -> bool {
        if source.first() == ffi::LUA_SIGNATURE.first() {
            self.push_bytes("attempt to load a binary chunk");
            return false;
        }
        api!(self.luaL_loadbuffer(source.as_ptr().cast(), source.len(), name.as_ptr())) == 0
    }

    pub fn call(&mut self, arguments: c_int, results: Results) {
        api!(self.lua_call(arguments, results))
    }

    /// Returns whether the call succeeded. A `handler` of 0 means none.
    #[inline]
    pub fn try_call(&mut self, arguments: c_int, results: Results, handler: Index) -> bool {
        api!(self.lua_pcall(arguments, results, handler)) == 0
    }

    pub fn collect_garbage(&self) {
        api!(self.lua_gc(ffi::LUA_GCCOLLECT, 0));
    }

    /// Calls `hook` after every `instructions` instructions of this thread and those it starts.
    pub fn set_hook(&self, hook: Hook, instructions: c_int) {
        // SAFETY: as in `push_closure`.
        let hook = unsafe { mem::transmute::<Hook, ffi::lua_Hook>(hook) };
        api!(self.lua_sethook(Some(hook), ffi::LUA_MASKCOUNT, instructions));
    }

    /// The chunk name and line of the innermost Lua function among the top few frames.
    pub fn position(&self) -> Option<(&[u8], c_int)> {
        (0..4).find_map(|level| {
            // SAFETY: the record is plain data, for which zeros are valid.
            let mut frame: ffi::lua_Debug = unsafe { mem::zeroed() };
            let found = api!(self.lua_getstack(level, &mut frame)) != 0
                && api!(self.lua_getinfo(c"Sl".as_ptr(), &mut frame)) != 0
                && frame.currentline > 0;
            found.then(|| {
                // SAFETY: "S" filled in the name, which lives as long as the running function.
                let chunk = unsafe { CStr::from_ptr(frame.source) };
                (chunk.to_bytes(), frame.currentline)
            })
        })
    }

    /// Raises the value on top.
    pub fn raise(&self) -> ! {
        api!(self.lua_error())
    }

    /// Raises a message that starts with the caller's position.
    pub fn fail(&self, message: impl Display + Copy) -> ! {
        self.push_display(message);
        api!(self.luaL_where(1));
        // These move only the two values just pushed, which nothing can have borrowed.
        api!(self.lua_insert(-2));
        api!(self.lua_concat(2));
        self.raise()
    }

    pub fn bad_argument(&self, argument: Index, reason: impl Display + Copy) -> ! {
        self.push_display(reason);
        let reason = api!(self.lua_tostring(-1));
        api!(self.luaL_argerror(argument, reason));
        unreachable!("luaL_argerror does not return")
    }

    /// Raises Lua's memory error, the one error that no `xpcall` handler gets to see.
    pub fn out_of_memory(&self) -> ! {
        api!(self.lua_newuserdata(isize::MAX as usize));
        unreachable!("the allocator refuses that size")
    }
}

/// Where `index` is after one more push.
#[inline]
fn after_push(index: Index) -> Index {
    index - Index::from((REGISTRY + 1..0).contains(&index))
}
