//! A hash whose fields have deadlines. Redis and Valkey each have layouts of their own for it.
//!
//! ```text
//! Valkey's 22: count | (field, value, deadline (8) or -1)…
//! Redis's 22:  count | (deadline or 0, field, value)…
//! Redis's 23:  a listpack of (field, value, deadline or 0)…
//! Redis's 24:  earliest (8) | count | (deadline - earliest + 1 or 0, field, value)…
//! Redis's 25:  earliest (8) | a listpack as in 23
//! ```

use std::ops::Range;

use super::{Decoded, Dialect, Fault, Output, Source, Version, listpack, tag};
use crate::value::Hash;
use crate::value::stream::Element;
use crate::{Encodings, UnixMillis};

const VALKEY_NO_DEADLINE: UnixMillis = -1;
/// Redis keeps 48 bits of a deadline, which last until the year 10889, and takes 0 for none.
const REDIS_LATEST: UnixMillis = (1 << 48) - 1;
const TIME_BYTES: u64 = 8;
const BAD_DEADLINE: Fault = Fault::Corrupt("a field's deadline is out of range");

#[derive(Clone, Copy)]
pub enum Layout {
    Valkey,
    Absolute,
    Relative,
    Listpack { has_earliest: bool },
}

impl Layout {
    /// `None` if the tag is of some other type.
    pub fn of(tag: u8, version: Version) -> Option<Self> {
        if version.is_valkey() {
            return (tag == tag::VALKEY_TIMED_HASH).then_some(Self::Valkey);
        }
        let layout = match tag {
            tag::OLD_TIMED_HASH => Self::Absolute,
            tag::TIMED_HASH => Self::Relative,
            tag::OLD_TIMED_HASH_LISTPACK | tag::TIMED_HASH_LISTPACK => Self::Listpack {
                has_earliest: tag == tag::TIMED_HASH_LISTPACK,
            },
            _ => return None,
        };
        (version >= Version::REDIS_7_4).then_some(layout)
    }

    fn earliest<'a>(self, input: &mut impl Source<'a>) -> Decoded<UnixMillis> {
        match self {
            Self::Relative | Self::Listpack { has_earliest: true } => input.signed(8),
            _ => Ok(1),
        }
    }
}

/// The tag that is written, and the oldest version that has it.
pub fn layout(dialect: Dialect) -> (u8, Version) {
    match dialect {
        Dialect::Redis | Dialect::Redis7 => (tag::TIMED_HASH, Version::REDIS_7_4),
        Dialect::Valkey => (tag::VALKEY_TIMED_HASH, Version::VALKEY_9),
    }
}

/// There are `len` fields, and none has a deadline before `earliest`.
pub fn write<S: AsRef<[u8]>>(
    out: &mut impl Output,
    (len, earliest): (usize, UnixMillis),
    fields: impl Iterator<Item = ((S, S), Option<UnixMillis>)>,
    dialect: Dialect,
) {
    let for_redis = |deadline: UnixMillis| deadline.clamp(1, REDIS_LATEST);
    if dialect != Dialect::Valkey {
        out.put(&for_redis(earliest).to_le_bytes());
    }
    out.length(len as u64);
    for ((field, value), deadline) in fields {
        if dialect != Dialect::Valkey {
            out.length(deadline.map_or(0, |time| for_redis(time) - for_redis(earliest) + 1) as u64);
        }
        out.string(field.as_ref());
        out.string(value.as_ref());
        if dialect == Dialect::Valkey {
            out.put(&deadline.unwrap_or(VALKEY_NO_DEADLINE).to_le_bytes());
        }
    }
}

pub fn read<'a>(
    input: &mut impl Source<'a>,
    layout: Layout,
    encodings: &Encodings,
) -> Decoded<Hash> {
    let (mut hash, mut unset) = (Hash::default(), Unset::default());
    let mut add = |field: &[u8], value: &[u8], deadline: Option<UnixMillis>| {
        if !hash.insert(field, value, encodings) {
            return Err(Fault::Corrupt("an element occurs twice"));
        }
        match deadline {
            Some(..0) => return Err(BAD_DEADLINE),
            Some(deadline) => unset.push(field, deadline),
            None => {}
        }
        if unset.is_full() {
            unset.apply(&mut hash, encodings);
        }
        Ok(())
    };
    let earliest = layout.earliest(input)?;
    if let Layout::Listpack { .. } = layout {
        let blob = input.string()?;
        let elements = listpack::read(&blob)?;
        let (items, []) = elements.as_chunks() else {
            return Err(Fault::Corrupt("an element lacks its partner"));
        };
        let [mut field_digits, mut value_digits] = [itoa::Buffer::new(); 2];
        for &[field, value, deadline] in items {
            let Element::Integer(deadline) = deadline else {
                return Err(BAD_DEADLINE);
            };
            let (field, value) = (field.text(&mut field_digits), value.text(&mut value_digits));
            add(field, value, Some(deadline).filter(|&time| time != 0))?;
        }
        unset.apply(&mut hash, encodings);
        return Ok(hash);
    }
    for _ in 0..input.length()? {
        if let Layout::Valkey = layout {
            let (field, value, deadline) = (input.string()?, input.string()?, input.signed(8)?);
            add(
                &field,
                &value,
                Some(deadline).filter(|&time| time != VALKEY_NO_DEADLINE),
            )?;
        } else {
            let offset = input.length()?.checked_sub(1);
            let deadline = offset.map(|ms| earliest.checked_add_unsigned(ms).ok_or(BAD_DEADLINE));
            add(&input.string()?, &input.string()?, deadline.transpose()?)?;
        }
    }
    unset.apply(&mut hash, encodings);
    Ok(hash)
}

/// Deadlines that have been read. Setting many in their order keeps the schedule's path in the cache.
#[derive(Default)]
struct Unset {
    names: Vec<u8>,
    deadlines: Vec<(UnixMillis, Range<usize>)>,
}

impl Unset {
    const MAX_BYTES: usize = 4 << 20;

    fn push(&mut self, field: &[u8], deadline: UnixMillis) {
        let start = self.names.len();
        self.names.extend_from_slice(field);
        self.deadlines.push((deadline, start..self.names.len()));
    }

    fn is_full(&self) -> bool {
        self.names.len() + size_of_val(&self.deadlines[..]) >= Self::MAX_BYTES
    }

    fn apply(&mut self, hash: &mut Hash, encodings: &Encodings) {
        let name = |place: &Range<usize>| &self.names[place.clone()];
        (self.deadlines).sort_unstable_by_key(|(deadline, place)| (*deadline, name(place)));
        for (deadline, place) in self.deadlines.drain(..) {
            hash.set_deadline(name(&place), deadline, encodings);
        }
        self.names.clear();
    }
}

/// Returns the length of the longest string.
pub fn skip<'a>(input: &mut impl Source<'a>, layout: Layout) -> Decoded<u64> {
    layout.earliest(input)?;
    if let Layout::Listpack { .. } = layout {
        return input.skip_string();
    }
    let (mut longest, is_valkey) = (0, matches!(layout, Layout::Valkey));
    for _ in 0..input.length()? {
        if !is_valkey {
            input.length()?;
        }
        longest = longest.max(input.skip_string()?).max(input.skip_string()?);
        if is_valkey {
            input.skip(TIME_BYTES)?;
        }
    }
    Ok(longest)
}
