//! `cmsgpack`: MessagePack, without the binary and extension types, as in Redis.

use crate::convert::count_pairs;
use crate::stack::{Above, Index, Kind, Output, Results, Stack};

/// Tables nested deeper than this are packed as nil, which also ends cycles.
const MAX_PACK_DEPTH: usize = 16;
const MAX_UNPACK_DEPTH: usize = 1000;

pub fn push(stack: &mut Stack) {
    stack.push_table(0, 0);
    stack.set_functions(&[
        ("pack", pack),
        ("unpack", unpack),
        ("unpack_one", unpack_one),
        ("unpack_limit", unpack_limit),
    ]);
}

extern "C-unwind" fn pack(stack: &mut Stack) -> Results {
    if stack.top() == 0 {
        stack.bad_argument(0, "MessagePack pack needs input.");
    }
    let packer = Packer {
        out: Output::new(stack),
    };
    (1..=stack.top()).for_each(|argument| packer.value(stack, argument, 0));
    packer.out.push(stack);
    1
}

#[derive(Clone, Copy)]
struct Packer<'a> {
    out: Output<'a>,
}

impl Packer<'_> {
    fn value(self, stack: &mut Stack, index: Index, depth: usize) {
        match stack.kind(index) {
            Kind::Boolean => self.out.write([0xc2 + u8::from(stack.truth(index))]),
            Kind::Number => self.number(stack.number(index)),
            Kind::String => {
                let bytes = stack.bytes(index).unwrap_or_default();
                match bytes.len() {
                    len @ ..32 => self.out.write([0xa0 + len as u8]),
                    len @ ..256 => self.tagged(0xd9, len as u64, 1),
                    len => self.long_length(0xda, len),
                }
                self.out.write(bytes);
            }
            Kind::Table if depth < MAX_PACK_DEPTH => self.table(stack, index, depth + 1),
            _ => self.out.write([0xc0]),
        }
    }

    fn number(self, number: f64) {
        let whole = number as i64;
        if whole as f64 != number || whole == i64::MAX {
            return match f64::from(number as f32) == number {
                true => self.tagged(0xca, (number as f32).to_bits().into(), 4),
                false => self.tagged(0xcb, number.to_bits(), 8),
            };
        }
        let (tag, width) = match whole {
            -32..0x80 => return self.out.write([whole as u8]),
            0x80..0x100 => (0xcc, 1),
            0x100..0x1_0000 => (0xcd, 2),
            0x1_0000..0x1_0000_0000 => (0xce, 4),
            0x1_0000_0000.. => (0xcf, 8),
            -0x80..-32 => (0xd0, 1),
            -0x8000..-0x80 => (0xd1, 2),
            -0x8000_0000..-0x8000 => (0xd2, 4),
            _ => (0xd3, 8),
        };
        self.tagged(tag, whole as u64, width);
    }

    fn table(self, stack: &mut Stack, table: Index, depth: usize) {
        stack.reserve(4);
        let (len, top) = (count_pairs(stack, table), stack.top());
        let is_array = (1..=len as Index).all(|position| {
            let present = stack.get_item(table, position) != Kind::Nil;
            stack.pop(1);
            present
        });
        match (is_array, len) {
            (true, ..16) => self.out.write([0x90 + len as u8]),
            (true, _) => self.long_length(0xdc, len),
            (false, ..16) => self.out.write([0x80 + len as u8]),
            (false, _) => self.long_length(0xde, len),
        }
        if !is_array {
            return stack.each_pair(table, |stack| {
                self.value(stack, top + 1, depth);
                self.value(stack, top + 2, depth);
            });
        }
        for position in 1..=len as Index {
            stack.get_item(table, position);
            self.value(stack, top + 1, depth);
            stack.pop(1);
        }
    }

    /// `tag` is for a 16-bit length, and the next one for 32 bits.
    fn long_length(self, tag: u8, len: usize) {
        match len {
            ..0x1_0000 => self.tagged(tag, len as u64, 2),
            _ => self.tagged(tag + 1, len as u64, 4),
        }
    }

    fn tagged(self, tag: u8, number: u64, width: usize) {
        self.out.write([tag]);
        self.out.write(&number.to_be_bytes()[8 - width..]);
    }
}

extern "C-unwind" fn unpack(stack: &mut Stack) -> Results {
    unpack_from(stack, 0, 0)
}

extern "C-unwind" fn unpack_one(stack: &mut Stack) -> Results {
    let offset = stack.optional_integer(2).unwrap_or(0);
    unpack_from(stack, offset, 1)
}

extern "C-unwind" fn unpack_limit(stack: &mut Stack) -> Results {
    let limit = stack.expect_integer(2);
    let offset = stack.optional_integer(3).unwrap_or(0);
    unpack_from(stack, offset, limit)
}

/// Returns every value if both numbers are 0. Otherwise the next offset comes first, -1 at the end.
fn unpack_from(stack: &mut Stack, offset: i64, limit: i64) -> Results {
    let len = stack.expect_bytes(1).len();
    if offset < 0 || limit < 0 {
        stack.fail(format_args!(
            "Invalid request to unpack with offset of {offset} and limit of {limit}."
        ));
    }
    if offset as usize > len {
        stack.fail(format_args!(
            "Start offset {offset} greater than input length {len}."
        ));
    }
    let wants_all = offset == 0 && limit == 0;
    stack.set_top(1);
    let ([input], above) = stack.hold();
    let mut unpacker = Unpacker {
        stack: above,
        rest: &input[offset as usize..],
    };
    while !unpacker.rest.is_empty() && (wants_all || i64::from(unpacker.stack.top()) <= limit) {
        unpacker.value(0);
    }
    if !wants_all {
        let left = unpacker.rest.len();
        stack.push_number(if left == 0 { -1.0 } else { (len - left) as f64 });
        stack.insert(2);
    }
    stack.top() - 1
}

struct Unpacker<'a, 'lua> {
    stack: Above<'a, 'lua>,
    rest: &'a [u8],
}

impl<'a> Unpacker<'a, '_> {
    fn value(&mut self, depth: usize) {
        if depth > MAX_UNPACK_DEPTH {
            self.stack.fail("Too many nested values in input.");
        }
        self.stack.reserve(8);
        match self.take(1)[0] {
            tag @ (..0x80 | 0xe0..) => self.stack.push_number(tag.cast_signed().into()),
            0xc0 => self.stack.push_nil(),
            tag @ (0xc2 | 0xc3) => self.stack.push_boolean(tag == 0xc3),
            0xca => {
                let number = f32::from_bits(self.unsigned(4) as u32);
                self.stack.push_number(number.into());
            }
            0xcb => {
                let number = f64::from_bits(self.unsigned(8));
                self.stack.push_number(number);
            }
            tag @ 0xcc..=0xcf => {
                let number = self.unsigned(1 << (tag - 0xcc));
                self.stack.push_number(number as f64);
            }
            tag @ 0xd0..=0xd3 => {
                let width = 1 << (tag - 0xd0);
                let spare_bits = 64 - width * 8;
                let number = (self.unsigned(width) << spare_bits).cast_signed() >> spare_bits;
                self.stack.push_number(number as f64);
            }
            tag @ (0xa0..=0xbf | 0xd9..=0xdb) => {
                let len = match tag {
                    ..=0xbf => usize::from(tag - 0xa0),
                    _ => self.unsigned(1 << (tag - 0xd9)) as usize,
                };
                let bytes = self.take(len);
                self.stack.push_bytes(bytes);
            }
            tag @ (0x90..=0x9f | 0xdc | 0xdd) => {
                self.stack.push_table(0, 0);
                for position in 1..=self.length(tag) {
                    self.value(depth + 1);
                    self.stack.set_item(-2, position as Index);
                }
            }
            tag @ (0x80..=0x8f | 0xde | 0xdf) => {
                self.stack.push_table(0, 0);
                for _ in 0..self.length(tag) {
                    self.value(depth + 1);
                    self.value(depth + 1);
                    self.stack.set(-3);
                }
            }
            _ => self.stack.fail("Bad data format in input."),
        }
    }

    /// The length of an array or a map.
    fn length(&mut self, tag: u8) -> u64 {
        match tag {
            0xdc | 0xde => self.unsigned(2),
            0xdd | 0xdf => self.unsigned(4),
            _ => u64::from(tag % 16),
        }
    }

    fn unsigned(&mut self, width: usize) -> u64 {
        let bytes = self.take(width).iter();
        bytes.fold(0, |number, &byte| number << 8 | u64::from(byte))
    }

    fn take(&mut self, len: usize) -> &'a [u8] {
        let taken = self.rest.split_off(..len);
        taken.unwrap_or_else(|| self.stack.fail("Missing bytes in input."))
    }
}
