//! `struct`: C-like binary records, described by a format string.

use crate::stack::{Output, Results, Stack};

const MAX_INTEGER_BYTES: usize = 32;
const NATIVE_ALIGNMENT: usize = 8;

pub fn push(stack: &mut Stack) {
    stack.push_table(0, 0);
    stack.set_functions(&[("pack", pack), ("unpack", unpack), ("size", size)]);
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// A size of 0 means the whole string, or, when unpacking, the number just read.
    Bytes,
    ZeroTerminated,
}

struct Field {
    shape: Shape,
    size: usize,
    /// The bytes to skip before it.
    gap: usize,
}

struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    max_alignment: usize,
}

impl<'a> Format<'a> {
    fn new(text: &'a [u8]) -> Self {
        Self {
            rest: text,
            is_big_endian: cfg!(target_endian = "big"),
            max_alignment: 1,
        }
    }

    /// The next field, for a record that has reached `offset`.
    fn next(&mut self, stack: &Stack, offset: usize) -> Option<Field> {
        loop {
            let letter = *self.rest.split_off_first()?;
            let integer = if letter.is_ascii_lowercase() {
                Shape::Signed
            } else {
                Shape::Unsigned
            };
            let (shape, size) = match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.number(stack).unwrap_or(4) {
                    size @ ..=MAX_INTEGER_BYTES => (integer, size),
                    size => stack.fail(format_args!(
                        "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
                    )),
                },
                b'f' => (Shape::Float, 4),
                b'd' => (Shape::Float, 8),
                b'x' => (Shape::Padding, 1),
                b'c' => (Shape::Bytes, self.number(stack).unwrap_or(1)),
                b's' => (Shape::ZeroTerminated, 0),
                _ => {
                    self.control(stack, letter);
                    continue;
                }
            };
            let alignment = match shape {
                Shape::Bytes => 1,
                _ => size.clamp(1, self.max_alignment),
            };
            let gap = (alignment - (offset & (alignment - 1))) & (alignment - 1);
            return Some(Field { shape, size, gap });
        }
    }

    fn control(&mut self, stack: &Stack, letter: u8) {
        match letter {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = letter == b'>',
            b'!' => match self.number(stack).unwrap_or(NATIVE_ALIGNMENT) {
                alignment if alignment.is_power_of_two() => self.max_alignment = alignment,
                alignment => stack.fail(format_args!("alignment {alignment} is not a power of 2")),
            },
            _ => {
                let letter = char::from(letter);
                stack.bad_argument(1, format_args!("invalid format option '{letter}'"));
            }
        }
    }

    fn number(&mut self, stack: &Stack) -> Option<usize> {
        let len = self
            .rest
            .iter()
            .take_while(|byte| byte.is_ascii_digit())
            .count();
        let digits = self
            .rest
            .split_off(..len)
            .filter(|digits| !digits.is_empty())?;
        let number = str::from_utf8(digits)
            .ok()
            .and_then(|text| text.parse::<i32>().ok());
        Some(number.unwrap_or_else(|| stack.fail("integral size overflow")) as usize)
    }

    /// Turns little-endian bytes into the format's order, or back.
    fn order(&self, bytes: &mut [u8]) {
        if self.is_big_endian {
            bytes.reverse();
        }
    }
}

extern "C-unwind" fn pack(stack: &mut Stack) -> Results {
    let mut format = Format::new(stack.expect_bytes(1));
    let out = Output::new(stack);
    let mut argument = 1;
    while let Some(Field { shape, size, gap }) = format.next(stack, out.len()) {
        out.write_zeros(gap);
        argument += i32::from(shape != Shape::Padding);
        match shape {
            Shape::Padding => out.write_zeros(1),
            Shape::Signed | Shape::Unsigned | Shape::Float => {
                let number = stack.expect_number(argument);
                let bits = match (shape, size) {
                    (Shape::Float, 4) => (number as f32).to_bits().into(),
                    (Shape::Float, _) => number.to_bits(),
                    _ if number < 0.0 => (number as i64).cast_unsigned(),
                    _ => number as u64,
                };
                let mut bytes = [0; MAX_INTEGER_BYTES];
                bytes[..8].copy_from_slice(&bits.to_le_bytes());
                format.order(&mut bytes[..size]);
                out.write(&bytes[..size]);
            }
            Shape::Bytes | Shape::ZeroTerminated => {
                let bytes = stack.expect_bytes(argument);
                let bytes = if size == 0 {
                    Some(bytes)
                } else {
                    bytes.get(..size)
                };
                // Redis names the argument after the one at fault.
                out.write(
                    bytes.unwrap_or_else(|| stack.bad_argument(argument + 1, "string too short")),
                );
                out.write_zeros(usize::from(shape == Shape::ZeroTerminated));
            }
        }
    }
    out.push(stack);
    1
}

extern "C-unwind" fn unpack(stack: &mut Stack) -> Results {
    // A wrong argument is reported before a wrong offset.
    stack.hold::<2>();
    let mut offset = match stack.optional_integer(3).unwrap_or(1) {
        start @ 1.. => start as usize - 1,
        _ => stack.bad_argument(3, "offset must be 1 or greater"),
    };
    stack.set_top(2);
    let ([format, data], mut stack) = stack.hold();
    let mut format = Format::new(format);
    while let Some(Field {
        shape,
        mut size,
        gap,
    }) = format.next(&stack, offset)
    {
        stack.reserve(8);
        offset += gap;
        let too_short = |stack: &Stack| -> ! { stack.bad_argument(2, "data string too short") };
        let rest = data.get(offset..).unwrap_or_else(|| too_short(&stack));
        if shape == Shape::ZeroTerminated {
            let end = rest.iter().position(|&byte| byte == 0);
            size = end.unwrap_or_else(|| stack.fail("unfinished string in data")) + 1;
        } else if shape == Shape::Bytes && size == 0 {
            if stack.top() == 2 || !stack.is_numeric(-1) {
                stack.fail("format 'c0' needs a previous size");
            }
            size = usize::try_from(stack.number(-1) as i64).unwrap_or_else(|_| too_short(&stack));
            stack.pop(1);
        }
        let bytes = rest.get(..size).unwrap_or_else(|| too_short(&stack));
        offset += size;
        match shape {
            Shape::Padding => {}
            Shape::Bytes => stack.push_bytes(bytes),
            Shape::ZeroTerminated => stack.push_bytes(&bytes[..size - 1]),
            _ => stack.push_number(read_number(&format, shape, bytes)),
        }
    }
    stack.push_number(offset as f64 + 1.0);
    stack.top() - 2
}

fn read_number(format: &Format, shape: Shape, field: &[u8]) -> f64 {
    let size = field.len();
    let mut bytes = [0; MAX_INTEGER_BYTES];
    bytes[..size].copy_from_slice(field);
    format.order(&mut bytes[..size]);
    let bits = u64::from_le_bytes(std::array::from_fn(|index| bytes[index]));
    let spare_bits = 64 - size.clamp(1, 8) * 8;
    match (shape, size) {
        (Shape::Float, 4) => f32::from_bits(bits as u32).into(),
        (Shape::Float, _) => f64::from_bits(bits),
        (Shape::Signed, _) => ((bits << spare_bits).cast_signed() >> spare_bits) as f64,
        _ => bits as f64,
    }
}

extern "C-unwind" fn size(stack: &mut Stack) -> Results {
    let mut format = Format::new(stack.expect_bytes(1));
    let mut total = 0;
    while let Some(field) = format.next(stack, total) {
        match (field.shape, field.size) {
            (Shape::ZeroTerminated, _) => stack.bad_argument(1, "option 's' has no fixed size"),
            (Shape::Bytes, 0) => stack.bad_argument(1, "option 'c0' has no fixed size"),
            _ => total += field.gap + field.size,
        }
    }
    stack.push_number(total as f64);
    1
}
