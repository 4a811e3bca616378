//! A small sorted set: each member and then its score, packed flat in order.

use std::ops::Range;

use super::{Listed, Scored};
use crate::value::element::{Compact, Element, same};
use crate::value::packed::{Packed, Place};

/// A whole score of less than this size is kept as an integer, in fewer than eight bytes.
const WHOLE_LIMIT: f64 = (1u64 << 53) as f64;

#[derive(Debug, Clone, Default)]
pub struct Small(pub(in crate::value) Packed);

/// Where a member is.
pub struct Found {
    pub rank: usize,
    pub score: f64,
    place: Place,
}

impl Small {
    /// The members must be distinct and in order.
    pub fn new<'a>(elements: &[Scored<'a>]) -> Self {
        let packed = |&(member, score): &Scored<'a>| (Compact::new(member), pack(score));
        let pairs: Vec<_> = elements.iter().map(packed).collect();
        let items = pairs
            .iter()
            .flat_map(|(member, (bytes, len))| [member, &bytes[..*len]]);
        Self(items.collect())
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.len() / 2
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    pub fn iter(&self) -> impl Iterator<Item = Listed<'_>> {
        self.range(0..self.len())
    }

    pub fn range(&self, ranks: Range<usize>) -> impl Iterator<Item = Listed<'_>> {
        let pairs = self.0.pairs().take(ranks.end).skip(ranks.start);
        pairs.map(|(member, score)| (Element::expand(member), unpack(score)))
    }

    pub fn scores(&self) -> impl Iterator<Item = f64> {
        self.0.pairs().map(|(_, score)| unpack(score))
    }

    #[inline]
    pub fn find(&self, member: &[u8]) -> Option<Found> {
        let (member, mut items) = (Compact::new(member), self.0.iter());
        (0..self.len()).find_map(|rank| {
            let (place, name, score) = (items.place(), items.next()?, items.next()?);
            same(name, &member).then(|| Found {
                rank,
                score: unpack(score),
                place,
            })
        })
    }

    /// Adds a member that is not there yet.
    pub fn insert(&mut self, member: &[u8], score: f64) {
        let mut items = self.0.iter();
        let mut place = items.place();
        while let (Some(name), Some(other)) = (items.next(), items.next())
            && let other = unpack(other)
            && (other < score || (other == score && *Element::expand(name) < *member))
        {
            place = items.place();
        }
        let (bytes, len) = pack(score);
        self.0
            .splice(place, 0, &[&Compact::new(member), &bytes[..len]]);
    }

    pub fn remove(&mut self, found: Found) {
        self.0.splice(found.place, 2, &[]);
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        self.0.remove(2 * ranks.start..2 * ranks.end);
    }
}

/// Returns bytes, and how many of them count. Negative zero loses its sign, as in Redis's listpack.
#[inline]
fn pack(score: f64) -> ([u8; 8], usize) {
    let whole = score as i64;
    if whole as f64 != score || score.abs() >= WHOLE_LIMIT {
        return (score.to_le_bytes(), 8);
    }
    let zigzag = (whole << 1 ^ whole >> 63) as u64;
    (
        zigzag.to_le_bytes(),
        8 - zigzag.leading_zeros() as usize / 8,
    )
}

#[inline]
fn unpack(bytes: &[u8]) -> f64 {
    if let Ok(bytes) = bytes.try_into() {
        return f64::from_le_bytes(bytes);
    }
    let zigzag = bytes
        .iter()
        .rfold(0, |bits, &byte| bits << 8 | i64::from(byte));
    (zigzag >> 1 ^ -(zigzag & 1)) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_score_survives_packing() {
        let powers = (0..70).map(|bits| 2f64.powi(bits));
        let scores = powers.flat_map(|power| [power, power - 1.0, 1.0 / power]);
        for score in scores.chain([f64::INFINITY, f64::MAX]) {
            for score in [score, -score] {
                let (bytes, len) = pack(score);
                assert_eq!(unpack(&bytes[..len]), score);
            }
        }
    }
}
