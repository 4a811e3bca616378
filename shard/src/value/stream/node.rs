//! A run of neighbouring entries, packed as Redis packs them. So nodes fill, and approximate
//! trimming stops, where they do in Redis, and a node goes into a snapshot as it is.
//!
//! A node starts with the field names of its first entry: their number, the names, and a zero. Each
//! entry is then its flags; its ID less the node's base, in two parts; either its values alone, if
//! it has the node's field names, or a number of fields and each name and value; and last the number
//! of elements that all this took. A deleted entry is only flagged, until its whole node goes.

use std::borrow::Cow;

use super::StreamId;
use super::element::{Element, Elements, back_length};
use crate::settings::Dialect;
use crate::value::shareable::Shareable;

const DELETED: u8 = 1;
const SHARES_NAMES: u8 = 2;

/// A listpack's length in bytes and in elements, before the elements.
const HEADER_LEN: usize = 6;
const END: u8 = 0xff;

#[derive(Debug, Clone)]
pub struct Node {
    pub base: StreamId,
    /// The last ID appended, deleted or not.
    pub(super) last: StreamId,
    pub(super) live: usize,
    pub(super) deleted: usize,
    /// The listpack without its header, its two counts of entries and its end. Its elements may be
    /// of either dialect.
    bytes: Shareable<Vec<u8>>,
}

#[derive(Debug, Clone, Copy)]
pub struct StreamEntry<'a> {
    pub id: StreamId,
    pub field_count: usize,
    deleted: bool,
    /// Where its flags are in the node.
    at: usize,
    /// Empty unless it shares the node's names.
    shared_names: Elements<'a>,
    own: Elements<'a>,
}

impl<'a> StreamEntry<'a> {
    /// Each field's name and value.
    pub fn fields(mut self) -> impl Iterator<Item = [Element<'a>; 2]> {
        std::iter::from_fn(move || {
            Some([
                self.shared_names.next().or_else(|| self.own.next())?,
                self.own.next()?,
            ])
        })
    }
}

/// Yields a node's entries, deleted ones too, and stops before one that is malformed.
struct Scan<'a> {
    node: &'a Node,
    name_count: usize,
    names: Elements<'a>,
    rest: Elements<'a>,
}

impl<'a> Iterator for Scan<'a> {
    type Item = StreamEntry<'a>;

    fn next(&mut self) -> Option<StreamEntry<'a>> {
        let (mut rest, base) = (self.rest, self.node.base);
        let at = self.node.bytes.len() - rest.0.len();
        // Flags take one byte, so deleting can change them in place.
        let flags = *rest
            .0
            .first()
            .filter(|&&flags| flags <= DELETED | SHARES_NAMES)?;
        rest.next()?;
        let id = StreamId::new(
            base.ms.wrapping_add_signed(rest.integer()?),
            base.seq.wrapping_add_signed(rest.integer()?),
        );
        let (field_count, shared_names, own_count, head_count) = if flags & SHARES_NAMES != 0 {
            (self.name_count, self.names, self.name_count, 3)
        } else {
            let count = rest.length()?;
            (count, Elements(&[]), count.checked_mul(2)?, 4)
        };
        let own = rest.split_off(own_count)?;
        self.rest = (rest.length()? == head_count + own_count).then_some(rest)?;
        Some(StreamEntry {
            id,
            field_count,
            deleted: flags & DELETED != 0,
            at,
            shared_names,
            own,
        })
    }
}

impl Node {
    pub(super) const SHARING_BYTES: usize = size_of::<Self>() + Shareable::<Vec<u8>>::SHARING_BYTES;

    /// An empty node for entries like the one with these names and values.
    pub(super) fn new<'w>(base: StreamId, words: impl ExactSizeIterator<Item = &'w [u8]>) -> Self {
        let mut bytes = Vec::new();
        Element::Integer(words.len() as i64 / 2).write(&mut bytes);
        words
            .step_by(2)
            .for_each(|name| Element::of(name).write(&mut bytes));
        Element::Integer(0).write(&mut bytes);
        Self {
            base,
            last: base,
            live: 0,
            deleted: 0,
            bytes: bytes.into(),
        }
    }

    /// Takes over a saved listpack whose header and end are sound, if all that it claims is true.
    pub fn from_listpack(base: StreamId, mut bytes: Vec<u8>) -> Option<Self> {
        bytes.pop();
        let mut rest = Elements(bytes.get(HEADER_LEN..)?);
        let (live, deleted) = (rest.length()?, rest.length()?);
        bytes.drain(..bytes.len() - rest.0.len());
        bytes.shrink_to_fit();
        let node = Self {
            base,
            last: base,
            live,
            deleted,
            bytes: bytes.into(),
        };
        let (mut scan, mut counts, mut last, mut last_live) = (node.scan()?, [0, 0], base, None);
        for entry in &mut scan {
            // XSETID can let an entry follow a deleted one with a higher ID.
            if entry.id < base || Some(entry.id) <= last_live || entry.field_count == 0 {
                return None;
            }
            counts[usize::from(entry.deleted)] += 1;
            last = entry.id;
            if !entry.deleted {
                last_live = Some(entry.id);
            }
        }
        let sound = scan.rest.0.is_empty() && counts == [live, deleted];
        sound.then_some(Self { last, ..node })
    }

    /// The listpack, in parts that follow one another. The long ones are not copied.
    pub fn listpack(&self, dialect: Dialect) -> Vec<Cow<'_, [u8]>> {
        let mut parts = vec![Cow::default()];
        let (mut run, mut rest, mut element_count) = (&self.bytes[..], Elements(&self.bytes), 2);
        while let (at, Some(element)) = (run.len() - rest.0.len(), rest.next()) {
            element_count += 1;
            if let Some(len) = element.disputed_len() {
                parts.extend([run[..at + len].into(), back_length(len, dialect).collect()]);
                run = rest.0;
            }
        }
        parts.extend([run, &[END]].map(Cow::from));
        let body_len: usize = parts.iter().map(|part| part.len()).sum();
        let mut head = vec![0; 4];
        head.extend(
            u16::try_from(element_count)
                .unwrap_or(u16::MAX)
                .to_le_bytes(),
        );
        for count in [self.live, self.deleted] {
            Element::Integer(count as i64).write(&mut head);
        }
        let size = (head.len() + body_len) as u32;
        head[..4].copy_from_slice(&size.to_le_bytes());
        parts[0] = head.into();
        parts
    }

    /// Whether the dialects write its listpack differently.
    pub fn is_disputed(&self) -> bool {
        Elements(&self.bytes).any(|element| element.disputed_len().is_some())
    }

    pub(super) fn listpack_len(&self) -> usize {
        let count_len = |count: usize| match count {
            ..128 => 2,
            128..4096 => 3,
            4096..0x8000 => 4,
            0x8000..0x80_0000 => 5,
            _ => 6,
        };
        HEADER_LEN + count_len(self.live) + count_len(self.deleted) + self.bytes.len() + 1
    }

    pub(super) fn heap_bytes(&self) -> usize {
        crate::value::block_bytes(self.bytes.capacity())
    }

    pub(super) fn shrink(&mut self) {
        // The node may be one huge entry, which is not worth copying for this.
        if !self.bytes.has_other_owner() {
            self.bytes.to_mut().shrink_to_fit();
        }
    }

    pub(super) fn share(&mut self) -> Self {
        let bytes = self.bytes.share();
        Self { bytes, ..*self }
    }

    fn scan(&self) -> Option<Scan<'_>> {
        let mut rest = Elements(&self.bytes);
        let name_count = rest.length()?;
        let names = rest.split_off(name_count)?;
        (rest.integer()? == 0).then_some(Scan {
            node: self,
            name_count,
            names,
            rest,
        })
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = StreamEntry<'_>> {
        self.scan()
            .into_iter()
            .flatten()
            .filter(|entry| !entry.deleted)
    }

    /// `words` are names and values in turn, and hold `text_len` bytes.
    pub(super) fn push<'w>(
        &mut self,
        id: StreamId,
        words: impl ExactSizeIterator<Item = &'w [u8]> + Clone,
        text_len: usize,
    ) {
        let names = words.clone().step_by(2);
        let shares_names = self.scan().is_some_and(|scan| {
            scan.name_count == names.len()
                && scan
                    .names
                    .zip(names)
                    .all(|(shared, name)| shared == Element::of(name))
        });
        let (out, field_count) = (self.bytes.to_mut(), words.len() as i64 / 2);
        // Reserving for the worst case keeps a large entry from doubling its node.
        out.reserve(text_len + 10 * words.len() + 40);
        Element::Integer(if shares_names { SHARES_NAMES.into() } else { 0 }).write(out);
        Element::Integer(id.ms.wrapping_sub(self.base.ms).cast_signed()).write(out);
        Element::Integer(id.seq.wrapping_sub(self.base.seq).cast_signed()).write(out);
        if shares_names {
            words
                .skip(1)
                .step_by(2)
                .for_each(|value| Element::of(value).write(out));
            Element::Integer(3 + field_count).write(out);
        } else {
            Element::Integer(field_count).write(out);
            words.for_each(|word| Element::of(word).write(out));
            Element::Integer(4 + 2 * field_count).write(out);
        }
        self.live += 1;
        self.last = id;
    }

    /// Deletes the entries from `first` on for as long as `doomed` says so, and returns how many.
    pub(super) fn delete_while(
        &mut self,
        first: StreamId,
        mut doomed: impl FnMut(StreamId) -> bool,
    ) -> usize {
        let entries = self.entries().skip_while(|entry| entry.id < first);
        let places: Vec<_> = entries
            .take_while(|entry| doomed(entry.id))
            .map(|entry| entry.at)
            .collect();
        self.delete_at(&places)
    }

    /// Like [`Self::delete_while`], but asks about every entry.
    pub(super) fn delete_where(&mut self, mut doomed: impl FnMut(StreamId) -> bool) -> usize {
        let entries = self.entries().filter(|entry| doomed(entry.id));
        self.delete_at(&entries.map(|entry| entry.at).collect::<Vec<_>>())
    }

    fn delete_at(&mut self, places: &[usize]) -> usize {
        for &at in places {
            self.bytes.to_mut()[at] |= DELETED;
        }
        self.live -= places.len();
        self.deleted += places.len();
        places.len()
    }
}
