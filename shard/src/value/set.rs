//! Sets. A small set of integers is sorted and packed at the least width that holds them all; any
//! other small set is packed in the order added; a large one is a dictionary.

use either::Either;
use keyloom_protocol::parse_integer;

use super::Contents;
use super::dictionary::Dictionary;
use super::element::{Compact, Element, integer, same};
use super::packed::{Packed, Place};
use crate::Encodings;

#[derive(Debug, Clone)]
pub enum Set {
    /// Integers if the items have a fixed width.
    Packed(Packed),
    Table(Box<Dictionary>),
}

impl Default for Set {
    fn default() -> Self {
        Set::Packed(Packed::default())
    }
}

impl Set {
    pub fn from_members(
        members: impl IntoIterator<Item = impl AsRef<[u8]>>,
        encodings: &Encodings,
    ) -> Self {
        let mut set = Self::default();
        for member in members {
            set.insert(member.as_ref(), encodings);
        }
        set
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Set::Packed(packed) => packed.len(),
            Set::Table(table) => table.len(),
        }
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        match self {
            Set::Packed(packed) => find(packed, member).is_some(),
            Set::Table(table) => table.get(member).is_some(),
        }
    }

    /// Says that `count` members, starting with `first`, are about to be added. A new set takes
    /// its form from that, and too many are not packed first.
    #[inline]
    pub fn prepare_for(&mut self, first: &[u8], count: usize, encodings: &Encodings) {
        let Set::Packed(packed) = self else { return };
        if packed.is_empty()
            && (count > encodings.set_max_intset_entries || parse_integer(first).is_none())
        {
            *packed = Packed::with_width(0);
        }
        let most = if takes_integers(packed) {
            encodings.set_max_intset_entries
        } else {
            encodings.set_max_entries
        };
        if count > most {
            self.table(encodings);
        }
    }

    /// Returns whether the member is new.
    pub fn insert(&mut self, member: &[u8], encodings: &Encodings) -> bool {
        if let Set::Packed(packed) = self {
            let of_integers = takes_integers(packed);
            if let Some(number) = parse_integer(member).filter(|_| of_integers) {
                let added = insert_integer(packed, number);
                self.prepare_for(member, self.len(), encodings);
                return added;
            }
            if find(packed, member).is_some() {
                return false;
            }
            let is_short = |member: &[u8]| member.len() <= encodings.set_max_value;
            let outgrows = !is_short(member)
                || (of_integers && !members(packed).all(|member| is_short(&member)));
            if packed.len() < encodings.set_max_entries && packed.has_room(member.len(), outgrows) {
                if packed.width() > 0 {
                    let texts: Vec<_> = members(packed).collect();
                    *packed = texts.iter().map(|text| Compact::new(text)).collect();
                }
                packed.push(&[&Compact::new(member)]);
                packed.note_outgrown(outgrows);
                return true;
            }
        }
        self.table(encodings).insert(member, &[])
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match self {
            Set::Packed(packed) => {
                let place = find(packed, member);
                place.map(|place| packed.splice(place, 1, &[])).is_some()
            }
            Set::Table(table) => table.remove(member),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Element<'_>> + Clone {
        match self {
            Set::Packed(packed) => Either::Left(members(packed)),
            Set::Table(table) => Either::Right(table.iter().map(name)),
        }
    }

    /// Visits about `count` members from `cursor` on, or all of a packed set. Returns the next
    /// cursor, or 0 at the end.
    pub fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(Element<'a>),
    ) -> u64 {
        if let Set::Table(table) = self {
            return table.scan(cursor, count, |member| visit(name(member)));
        }
        self.iter().for_each(visit);
        0
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Element<'_>> {
        match self {
            Set::Packed(packed) => rng.choice(packed.iter()).map(|item| member(packed, item)),
            Set::Table(table) => table.random(rng).map(name),
        }
    }

    #[inline]
    fn table(&mut self, encodings: &Encodings) -> &mut Dictionary {
        if let Set::Packed(packed) = self {
            let mut table = Box::new(Dictionary::new(encodings.hash_seed));
            for member in members(packed) {
                table.insert(&member, &[]);
            }
            *self = Set::Table(table);
        }
        match self {
            Set::Table(table) => table,
            Set::Packed(_) => unreachable!("converted above"),
        }
    }
}

/// True of a set of integers, and of a new set whose form is still open.
#[inline]
fn takes_integers(packed: &Packed) -> bool {
    packed.width() > 0 || packed.heap_bytes() == 0
}

#[inline]
fn name<'a>((name, _): (&'a [u8], &'a [u8])) -> Element<'a> {
    Element::Bytes(name)
}

#[inline]
fn member<'a>(packed: &Packed, item: &'a [u8]) -> Element<'a> {
    if packed.width() > 0 {
        Element::of_integer(integer(item))
    } else {
        Element::expand(item)
    }
}

fn members(packed: &Packed) -> impl Iterator<Item = Element<'_>> + Clone {
    packed.iter().map(|item| member(packed, item))
}

#[inline]
fn find(packed: &Packed, member: &[u8]) -> Option<Place> {
    if packed.width() > 0 {
        let index = search(packed, parse_integer(member)?).ok()?;
        return Some(packed.place_of(index));
    }
    let (member, mut items) = (Compact::new(member), packed.iter());
    loop {
        let place = items.place();
        if same(items.next()?, &member) {
            return Some(place);
        }
    }
}

/// The number's index, or the index that it would have.
#[inline]
fn search(integers: &Packed, number: i64) -> Result<usize, usize> {
    let at = |index| integers.get(index).map(integer);
    let (mut low, mut high) = (0, integers.len());
    while low < high {
        let middle = low.midpoint(high);
        if at(middle) < Some(number) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    if at(low) == Some(number) {
        Ok(low)
    } else {
        Err(low)
    }
}

fn insert_integer(integers: &mut Packed, number: i64) -> bool {
    let Err(index) = search(integers, number) else {
        return false;
    };
    let magnitude_bits = 64 - (number ^ number >> 63).leading_zeros() as usize;
    let width = integers.width().max(magnitude_bits / 8 + 1);
    if width > integers.width() {
        let widen = |item| integer(item).to_le_bytes();
        let old: Vec<_> = integers.iter().map(widen).collect();
        *integers = Packed::with_width(width as u8);
        integers.push(&old.iter().map(|item| &item[..width]).collect::<Vec<_>>());
    }
    integers.insert(index, &[&number.to_le_bytes()[..width]]);
    true
}

impl Contents for Set {
    #[inline]
    fn heap_bytes(&self) -> usize {
        match self {
            Set::Packed(packed) => packed.heap_bytes(),
            Set::Table(table) => table.heap_bytes(),
        }
    }

    fn allocations(&self) -> usize {
        match self {
            Set::Packed(_) => 1,
            Set::Table(table) => table.len(),
        }
    }

    #[inline]
    fn is_spent(&self) -> bool {
        self.len() == 0
    }

    fn encoding(&self) -> &'static str {
        match self {
            Set::Packed(packed) if packed.width() > 0 => "intset",
            Set::Packed(packed) if !packed.is_outgrown() => "listpack",
            _ => "hashtable",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_stay_sorted_as_they_widen() {
        let edges = (1..8).flat_map(|bytes| {
            let limit = 1i64 << (8 * bytes - 1);
            [limit - 1, -limit, limit, -limit - 1]
        });
        let mut numbers: Vec<_> = edges.chain([0, i64::MAX, i64::MIN]).collect();
        let set = Set::from_members(numbers.iter().map(i64::to_string), &Encodings::default());
        numbers.sort();
        assert_eq!(set.encoding(), "intset");
        let stored = set.iter().filter_map(|member| parse_integer(&member));
        assert!(stored.eq(numbers));
    }
}
