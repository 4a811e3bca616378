//! `redis.register_function`, which a library calls while it loads.

use std::time::Instant;

use crate::api::refuse;
use crate::error::lossy;
use crate::stack::{Index, Kind, Results, Stack};
use crate::{Function, ScriptFlags, sandbox};

pub struct Loading {
    pub deadline: Instant,
    pub functions: Vec<Function>,
    /// What `functions` holds on the heap, which counts against the memory limit.
    pub held_bytes: usize,
}

// Where the parts of a registration stand on the stack.
const NAME: Index = 1;
const CALLBACK: Index = 2;
const DESCRIPTION: Index = 3;
const FLAGS: Index = 4;
const NAMED: Index = 5;

pub extern "C-unwind" fn register_function(stack: Stack) -> Results {
    let context = stack.context();
    if context.loading.borrow().is_none() {
        refuse(
            stack,
            "ERR server.register_function can only be called on FUNCTION LOAD command",
        );
    }
    match stack.top() {
        1 => spread_named(stack),
        2 => check_positional(stack),
        _ => refuse(
            stack,
            "ERR wrong number of arguments to server.register_function",
        ),
    }
    let flags = flags(stack);
    let name = stack.expect_bytes(NAME);
    let description = stack.bytes(DESCRIPTION);

    // Callbacks are filed under their names in lower case, which is how FCALL matches them.
    sandbox::push_slot(stack, sandbox::Slot::Callbacks);
    let callbacks = stack.top();
    push_lower_case(stack, name);
    stack.push_copy(-1);
    if stack.get(callbacks) != Kind::Nil {
        refuse(stack, "ERR Function already exists in the library");
    }
    stack.pop(1);
    stack.push_copy(CALLBACK);
    stack.set(callbacks);

    let held_bytes = context.loading.borrow_mut().as_mut().map(|loading| {
        loading.functions.push(Function {
            name: lossy(name),
            description: description.map(<[u8]>::to_vec),
            flags,
        });
        loading.held_bytes += name.len() + description.map_or(0, <[u8]>::len);
        loading.held_bytes
    });
    if held_bytes > Some(context.spare_bytes()) {
        stack.out_of_memory();
    }
    0
}

pub fn push_lower_case(stack: Stack, name: &[u8]) {
    let buffer = &stack.context().message;
    buffer.with(|buffer| {
        buffer.clear();
        buffer.extend(name.iter().map(u8::to_ascii_lowercase));
    });
    buffer.push_to(stack);
}

fn check_positional(stack: Stack) {
    if stack.bytes(NAME).is_none() {
        refuse(
            stack,
            "ERR first argument to server.register_function must be a string",
        );
    }
    if stack.kind(CALLBACK) != Kind::Function {
        refuse(
            stack,
            "ERR second argument to server.register_function must be a function",
        );
    }
    stack.set_top(FLAGS);
}

/// Moves the fields of the one table argument to their places on the stack.
fn spread_named(stack: Stack) {
    if stack.kind(1) != Kind::Table {
        let text = "ERR calling server.register_function with a single argument is only \
                    applicable to Lua table (representing named arguments).";
        refuse(stack, text);
    }
    for _ in NAME..NAMED {
        stack.push_nil();
        stack.insert(1);
    }
    stack.each_pair(NAMED, || {
        stack.push_copy(-2);
        let Some(field) = stack.bytes(-1) else {
            refuse(
                stack,
                "ERR named argument key given to server.register_function is not a string",
            );
        };
        let is = |name: &str| field.eq_ignore_ascii_case(name.as_bytes());
        let (place, kind, complaint) = if is("function_name") {
            let text =
                "ERR function_name argument given to server.register_function must be a string";
            (NAME, Kind::String, text)
        } else if is("description") {
            let text =
                "ERR description argument given to server.register_function must be a string";
            (DESCRIPTION, Kind::String, text)
        } else if is("callback") {
            let text = "ERR callback argument given to server.register_function must be a function";
            (CALLBACK, Kind::Function, text)
        } else if is("flags") {
            let text = "ERR flags argument to server.register_function must be a table \
                        representing function flags";
            (FLAGS, Kind::Table, text)
        } else {
            refuse(
                stack,
                "ERR unknown argument given to server.register_function",
            );
        };
        stack.pop(1);
        if stack.kind(-1) != kind {
            refuse(stack, complaint);
        }
        stack.push_copy(-1);
        stack.replace(place);
    });
    if stack.kind(NAME) == Kind::Nil {
        refuse(
            stack,
            "ERR server.register_function must get a function name argument",
        );
    }
    if stack.kind(CALLBACK) == Kind::Nil {
        refuse(
            stack,
            "ERR server.register_function must get a callback argument",
        );
    }
}

fn flags(stack: Stack) -> ScriptFlags {
    let mut flags = ScriptFlags::empty();
    let mut position = 1;
    while stack.kind(FLAGS) == Kind::Table && stack.get_item(FLAGS, position) != Kind::Nil {
        let flag = stack.bytes(-1).and_then(ScriptFlags::named);
        flags |= flag.unwrap_or_else(|| refuse(stack, "ERR unknown flag given"));
        stack.pop(1);
        position += 1;
    }
    flags
}
