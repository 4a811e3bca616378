//! `redis.register_function`, which a library calls while it loads.

use crate::api::refuse;
use crate::error::lossy;
use crate::misuse::Misuse;
use crate::registry::{RegistryKey, push_slot};
use crate::stack::{Index, Kind, Results, Stack};
use crate::{Function, ScriptFlags};

// Where the parts of a registration stand on the stack.
const NAME: Index = 1;
const CALLBACK: Index = 2;
const DESCRIPTION: Index = 3;
const FLAGS: Index = 4;
const NAMED: Index = 5;

pub extern "C-unwind" fn register_function(stack: &mut Stack) -> Results {
    let context = stack.context();
    if context.loading.borrow().is_none() {
        refuse(stack, Misuse::NotLoading);
    }
    match stack.top() {
        1 => spread_named(stack),
        2 => check_positional(stack),
        _ => refuse(stack, Misuse::RegistrationArity),
    }
    let flags = flags(stack);

    // Callbacks are filed under their names in lower case, which is how FCALL matches them.
    push_slot(stack, RegistryKey::Callbacks);
    let callbacks = stack.top();
    push_lower_case(stack, stack.expect_bytes(NAME));
    stack.push_copy(-1);
    if stack.get(callbacks) != Kind::Nil {
        refuse(stack, Misuse::RepeatedFunction);
    }
    stack.pop(1);
    stack.push_copy(CALLBACK);
    stack.set(callbacks);

    let (name, description) = (stack.expect_bytes(NAME), stack.bytes(DESCRIPTION));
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

pub fn push_lower_case(stack: &Stack, name: &[u8]) {
    let buffer = &stack.context().message;
    buffer.with(|buffer| {
        buffer.clear();
        buffer.extend(name.iter().map(u8::to_ascii_lowercase));
    });
    stack.push_buffer(buffer);
}

fn check_positional(stack: &mut Stack) {
    if stack.bytes(NAME).is_none() {
        refuse(stack, Misuse::FirstNotName);
    }
    if stack.kind(CALLBACK) != Kind::Function {
        refuse(stack, Misuse::SecondNotCallback);
    }
    stack.set_top(FLAGS);
}

/// Moves the fields of the one table argument to their places on the stack.
fn spread_named(stack: &mut Stack) {
    if stack.kind(1) != Kind::Table {
        refuse(stack, Misuse::NotNamedArguments);
    }
    for _ in NAME..NAMED {
        stack.push_nil();
        stack.insert(1);
    }
    stack.each_pair(NAMED, |stack| {
        stack.push_copy(-2);
        let Some(field) = stack.bytes(-1) else {
            refuse(stack, Misuse::FieldKey);
        };
        let is = |name: &str| field.eq_ignore_ascii_case(name.as_bytes());
        let (place, kind, complaint) = if is("function_name") {
            (NAME, Kind::String, Misuse::NameType)
        } else if is("description") {
            (DESCRIPTION, Kind::String, Misuse::DescriptionType)
        } else if is("callback") {
            (CALLBACK, Kind::Function, Misuse::CallbackType)
        } else if is("flags") {
            (FLAGS, Kind::Table, Misuse::FlagsType)
        } else {
            refuse(stack, Misuse::UnknownField);
        };
        stack.pop(1);
        if stack.kind(-1) != kind {
            refuse(stack, complaint);
        }
        stack.push_copy(-1);
        stack.replace(place);
    });
    if stack.kind(NAME) == Kind::Nil {
        refuse(stack, Misuse::NoName);
    }
    if stack.kind(CALLBACK) == Kind::Nil {
        refuse(stack, Misuse::NoCallback);
    }
}

fn flags(stack: &mut Stack) -> ScriptFlags {
    let mut flags = ScriptFlags::empty();
    let mut position = 1;
    while stack.kind(FLAGS) == Kind::Table && stack.get_item(FLAGS, position) != Kind::Nil {
        let flag = stack.bytes(-1).and_then(ScriptFlags::named);
        flags |= flag.unwrap_or_else(|| refuse(stack, Misuse::UnknownFlag));
        stack.pop(1);
        position += 1;
    }
    flags
}
