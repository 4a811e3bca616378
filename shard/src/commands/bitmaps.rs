//! Strings as arrays of bits. Bit 0 is the highest bit of the first byte.

use std::ops::Range;

use keyloom_protocol::parse_integer;

use super::prelude::*;
use super::strings::{make_room, offset_of};
use crate::keyspace::Event;

pub fn commands() -> Vec<Command> {
    vec![
        on_key("getbit", 3, READ | FAST, getbit)
            .syntax("key offset:int")
            .about("Returns one bit of a string."),
        on_key("setbit", 4, GROW, setbit)
            .access(KeyAccess::ReadWrite)
            .syntax("key offset:int bit:int")
            .about("Sets one bit of a string and returns the old one."),
        on_key("bitcount", -2, READ, bitcount)
            .syntax("key [start:int [end:int [BYTE|BIT]]]")
            .about("Counts the set bits in a string."),
        on_key("bitpos", -3, READ, bitpos)
            .syntax("key bit:int [start:int [end:int [BYTE|BIT]]]")
            .about("Finds the first set or clear bit."),
        row("bitop", -4, GROW, Keys::range(2, -1), bitop)
            .access(KeyAccess::Store)
            .syntax("(AND|OR|XOR|NOT|DIFF|DIFF1|ANDOR|ONE) destination:key key...")
            .about("Combines strings bit by bit, and stores the result."),
    ]
}

/// Accepts the offset of a bit within the longest string allowed.
pub(super) fn bit_offset(number: Option<i64>, view: &View) -> Result<usize> {
    let offset = number.and_then(|number| usize::try_from(number).ok());
    offset
        .filter(|offset| offset / 8 < view.max_string_len())
        .ok_or(Error::BitOffset)
}

/// Pads a string with zeros to hold `bits` bits, and gives it to `edit`, which says whether it has
/// changed any.
pub(super) fn edit_bits(
    view: &mut View,
    key: &[u8],
    bits: usize,
    edit: impl FnOnce(&mut [u8]) -> bool,
) -> Result {
    let (len, room) = (bits.div_ceil(8), view.room);
    view.open(key)
        .edit_string(len, room)?
        .change_if("setbit", |string| {
            let grows = len > string.len();
            if string.is_empty() {
                // Zeroed memory comes untouched from the system, so a far offset does not stall the shard.
                *string = vec![0; len];
            } else if grows {
                make_room(string, len);
                string.resize(len, 0);
            }
            edit(string) || grows
        });
    Ok(())
}

fn mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

fn bit(string: &[u8], offset: usize) -> bool {
    string
        .get(offset / 8)
        .is_some_and(|byte| byte & mask(offset) != 0)
}

fn getbit(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, offset) = (args.bytes()?, bit_offset(args.integer().ok(), view)?);
    reply.flag(bit(view.string(key)?.unwrap_or_default(), offset));
    Ok(())
}

fn setbit(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, offset) = (args.bytes()?, bit_offset(args.integer().ok(), view)?);
    let new = args.integer_in(0..=1).map_err(|_| Error::BitValue)? == 1;
    edit_bits(view, key, offset + 1, |string| {
        let old = bit(string, offset);
        reply.flag(old);
        if old != new {
            string[offset / 8] ^= mask(offset);
        }
        old != new
    })
}

/// `[start [end [BYTE | BIT]]]`, where negative indexes count from the end.
struct Span {
    start: i64,
    end: Option<i64>,
    unit_bits: usize,
}

impl Span {
    fn parse(mut args: Args) -> Result<Self> {
        if args.len() > 3 {
            return Err(Error::Syntax);
        }
        let index = |word| parse_integer(word).ok_or(Error::NotInteger);
        let start = args.next().map_or(Ok(0), index)?;
        let end = args.next();
        let unit_bits = match args.keyword().as_deref() {
            None | Some(b"BYTE") => 8,
            Some(b"BIT") => 1,
            Some(_) => return Err(Error::Syntax),
        };
        Ok(Self {
            start,
            end: end.map(index).transpose()?,
            unit_bits,
        })
    }

    fn bits(&self, string: &[u8]) -> Range<usize> {
        let units = string.len() * 8 / self.unit_bits;
        let place = |index| offset_of(index, units);
        let end = units.min(place(self.end.unwrap_or(-1)) + 1);
        place(self.start).min(end) * self.unit_bits..end * self.unit_bits
    }
}

/// Splits a range of bits into those before its whole bytes, those bytes, and those after.
fn split_at_bytes(bits: Range<usize>) -> (Range<usize>, Range<usize>, Range<usize>) {
    let head_end = bits.start.next_multiple_of(8).min(bits.end);
    let tail_start = (bits.end / 8 * 8).max(head_end);
    (
        bits.start..head_end,
        head_end / 8..tail_start / 8,
        tail_start..bits.end,
    )
}

fn bitcount(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, span) = (args.bytes()?, Span::parse(args)?);
    let string = view.string(key)?.unwrap_or_default();
    let backwards = span.start < 0 && span.end.is_some_and(|end| end < span.start);
    let (head, bytes, tail) = split_at_bytes(if backwards { 0..0 } else { span.bits(string) });
    let (words, odd_bytes) = string[bytes].as_chunks::<8>();
    let ones = (words
        .iter()
        .map(|word| u64::from_ne_bytes(*word).count_ones()))
    .chain(odd_bytes.iter().map(|byte| byte.count_ones()))
    .chain(head.chain(tail).map(|offset| bit(string, offset).into()));
    reply.integer(ones.map(i64::from).sum());
    Ok(())
}

fn bitpos(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let key = args.bytes()?;
    let wanted = match args.integer()? {
        0 => false,
        1 => true,
        _ => return Err(Error::BitArgument),
    };
    let span = Span::parse(args)?;
    let found = match view.string(key)? {
        None => (!wanted).then_some(0),
        Some(string) => {
            let bits = span.bits(string);
            // With no end given, the string counts as followed by zeros.
            let beyond = (!wanted && span.end.is_none() && !bits.is_empty()).then_some(bits.end);
            find_bit(string, bits, wanted).or(beyond)
        }
    };
    reply.integer(found.map_or(-1, |offset| offset as i64));
    Ok(())
}

fn find_bit(string: &[u8], bits: Range<usize>, wanted: bool) -> Option<usize> {
    let (head, bytes, _) = split_at_bytes(bits.clone());
    let barren = [if wanted { 0 } else { 0xff }; 8];
    let words = string[bytes].as_chunks::<8>().0.iter();
    let resume = head.end + 64 * words.take_while(|&&word| word == barren).count();
    head.chain(resume..bits.end)
        .find(|&offset| bit(string, offset) == wanted)
}

fn bitop(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (operation, destination) = (args.keyword().ok_or(Error::Syntax)?, args.bytes()?);
    let lens = args
        .clone()
        .filter_map(|key| Some(view.peek(key)?.string().ok()?.len()));
    let longest = lens.max().unwrap_or(0);
    view.room.reserve(longest)?;
    let result = match &*operation {
        b"AND" => combine(view, args, |left, right| left & right)?,
        b"OR" => combine(view, args, |left, right| left | right)?,
        b"XOR" => combine(view, args, |left, right| left ^ right)?,
        name @ (b"DIFF" | b"DIFF1" | b"ANDOR") if args.len() < 2 => {
            return Err(Error::BitopNeedsTwo(name.into()));
        }
        b"DIFF" => against_others(view, args, |others, first| first & !others)?,
        b"DIFF1" => against_others(view, args, |others, first| others & !first)?,
        b"ANDOR" => against_others(view, args, |others, first| others & first)?,
        b"ONE" => set_in_just_one(view, args, longest)?,
        b"NOT" if args.len() > 1 => return Err(Error::BitopNotArity),
        b"NOT" => view
            .string(args.bytes()?)?
            .unwrap_or_default()
            .iter()
            .map(|byte| !byte)
            .collect(),
        _ => return Err(Error::Syntax),
    };
    reply.count(result.len());
    if result.is_empty() {
        view.open(destination).delete(Event::DEL);
    } else {
        view.store(destination, result, "set");
    }
    // Only Redis 8 has the others.
    if !matches!(&*operation, b"AND" | b"OR" | b"XOR" | b"NOT") {
        view.record_result(destination);
    }
    Ok(())
}

fn combine(view: &mut View, mut keys: Args, operate: impl Fn(u8, u8) -> u8) -> Result<Vec<u8>> {
    let mut result = view.string(keys.bytes()?)?.unwrap_or_default().to_vec();
    for key in keys {
        fold_in(&mut result, view.string(key)?.unwrap_or_default(), &operate);
    }
    Ok(result)
}

/// The shorter of the two counts as padded with zeros.
fn fold_in(result: &mut Vec<u8>, source: &[u8], operate: impl Fn(u8, u8) -> u8) {
    result.reserve_exact(source.len().saturating_sub(result.len()));
    result.resize(result.len().max(source.len()), 0);
    let (shared, padded) = result.split_at_mut(source.len());
    for (left, &right) in shared.iter_mut().zip(source) {
        *left = operate(*left, right);
    }
    for left in padded {
        *left = operate(*left, 0);
    }
}

/// Combines the OR of all strings but the first with the first.
fn against_others(
    view: &mut View,
    mut keys: Args,
    operate: impl Fn(u8, u8) -> u8,
) -> Result<Vec<u8>> {
    let first = keys.bytes()?;
    let mut result = combine(view, keys, |left, right| left | right)?;
    fold_in(
        &mut result,
        view.string(first)?.unwrap_or_default(),
        operate,
    );
    Ok(result)
}

fn set_in_just_one(view: &mut View, keys: Args, longest: usize) -> Result<Vec<u8>> {
    view.room.reserve(longest)?;
    let (mut once, mut ever) = (vec![0; longest], vec![0; longest]);
    for key in keys {
        let source = view.string(key)?.unwrap_or_default();
        for ((once, ever), &byte) in once.iter_mut().zip(&mut ever).zip(source) {
            *once = (*once & !byte) | (byte & !*ever);
            *ever |= byte;
        }
    }
    Ok(once)
}
