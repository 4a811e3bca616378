//! `bit`: operations on 32-bit integers, with LuaBitOp's interface.

use crate::stack::{Index, Results, Stack};

pub fn push(stack: &mut Stack) {
    stack.push_table(0, 0);
    stack.set_functions(&[
        ("tobit", tobit),
        ("tohex", tohex),
        ("bnot", bnot),
        ("bswap", bswap),
        ("band", band),
        ("bor", bor),
        ("bxor", bxor),
        ("lshift", lshift),
        ("rshift", rshift),
        ("arshift", arshift),
        ("rol", rol),
        ("ror", ror),
    ]);
}

/// An argument, rounded to even and taken modulo 2^32.
fn bits(stack: &Stack, argument: Index) -> u32 {
    // The sum has no fraction bits, which leaves the integer at the bottom of the mantissa.
    const SHIFTER: f64 = (3u64 << 51) as f64;
    (stack.expect_number(argument) + SHIFTER).to_bits() as u32
}

fn result(stack: &Stack, bits: u32) -> Results {
    stack.push_number(bits.cast_signed().into());
    1
}

fn fold(stack: &Stack, combine: fn(u32, u32) -> u32) -> Results {
    let rest = (2..=stack.top()).map(|argument| bits(stack, argument));
    result(stack, rest.fold(bits(stack, 1), combine))
}

fn shift(stack: &Stack, by: fn(u32, u32) -> u32) -> Results {
    result(stack, by(bits(stack, 1), bits(stack, 2) % 32))
}

extern "C-unwind" fn tobit(stack: &mut Stack) -> Results {
    result(stack, bits(stack, 1))
}

extern "C-unwind" fn bnot(stack: &mut Stack) -> Results {
    result(stack, !bits(stack, 1))
}

extern "C-unwind" fn bswap(stack: &mut Stack) -> Results {
    result(stack, bits(stack, 1).swap_bytes())
}

extern "C-unwind" fn band(stack: &mut Stack) -> Results {
    fold(stack, |left, right| left & right)
}

extern "C-unwind" fn bor(stack: &mut Stack) -> Results {
    fold(stack, |left, right| left | right)
}

extern "C-unwind" fn bxor(stack: &mut Stack) -> Results {
    fold(stack, |left, right| left ^ right)
}

extern "C-unwind" fn lshift(stack: &mut Stack) -> Results {
    shift(stack, u32::wrapping_shl)
}

extern "C-unwind" fn rshift(stack: &mut Stack) -> Results {
    shift(stack, u32::wrapping_shr)
}

extern "C-unwind" fn arshift(stack: &mut Stack) -> Results {
    shift(stack, |bits, count| {
        (bits.cast_signed() >> count).cast_unsigned()
    })
}

extern "C-unwind" fn rol(stack: &mut Stack) -> Results {
    shift(stack, u32::rotate_left)
}

extern "C-unwind" fn ror(stack: &mut Stack) -> Results {
    shift(stack, u32::rotate_right)
}

/// A negative digit count asks for upper case.
extern "C-unwind" fn tohex(stack: &mut Stack) -> Results {
    let value = u64::from(bits(stack, 1));
    let count = if stack.top() < 2 {
        8
    } else {
        bits(stack, 2).cast_signed()
    };
    let width = count.unsigned_abs().min(8) as usize;
    let value = value % (1 << (width * 4));
    match count {
        0 => stack.push_bytes(""),
        1.. => stack.push_display(format_args!("{value:0width$x}")),
        _ => stack.push_display(format_args!("{value:0width$X}")),
    }
    1
}
