//! Hashes: fields and values in turn while small, in the order added; a dictionary when large.
//! While any field has a deadline, either form is wrapped together with the deadlines.

use either::Either;

use super::Contents;
use super::deadlines::Deadlines;
use super::dictionary::Dictionary;
use super::element::{Compact, Element, same};
use super::packed::{Items, Packed, Place};
use crate::{Encodings, UnixMillis};

#[derive(Debug, Clone)]
pub enum Hash {
    Packed(Packed),
    Boxed(Box<Body>),
}

/// These share a box because a third form of [`Hash`] would make every value larger.
#[derive(Debug, Clone)]
pub enum Body {
    Table(Dictionary),
    /// The inner hash is not timed, and there is at least one deadline.
    Timed(Hash, Deadlines),
}

const _: () = assert!(size_of::<Body>() == size_of::<Dictionary>());

/// A field and its value.
pub type Pair<'a> = (Element<'a>, Element<'a>);

impl Default for Hash {
    fn default() -> Self {
        Hash::Packed(Packed::default())
    }
}

/// No method shows a field that has lapsed.
impl Hash {
    #[inline]
    pub fn len(&self) -> usize {
        let stored = match self.stored() {
            Either::Left(packed) => packed.len() / 2,
            Either::Right(table) => table.len(),
        };
        stored - self.deadlines().map_or(0, Deadlines::lapsed)
    }

    #[inline]
    pub fn get(&self, field: &[u8]) -> Option<Element<'_>> {
        match self.stored() {
            _ if self.has_lapsed(field) => None,
            Either::Left(packed) => find(packed, &Compact::new(field))?
                .1
                .next()
                .map(Element::expand),
            Either::Right(table) => table.get(field).map(Element::Bytes),
        }
    }

    /// Says that `count` fields are about to be set, so that too many are not packed first.
    #[inline]
    pub fn prepare_for(&mut self, count: usize, encodings: &Encodings) {
        if count > encodings.hash_max_entries {
            self.table(encodings);
        }
    }

    /// Leaves the field without a deadline. Returns whether it is new.
    pub fn insert(&mut self, field: &[u8], value: &[u8], encodings: &Encodings) -> bool {
        let had_lapsed = self.remove_deadline(field) == Some(true);
        self.untimed().store(field, value, encodings) || had_lapsed
    }

    /// Like [`Self::insert`], but a field that exists keeps its deadline.
    pub fn update(&mut self, field: &[u8], value: &[u8], encodings: &Encodings) {
        if self.has_lapsed(field) {
            self.remove_deadline(field);
        }
        self.untimed().store(field, value, encodings);
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        let had_lapsed = self.remove_deadline(field) == Some(true);
        let was_stored = match self.untimed() {
            Hash::Packed(packed) => {
                let place = find(packed, &Compact::new(field)).map(|(place, _)| place);
                place.map(|place| packed.splice(place, 2, &[])).is_some()
            }
            Hash::Boxed(body) => body.table().remove(field),
        };
        was_stored && !had_lapsed
    }

    pub fn iter(&self) -> impl Iterator<Item = Pair<'_>> + Clone {
        let stored = self.stored().map_either(
            |packed| packed.pairs().map(expanded),
            |table| table.iter().map(borrowed),
        );
        let deadlines = self.deadlines();
        stored.filter(move |(field, _)| !deadlines.is_some_and(|all| all.has_lapsed(field)))
    }

    /// Visits about `count` fields from `cursor` on, or all of a packed hash. Returns the next
    /// cursor, or 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Pair<'a>)) -> u64 {
        if let Either::Right(table) = self.stored() {
            return table.scan(cursor, count, |pair| {
                if !self.has_lapsed(pair.0) {
                    visit(borrowed(pair));
                }
            });
        }
        self.iter().for_each(visit);
        0
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Pair<'_>> {
        let draw = || match self.stored() {
            _ if self.is_spent() => None,
            Either::Left(packed) => rng.choice(packed.pairs()).map(expanded),
            Either::Right(table) => table.random(rng).map(borrowed),
        };
        std::iter::from_fn(draw).find(|(field, _)| !self.has_lapsed(field))
    }

    #[inline]
    pub fn deadlines(&self) -> Option<&Deadlines> {
        match self {
            Hash::Boxed(body) => match &**body {
                Body::Timed(_, deadlines) => Some(deadlines),
                Body::Table(_) => None,
            },
            Hash::Packed(_) => None,
        }
    }

    /// Of a field that exists.
    pub fn deadline(&self, field: &[u8]) -> Option<UnixMillis> {
        self.deadlines()?.get(field)
    }

    /// The field exists, and the deadline is not negative.
    pub fn set_deadline(&mut self, field: &[u8], deadline: UnixMillis, encodings: &Encodings) {
        if self.deadlines().is_none() {
            if let Hash::Packed(packed) = self {
                // Valkey makes a table of it at this point.
                packed.note_outgrown(true);
            }
            *self = Hash::Boxed(Body::Timed(std::mem::take(self), Deadlines::default()).into());
        }
        self.change_timed(|_, deadlines| deadlines.set(field, deadline, encodings.hash_seed));
    }

    /// Returns whether there was such a field, with a deadline to remove.
    pub fn persist(&mut self, field: &[u8]) -> bool {
        !self.has_lapsed(field) && self.remove_deadline(field).is_some()
    }

    /// How many fields have yet to lapse, though their deadlines have passed.
    pub fn count_due(&self, now: UnixMillis) -> usize {
        self.deadlines().map_or(0, |all| all.count_due(now))
    }

    /// Whether every field's deadline has passed.
    pub fn ends_before(&self, now: UnixMillis) -> bool {
        self.count_due(now) == self.len()
    }

    /// Lets the fields that are due lapse, and frees up to `limit` that have. Returns how many it freed.
    pub fn expire(&mut self, now: UnixMillis, limit: usize) -> usize {
        let freed = self.change_timed(|fields, deadlines| {
            deadlines.expire(now, limit, |field| _ = fields.remove(&field))
        });
        freed.unwrap_or(0)
    }

    #[inline]
    fn has_lapsed(&self, field: &[u8]) -> bool {
        self.deadlines().is_some_and(|all| all.has_lapsed(field))
    }

    /// See [`Deadlines::remove`].
    #[inline]
    fn remove_deadline(&mut self, field: &[u8]) -> Option<bool> {
        self.change_timed(|_, deadlines| deadlines.remove(field))?
    }

    /// `None` if it is not timed. It stops being so with its last deadline.
    #[inline]
    fn change_timed<R>(
        &mut self,
        change: impl FnOnce(&mut Hash, &mut Deadlines) -> R,
    ) -> Option<R> {
        let Hash::Boxed(body) = self else {
            return None;
        };
        let Body::Timed(fields, deadlines) = &mut **body else {
            return None;
        };
        let outcome = change(fields, deadlines);
        if deadlines.len() == 0 {
            *self = std::mem::take(fields);
        }
        Some(outcome)
    }

    /// All that is stored, lapsed fields included.
    #[inline]
    fn stored(&self) -> Either<&Packed, &Dictionary> {
        let mut hash = self;
        loop {
            match hash {
                Hash::Packed(packed) => return Either::Left(packed),
                Hash::Boxed(body) => match &**body {
                    Body::Table(table) => return Either::Right(table),
                    Body::Timed(fields, _) => hash = fields,
                },
            }
        }
    }

    /// Itself, or the hash that it wraps.
    #[inline]
    fn untimed(&mut self) -> &mut Hash {
        if self.deadlines().is_none() {
            return self;
        }
        if let Hash::Boxed(body) = self
            && let Body::Timed(fields, _) = &mut **body
        {
            return fields;
        }
        unreachable!("it has deadlines")
    }

    /// For a hash that is not timed. Returns whether the field is new.
    fn store(&mut self, field: &[u8], value: &[u8], encodings: &Encodings) -> bool {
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

    #[inline]
    fn table(&mut self, encodings: &Encodings) -> &mut Dictionary {
        let fields = self.untimed();
        if let Hash::Packed(_) = fields {
            let mut table = Dictionary::new(encodings.hash_seed);
            for (field, value) in fields.iter() {
                table.insert(&field, &value);
            }
            *fields = Hash::Boxed(Body::Table(table).into());
        }
        match fields {
            Hash::Boxed(body) => body.table(),
            Hash::Packed(_) => unreachable!("converted above"),
        }
    }
}

impl Body {
    #[inline]
    fn table(&mut self) -> &mut Dictionary {
        match self {
            Body::Table(table) => table,
            Body::Timed(..) => unreachable!("a timed hash holds one that is not"),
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
        let stored = self
            .stored()
            .either(Packed::heap_bytes, Dictionary::heap_bytes);
        let timed = |deadlines: &Deadlines| size_of::<Body>() + deadlines.heap_bytes();
        stored + self.deadlines().map_or(0, timed)
    }

    fn allocations(&self) -> usize {
        let stored = self.stored().either(|_| 1, Dictionary::len);
        stored + self.deadlines().map_or(0, Deadlines::allocations)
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
    use std::collections::BTreeMap;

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
        assert!(matches!(hash, Hash::Boxed(_)));
    }

    #[test]
    fn fields_that_have_lapsed_are_as_good_as_gone() {
        let (mut rng, encodings) = (fastrand::Rng::with_seed(5), &Encodings::default());
        for names in [5, 400] {
            let (mut hash, mut model) = (Hash::default(), BTreeMap::new());
            for now in 1..4000 {
                let field = rng.usize(..names).to_string().into_bytes();
                let old: Option<Option<UnixMillis>> = model.get(&field).copied();
                match rng.u8(..12) {
                    0 => assert_eq!(hash.remove(&field), model.remove(&field).is_some()),
                    1 => {
                        assert_eq!(hash.insert(&field, b"v", encodings), old.is_none());
                        model.insert(field, None);
                    }
                    2 => {
                        assert_eq!(hash.persist(&field), old.flatten().is_some());
                        model.entry(field).and_modify(|deadline| *deadline = None);
                    }
                    3 => {
                        hash.expire(now, rng.usize(..3));
                        model.retain(|_, deadline| deadline.is_none_or(|time| time >= now));
                    }
                    _ => {
                        hash.update(&field, b"v", encodings);
                        assert_eq!(hash.deadline(&field), old.flatten());
                        let deadline = now + rng.i64(0..400);
                        hash.set_deadline(&field, deadline, encodings);
                        model.insert(field, Some(deadline));
                    }
                }
                assert_eq!(hash.len(), model.len());
                let drawn = hash.random(&mut rng);
                assert!(drawn.map_or(model.is_empty(), |(field, _)| model.contains_key(&*field)));
                if now % 50 == 0 {
                    let listed = hash
                        .iter()
                        .map(|(name, _)| (name.to_vec(), hash.deadline(&name)));
                    assert_eq!(BTreeMap::from_iter(listed), model);
                }
            }
        }
    }
}
