//! Strings as arrays of integers of any width.

use keyloom_protocol::parse_integer;

use super::bitmaps::{bit_offset, edit_bits};
use super::prelude::*;

pub fn commands() -> Vec<Command> {
    vec![
        on_key("bitfield", -2, GROW, bitfield)
            .access(KeyAccess::ByArguments(access))
            .syntax(
                "key [GET type offset:int|[OVERFLOW (WRAP|SAT|FAIL)] (SET type offset:int \
                 value:int|INCRBY type offset:int increment:int)]...",
            )
            .about("Reads, sets and increments integers within a string."),
        on_key("bitfield_ro", -2, READ | FAST, bitfield_ro)
            .syntax("key [GET type offset:int]...")
            .about("Reads integers within a string."),
    ]
}

fn access(words: keyloom_protocol::Words) -> KeyAccess {
    match mentions(words, 2, "set") || mentions(words, 2, "incrby") {
        true => KeyAccess::ReadWrite,
        false => KeyAccess::Read,
    }
}

/// An integer's type and place. Values are `i128`, in which no sum of two can overflow.
#[derive(Clone, Copy)]
struct Field {
    signed: bool,
    bits: usize,
    offset: usize,
}

impl Field {
    fn parse(args: &mut Args, view: &View) -> Result<Self> {
        let (letter, digits) = args.bytes()?.split_first().ok_or(Error::BitfieldType)?;
        let (signed, bits) = match (letter, parse_integer(digits)) {
            (b'i', Some(bits @ 1..=64)) => (true, bits),
            (b'u', Some(bits @ 1..=63)) => (false, bits),
            _ => return Err(Error::BitfieldType),
        };
        let offset = match args.bytes()? {
            [b'#', index @ ..] => parse_integer(index).and_then(|index| index.checked_mul(bits)),
            offset => parse_integer(offset),
        };
        Ok(Self {
            signed,
            bits: bits as usize,
            offset: bit_offset(offset, view)?,
        })
    }

    fn end(self) -> usize {
        self.offset + self.bits
    }

    fn bytes(self) -> std::ops::Range<usize> {
        self.offset / 8..self.end().div_ceil(8)
    }

    /// The bits of its last byte that follow it.
    fn slack(self) -> usize {
        self.end().next_multiple_of(8) - self.end()
    }

    fn min(self) -> i128 {
        if self.signed {
            -1 << (self.bits - 1)
        } else {
            0
        }
    }

    fn mask(self) -> i128 {
        (1 << self.bits) - 1
    }

    fn wrap(self, value: i128) -> i128 {
        ((value - self.min()) & self.mask()) + self.min()
    }

    fn fit(self, value: i128, overflow: Overflow) -> Option<i128> {
        let clamped = value.clamp(self.min(), self.min() + self.mask());
        match overflow {
            Overflow::Wrap => Some(self.wrap(value)),
            Overflow::Saturate => Some(clamped),
            Overflow::Fail => (clamped == value).then_some(value),
        }
    }

    fn read(self, string: &[u8]) -> i128 {
        let bytes = self.bytes().map(|at| string.get(at).copied().unwrap_or(0));
        self.wrap(bytes.fold(0, |window, byte| window << 8 | i128::from(byte)) >> self.slack())
    }

    fn replace(self, string: &mut [u8], old: i128, new: i128) {
        let flips = ((old ^ new) & self.mask()) << self.slack();
        for (byte, flips) in string[self.bytes()]
            .iter_mut()
            .rev()
            .zip(flips.to_le_bytes())
        {
            *byte ^= flips;
        }
    }
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Increment(i64, Overflow),
}

fn parse_steps(mut args: Args, view: &View) -> Result<Vec<(Field, Action)>> {
    let (mut steps, mut overflow) = (Vec::new(), Overflow::Wrap);
    while let Some(keyword) = args.keyword() {
        match (&*keyword, args.len()) {
            (b"GET", 2..) => steps.push((Field::parse(&mut args, view)?, Action::Get)),
            (b"SET", 3..) => steps.push((
                Field::parse(&mut args, view)?,
                Action::Set(args.integer()?, overflow),
            )),
            (b"INCRBY", 3..) => steps.push((
                Field::parse(&mut args, view)?,
                Action::Increment(args.integer()?, overflow),
            )),
            (b"OVERFLOW", 1..) => {
                overflow = match args.keyword().as_deref() {
                    Some(b"WRAP") => Overflow::Wrap,
                    Some(b"SAT") => Overflow::Saturate,
                    Some(b"FAIL") => Overflow::Fail,
                    _ => return Err(Error::OverflowType),
                }
            }
            _ => return Err(Error::Syntax),
        }
    }
    Ok(steps)
}

/// Where the furthest field to be written ends, if any is.
fn written_end(steps: &[(Field, Action)]) -> Option<usize> {
    let writes = steps
        .iter()
        .filter(|(_, action)| !matches!(action, Action::Get));
    writes.map(|(field, _)| field.end()).max()
}

fn read_fields(
    view: &mut View,
    key: &[u8],
    steps: &[(Field, Action)],
    reply: &mut Reply,
) -> Result {
    let string = view.string(key)?.unwrap_or_default();
    reply.array(steps.len());
    for (field, _) in steps {
        reply.integer(field.read(string) as i64);
    }
    Ok(())
}

fn bitfield_ro(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, steps) = (args.bytes()?, parse_steps(args, view)?);
    match written_end(&steps) {
        Some(_) => Err(Error::BitfieldReadOnly),
        None => read_fields(view, key, &steps, reply),
    }
}

fn bitfield(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, steps) = (args.bytes()?, parse_steps(args, view)?);
    let Some(end) = written_end(&steps) else {
        return read_fields(view, key, &steps, reply);
    };
    reply.array(steps.len());
    edit_bits(view, key, end, |string| run_steps(string, steps, reply))
}

/// Returns whether any field changed.
fn run_steps(string: &mut [u8], steps: Vec<(Field, Action)>, reply: &mut Reply) -> bool {
    let mut changed = false;
    for (field, action) in steps {
        let old = field.read(string);
        let new = match action {
            Action::Get => Some(old),
            Action::Set(value, overflow) if field.signed => field.fit(value.into(), overflow),
            // To an unsigned field, Redis takes a negative number for a very large one.
            Action::Set(value, overflow) => field.fit(value.cast_unsigned().into(), overflow),
            Action::Increment(step, overflow) => field.fit(old + i128::from(step), overflow),
        };
        let Some(new) = new else {
            reply.null();
            continue;
        };
        if new != old {
            field.replace(string, old, new);
            changed = true;
        }
        reply.integer(if matches!(action, Action::Set(..)) {
            old
        } else {
            new
        } as i64);
    }
    changed
}
