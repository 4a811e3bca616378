//! The world that a script sees.
//!
//! Lua 5.1 has no read-only tables, so scripts get only *facades* of the globals and libraries:
//! empty tables whose metatable forwards reads and refuses writes. The standard functions that
//! bypass metatables are wrapped to refuse a facade, or to read through it.

use std::ffi::{CStr, c_int};

use mlua_sys as ffi;

use crate::convert::text_field;
use crate::registry::{RegistryKey, push_slot, set_slot};
use crate::stack::{Function, GLOBALS, Index, Kind, Output, Results, Stack, upvalue};
use crate::{api, libraries, registration};

const READ_ONLY: &str = "Attempt to modify a readonly table";

/// Lua's matcher recurses, unchecked, once for each quantifier and capture in a pattern.
const MAX_PATTERN_DEPTH: usize = 1000;

/// They reach files, the console, other functions' environments or the collector's finalizers.
const REMOVED_GLOBALS: [&str; 6] = [
    "dofile", "loadfile", "print", "getfenv", "setfenv", "newproxy",
];

/// Chooses the table that global names are read from.
pub fn show_globals(stack: &mut Stack, slot: RegistryKey) {
    stack.get_metatable(GLOBALS);
    push_slot(stack, slot);
    stack.set_field(-2, "__index");
    stack.pop(1);
}

pub fn build(stack: &mut Stack) {
    for slot in [RegistryKey::Facades, RegistryKey::Compiled] {
        stack.push_table(0, 0);
        set_slot(stack, slot);
    }
    for open in [
        ffi::luaopen_base,
        ffi::luaopen_table,
        ffi::luaopen_string,
        ffi::luaopen_math,
    ] {
        // SAFETY: a reference to a `Stack` is the thread's pointer, so the two signatures have the same ABI.
        stack.push_closure(
            unsafe { std::mem::transmute::<ffi::lua_CFunction, Function>(open) },
            0,
        );
        stack.call(0, 0);
    }
    stack.push_copy(GLOBALS);
    let globals = stack.top();
    replace_base_functions(stack);
    for name in REMOVED_GLOBALS {
        stack.push_nil();
        stack.set_field(globals, name);
    }

    let install = |stack: &mut Stack, name| {
        seal(stack);
        stack.set_field(globals, name);
    };
    stack.get_field(globals, "coroutine");
    install(stack, "coroutine");
    stack.get_field(globals, "table");
    wrap(stack, "insert", writing);
    install(stack, "table");
    stack.get_field(globals, "math");
    libraries::add_random(stack);
    install(stack, "math");
    stack.get_field(globals, "string");
    wrap(stack, "find", finding);
    for name in ["match", "gmatch", "gfind", "gsub"] {
        wrap(stack, name, matching);
    }
    wrap(stack, "rep", repeating);
    install(stack, "string");
    for (name, push) in libraries::ALL {
        push(stack);
        install(stack, name);
    }
    api::push(stack);
    install_api(stack, globals);
    hide_string_metatable(stack, globals);
    build_loading_globals(stack);

    forbid_missing_names(stack);
    stack.push_copy(globals);
    set_slot(stack, RegistryKey::Globals);
    seal(stack);
    stack.push_copy(-1);
    stack.replace(GLOBALS);
    push_slot(stack, RegistryKey::Globals);
    stack.insert(-2);
    stack.set_field(-2, "_G");
}

fn replace_base_functions(stack: &mut Stack) {
    for name in ["rawset", "setmetatable"] {
        wrap(stack, name, writing);
    }
    for name in ["rawget", "next"] {
        wrap(stack, name, reading);
    }
    stack.get_field(-1, "next");
    stack.push_closure(pairs, 1);
    stack.set_field(-2, "pairs");
    stack.set_functions(&[
        ("pcall", pcall),
        ("unpack", unpack),
        ("load", load),
        ("loadstring", loadstring),
    ]);
}

fn build_loading_globals(stack: &mut Stack) {
    stack.push_table(0, 0);
    let globals = stack.top();
    api::push_common(stack);
    stack.set_functions(&[("register_function", registration::register_function)]);
    forbid_missing_names(stack);
    install_api(stack, globals);
    forbid_missing_names(stack);
    set_slot(stack, RegistryKey::LoadingGlobals);
}

fn install_api(stack: &mut Stack, globals: Index) {
    seal(stack);
    stack.push_copy(-1);
    stack.set_field(globals, "redis");
    stack.set_field(globals, "server");
}

/// `getmetatable("")` would lead to the real `string` table.
fn hide_string_metatable(stack: &mut Stack, globals: Index) {
    stack.push_bytes("");
    stack.get_metatable(-1);
    stack.push_table(0, 1);
    stack.get_field(globals, "string");
    stack.set_field(-2, "__index");
    seal(stack);
    stack.set_field(-2, "__metatable");
    stack.pop(2);
}

/// Replaces the table on top with its facade.
fn seal(stack: &mut Stack) {
    let table = stack.top();
    let (facade, metatable) = (table + 1, table + 2);
    stack.push_table(0, 0);
    stack.push_table(0, 3);
    stack.push_copy(table);
    stack.set_field(metatable, "__index");
    stack.set_functions(&[("__newindex", refuse_write)]);
    stack.push_copy(facade);
    stack.set_field(metatable, "__metatable");
    stack.set_metatable(facade);

    push_slot(stack, RegistryKey::Facades);
    stack.push_copy(facade);
    stack.push_copy(table);
    stack.set(-3);
    stack.pop(1);
    stack.replace(table);
}

fn forbid_missing_names(stack: &mut Stack) {
    stack.push_table(0, 1);
    stack.set_functions(&[("__index", refuse_missing_name)]);
    stack.set_metatable(-2);
}

extern "C-unwind" fn refuse_write(stack: &mut Stack) -> Results {
    stack.fail(READ_ONLY)
}

extern "C-unwind" fn refuse_missing_name(stack: &mut Stack) -> Results {
    let Some(name) = stack.bytes(2) else {
        stack.fail("Second argument to luaProtectedTableError must be a string or number");
    };
    let name = name.escape_ascii();
    stack.fail(format_args!(
        "Script attempted to access nonexistent global variable '{name}'"
    ))
}

/// Replaces a function of the table on top with `wrapper`, whose upvalue is the original.
fn wrap(stack: &mut Stack, name: &str, wrapper: Function) {
    stack.get_field(-1, name);
    stack.push_closure(wrapper, 1);
    stack.set_field(-2, name);
}

/// If the first argument is a facade, puts the real table in its place.
#[inline]
fn unveil(stack: &mut Stack) -> bool {
    let top = stack.top();
    let mut is_facade = false;
    if top > 0 && stack.get_metatable(1) {
        push_slot(stack, RegistryKey::Facades);
        stack.push_copy(1);
        is_facade = stack.get(-2) == Kind::Table;
        if is_facade {
            stack.replace(1);
        }
        stack.set_top(top);
    }
    is_facade
}

extern "C-unwind" fn writing(stack: &mut Stack) -> Results {
    if unveil(stack) {
        stack.push_bytes(READ_ONLY);
        stack.raise();
    }
    stack.delegate(upvalue(1))
}

extern "C-unwind" fn reading(stack: &mut Stack) -> Results {
    unveil(stack);
    stack.delegate(upvalue(1))
}

extern "C-unwind" fn pairs(stack: &mut Stack) -> Results {
    stack.expect_table(1);
    stack.push_copy(upvalue(1));
    stack.push_copy(1);
    stack.push_nil();
    3
}

extern "C-unwind" fn finding(stack: &mut Stack) -> Results {
    let is_plain_search = stack.truth(4);
    match is_plain_search {
        true => stack.delegate(upvalue(1)),
        false => matching(stack),
    }
}

extern "C-unwind" fn matching(stack: &mut Stack) -> Results {
    let pattern = stack.bytes(2).unwrap_or_default();
    let recursions = pattern.iter().filter(|byte| b"?*+-()".contains(byte));
    if pattern.len() > MAX_PATTERN_DEPTH && recursions.count() > MAX_PATTERN_DEPTH {
        stack.fail("pattern too complex");
    }
    stack.delegate(upvalue(1))
}

/// Lua's own `rep` would spin for seconds on an empty string, or before it met the memory limit.
extern "C-unwind" fn repeating(stack: &mut Stack) -> Results {
    let len = stack.expect_bytes(1).len();
    let count = usize::try_from(stack.expect_integer(2)).unwrap_or(0);
    if len == 0 || count == 0 {
        stack.push_bytes("");
        return 1;
    }
    if len.saturating_mul(count) > stack.context().spare_bytes() {
        stack.out_of_memory();
    }
    stack.delegate(upvalue(1))
}

/// Scripts expect the error of a failed `redis.call` as a string, not as an error table.
extern "C-unwind" fn pcall(stack: &mut Stack) -> Results {
    stack.expect_any(1);
    stack.push_boolean(true);
    stack.insert(1);
    if !stack.try_call(stack.top() - 2, ffi::LUA_MULTRET, 0) {
        stack.push_boolean(false);
        stack.replace(1);
        if stack.kind(2) == Kind::Table && text_field(stack, 2, "err").is_some() {
            stack.replace(2);
        }
    }
    stack.top()
}

/// Lua's own `unpack` overflows an `int` when the range is very wide.
extern "C-unwind" fn unpack(stack: &mut Stack) -> Results {
    stack.expect_table(1);
    let position = |argument| {
        stack
            .optional_integer(argument)
            .map(|number| number as c_int)
    };
    let first = position(2).unwrap_or(1);
    let last = position(3).unwrap_or_else(|| stack.length(1) as c_int);
    let count = last.saturating_sub(first).saturating_add(1).max(0);
    if !stack.has_room(count) {
        stack.fail("too many results to unpack");
    }
    for position in first..=last {
        stack.get_item(1, position);
    }
    count
}

extern "C-unwind" fn loadstring(stack: &mut Stack) -> Results {
    let source = stack.expect_bytes(1);
    let name = match stack.kind(2) {
        Kind::Nil => source,
        _ => stack.expect_bytes(2),
    };
    // SAFETY: Lua ends every string with a zero byte.
    if stack.compile(source, unsafe { CStr::from_ptr(name.as_ptr().cast()) }) {
        return 1;
    }
    stack.push_nil();
    stack.insert(-2);
    2
}

/// Gathers the whole source first: Lua's parser is not safe against a reader that runs the collector.
extern "C-unwind" fn load(stack: &mut Stack) -> Results {
    stack.expect_function(1);
    stack.set_top(2);
    if stack.kind(2) == Kind::Nil {
        stack.push_bytes("=(load)");
        stack.replace(2);
    }
    stack.push_table(0, 0);
    let mut count = 0;
    loop {
        stack.push_copy(1);
        stack.call(0, 1);
        match stack.bytes(-1) {
            Some([]) => break,
            Some(_) => count += 1,
            None if stack.kind(-1) == Kind::Nil => break,
            None => stack.fail("reader function must return a string"),
        }
        stack.set_item(3, count);
    }
    let source = Output::new(stack);
    for position in 1..=count {
        stack.get_item(3, position);
        source.write(stack.bytes(-1).unwrap_or_default());
        stack.pop(1);
    }
    source.push(stack);
    stack.replace(1);
    loadstring(stack)
}
