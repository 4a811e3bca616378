//! Hashes: fields and values in turn while small, in the order added; a dictionary when large.

use either::Either;

use super::Contents;
use super::dictionary::Dictionary;
use super::element::{Compact, Element, same};
use super::packed::{Items, Packed, Place};
use crate::Encodings;

#[derive(Debug, Clone)]
pub enum Hash {
    Packed(Packed),
    Table(Box<Dictionary>),
}

/// A field and its value.
pub type Pair<'a> = (Element<'a>, Element<'a>);

impl Default for Hash {
    fn default() -> Self {
        Hash::Packed(Packed::default())
    }
}

impl Hash {
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Hash::Packed(packed) => packed.len() / 2,
            Hash::Table(table) => table.len(),
        }
    }

    #[inline]
    pub fn get(&self, field: &[u8]) -> Option<Element<'_>> {
        match self {
            Hash::Packed(packed) => find(packed, &Compact::new(field))?
                .1
                .next()
                .map(Element::expand),
            Hash::Table(table) => table.get(field).map(Element::Bytes),
        }
    }

    /// Says that `count` fields are about to be set, so that too many are not packed first.
    #[inline]
    pub fn prepare_for(&mut self, count: usize, encodings: &Encodings) {
        if count > encodings.hash_max_entries {
            self.table(encodings);
        }
    }

    /// Returns whether the field is new.
    pub fn insert(&mut self, field: &[u8], value: &[u8], encodings: &Encodings) -> bool {
        let outgrows = field.len().max(value.len()) > encodings.hash_max_value;
        let packed = match self {
            Hash::Packed(packed) if packed.has_room(field.len() + value.len(), outgrows) => packed,
            _ => return self.table(encodings).insert(field, value),
        };
        let (field, value) = (Compact::new(field), Compact::new(value));
        let old_value = find(packed, &field).map(|(_, rest)| rest.place());
        match old_value {
            Some(place) => packed.splice(place, 1, &[&value]),
            None => packed.push(&[&field, &value]),
        }
        packed.note_outgrown(outgrows);
        self.prepare_for(self.len(), encodings);
        old_value.is_none()
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        match self {
            Hash::Packed(packed) => {
                let place = find(packed, &Compact::new(field)).map(|(place, _)| place);
                place.map(|place| packed.splice(place, 2, &[])).is_some()
            }
            Hash::Table(table) => table.remove(field),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Pair<'_>> + Clone {
        match self {
            Hash::Packed(packed) => Either::Left(packed.pairs().map(expanded)),
            Hash::Table(table) => Either::Right(table.iter().map(borrowed)),
        }
    }

    /// Visits about `count` fields from `cursor` on, or all of a packed hash. Returns the next
    /// cursor, or 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Pair<'a>)) -> u64 {
        if let Hash::Table(table) = self {
            return table.scan(cursor, count, |pair| visit(borrowed(pair)));
        }
        self.iter().for_each(visit);
        0
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Pair<'_>> {
        match self {
            Hash::Packed(packed) => rng.choice(packed.pairs()).map(expanded),
            Hash::Table(table) => table.random(rng).map(borrowed),
        }
    }

    #[inline]
    fn table(&mut self, encodings: &Encodings) -> &mut Dictionary {
        if let Hash::Packed(_) = self {
            let mut table = Box::new(Dictionary::new(encodings.hash_seed));
            for (field, value) in self.iter() {
                table.insert(&field, &value);
            }
            *self = Hash::Table(table);
        }
        match self {
            Hash::Table(table) => table,
            Hash::Packed(_) => unreachable!("converted above"),
        }
    }
}

/// The field's place, and the items from its value on.
#[inline]
fn find<'a>(packed: &'a Packed, field: &[u8]) -> Option<(Place, Items<'a>)> {
    let mut items = packed.iter();
    loop {
        let place = items.place();
        if same(items.next()?, field) {
            return Some((place, items));
        }
        items.next();
    }
}

#[inline]
fn expanded<'a>((field, value): (&'a [u8], &'a [u8])) -> Pair<'a> {
    (Element::expand(field), Element::expand(value))
}

#[inline]
fn borrowed<'a>((field, value): (&'a [u8], &'a [u8])) -> Pair<'a> {
    (Element::Bytes(field), Element::Bytes(value))
}

impl Contents for Hash {
    #[inline]
    fn heap_bytes(&self) -> usize {
        match self {
            Hash::Packed(packed) => packed.heap_bytes(),
            Hash::Table(table) => table.heap_bytes(),
        }
    }

    fn allocations(&self) -> usize {
        match self {
            Hash::Packed(_) => 1,
            Hash::Table(table) => table.len(),
        }
    }

    #[inline]
    fn is_spent(&self) -> bool {
        self.len() == 0
    }

    fn encoding(&self) -> &'static str {
        match self {
            Hash::Packed(packed) if !packed.is_outgrown() => "listpack",
            _ => "hashtable",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_long_values_stay_packed_under_the_name_of_a_table() {
        let (mut hash, encodings) = (Hash::default(), &Encodings::default());
        hash.insert(b"short", b"value", encodings);
        assert_eq!(hash.encoding(), "listpack");
        for count in 1..=40_u8 {
            assert!(hash.insert(&[count], &[count; 65], encodings));
            assert_eq!(hash.encoding(), "hashtable");
            assert_eq!(matches!(hash, Hash::Packed(_)), count < 32);
            assert!((1..=count).all(|field| *hash.get(&[field]).unwrap() == [field; 65]));
        }
        let mut hash = Hash::default();
        hash.insert(b"long", &[0; 5000], encodings);
        assert!(matches!(hash, Hash::Table(_)));
    }
}
