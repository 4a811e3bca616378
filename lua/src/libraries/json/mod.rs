//! `cjson`, with lua-cjson's interface. `cjson.null` is the null light userdata.

mod decode;
mod encode;

use std::ops::RangeInclusive;

use crate::context::{InvalidNumbers, JsonOptions};
use crate::stack::{Index, Kind, Results, Stack};

/// The depth past which the native stack would be at risk, whatever a script asks for.
const DEPTH_CEILING: i64 = 2000;

pub fn push(stack: &mut Stack) {
    stack.push_table(0, 0);
    stack.set_functions(&[
        ("encode", encode::encode),
        ("decode", decode::decode),
        ("encode_sparse_array", encode_sparse_array),
        ("encode_max_depth", encode_max_depth),
        ("decode_max_depth", decode_max_depth),
        ("encode_number_precision", encode_number_precision),
        ("encode_keep_buffer", encode_keep_buffer),
        ("encode_invalid_numbers", encode_invalid_numbers),
        ("decode_invalid_numbers", decode_invalid_numbers),
        ("new", new),
    ]);
    stack.push_address(0);
    stack.set_field(-2, "null");
}

extern "C-unwind" fn new(stack: &mut Stack) -> Results {
    push(stack);
    1
}

/// Each option function sets what it is given, and returns the `count` values now in force.
fn configure(
    stack: &mut Stack,
    count: Index,
    change: impl FnOnce(&Stack, &mut JsonOptions),
) -> Results {
    if stack.top() > count {
        stack.bad_argument(count + 1, "found too many arguments");
    }
    stack.set_top(count);
    let mut options = stack.context().json.get();
    change(stack, &mut options);
    stack.context().json.set(options);
    count
}

fn integer_option(stack: &Stack, argument: Index, option: &mut i64, range: RangeInclusive<i32>) {
    let (least, most) = range.into_inner();
    match stack.optional_integer(argument) {
        Some(number) if (least.into()..=most.into()).contains(&number) => *option = number,
        Some(_) => stack.bad_argument(
            argument,
            format_args!("expected integer between {least} and {most}"),
        ),
        None => {}
    }
    stack.push_number(*option as f64);
}

fn switch_option(stack: &Stack, option: &mut bool) {
    *option = match stack.kind(1) {
        Kind::Nil => *option,
        Kind::Boolean => stack.truth(1),
        _ => match stack.expect_bytes(1) {
            b"on" => true,
            b"off" => false,
            other => {
                stack.bad_argument(1, format_args!("invalid option '{}'", other.escape_ascii()))
            }
        },
    };
    stack.push_boolean(*option);
}

extern "C-unwind" fn encode_sparse_array(stack: &mut Stack) -> Results {
    configure(stack, 3, |stack, options| {
        switch_option(stack, &mut options.sparse_becomes_object);
        integer_option(stack, 2, &mut options.sparse_ratio, 0..=i32::MAX);
        integer_option(stack, 3, &mut options.sparse_safe, 0..=i32::MAX);
    })
}

extern "C-unwind" fn encode_max_depth(stack: &mut Stack) -> Results {
    configure(stack, 1, |stack, options| {
        integer_option(stack, 1, &mut options.encode_max_depth, 1..=i32::MAX)
    })
}

extern "C-unwind" fn decode_max_depth(stack: &mut Stack) -> Results {
    configure(stack, 1, |stack, options| {
        integer_option(stack, 1, &mut options.decode_max_depth, 1..=i32::MAX)
    })
}

extern "C-unwind" fn encode_number_precision(stack: &mut Stack) -> Results {
    configure(stack, 1, |stack, options| {
        integer_option(stack, 1, &mut options.precision, 1..=14)
    })
}

/// Only remembered: the buffer is always reused.
extern "C-unwind" fn encode_keep_buffer(stack: &mut Stack) -> Results {
    configure(stack, 1, |stack, options| {
        switch_option(stack, &mut options.keep_buffer)
    })
}

extern "C-unwind" fn decode_invalid_numbers(stack: &mut Stack) -> Results {
    configure(stack, 1, |stack, options| {
        switch_option(stack, &mut options.decode_invalid)
    })
}

extern "C-unwind" fn encode_invalid_numbers(stack: &mut Stack) -> Results {
    configure(stack, 1, |stack, options| {
        let stays_null =
            stack.kind(1) == Kind::Nil && options.encode_invalid == InvalidNumbers::Null;
        if stays_null || stack.bytes(1) == Some(b"null") {
            options.encode_invalid = InvalidNumbers::Null;
            return stack.push_bytes("null");
        }
        let mut allowed = options.encode_invalid == InvalidNumbers::Allow;
        switch_option(stack, &mut allowed);
        options.encode_invalid = if allowed {
            InvalidNumbers::Allow
        } else {
            InvalidNumbers::Refuse
        };
    })
}
