//! A set of hash slots.

use std::fmt;
use std::ops::{BitAnd, BitOr, RangeInclusive, Sub};
use std::sync::{Arc, LazyLock};

pub use keyloom_protocol::SLOTS;

const WORDS: usize = SLOTS / 64;

/// A bitmap that is cheap to clone, since every message carries one.
#[derive(Clone, PartialEq, Eq)]
pub struct SlotSet {
    len: usize,
    words: Arc<[u64; WORDS]>,
}

impl SlotSet {
    pub(crate) const BYTES: usize = SLOTS / 8;

    fn from_words(word: impl FnMut(usize) -> u64) -> Self {
        let words: [u64; WORDS] = std::array::from_fn(word);
        Self {
            len: words.iter().map(|word| word.count_ones() as usize).sum(),
            words: Arc::new(words),
        }
    }

    pub(crate) fn from_bytes(bytes: &[u8; Self::BYTES]) -> Self {
        let (words, _) = bytes.as_chunks();
        Self::from_words(|index| u64::from_le_bytes(words[index]))
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        for word in self.words.iter() {
            out.extend_from_slice(&word.to_le_bytes());
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn contains(&self, slot: u16) -> bool {
        self.words[usize::from(slot / 64)] & (1 << (slot % 64)) != 0
    }

    /// Returns whether it is new.
    pub fn insert(&mut self, slot: u16) -> bool {
        let is_new = !self.contains(slot);
        Arc::make_mut(&mut self.words)[usize::from(slot / 64)] |= 1 << (slot % 64);
        self.len += usize::from(is_new);
        is_new
    }

    pub fn meets(&self, other: &Self) -> bool {
        let mut pairs = self.words.iter().zip(other.words.iter());
        !self.is_empty() && !other.is_empty() && pairs.any(|(ours, theirs)| ours & theirs != 0)
    }

    pub fn iter(&self) -> impl Iterator<Item = u16> {
        self.ranges().flatten()
    }

    /// Its runs of consecutive slots, in order.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<u16>> {
        let mut end = if self.is_empty() { SLOTS } else { 0 };
        std::iter::from_fn(move || {
            let start = self.first_from(end, 0)?;
            end = self.first_from(start, !0).unwrap_or(SLOTS);
            Some(start as u16..=(end - 1) as u16)
        })
    }

    /// The first bit from `slot` on that differs from the bits of `background`.
    fn first_from(&self, slot: usize, background: u64) -> Option<usize> {
        (slot / 64..WORDS).find_map(|index| {
            let skipped = slot.saturating_sub(index * 64);
            let bits = (self.words[index] ^ background) >> skipped << skipped;
            (bits != 0).then(|| index * 64 + bits.trailing_zeros() as usize)
        })
    }
}

impl Default for SlotSet {
    fn default() -> Self {
        static EMPTY: LazyLock<SlotSet> = LazyLock::new(|| SlotSet::from_words(|_| 0));
        EMPTY.clone()
    }
}

impl FromIterator<u16> for SlotSet {
    fn from_iter<I: IntoIterator<Item = u16>>(slots: I) -> Self {
        let mut words = [0; WORDS];
        for slot in slots {
            words[usize::from(slot / 64)] |= 1 << (slot % 64);
        }
        Self::from_words(|index| words[index])
    }
}

impl BitOr for &SlotSet {
    type Output = SlotSet;

    fn bitor(self, other: Self) -> SlotSet {
        match (self.len, other.len) {
            (_, 0) => self.clone(),
            (0, _) => other.clone(),
            _ => SlotSet::from_words(|index| self.words[index] | other.words[index]),
        }
    }
}

impl BitAnd for &SlotSet {
    type Output = SlotSet;

    fn bitand(self, other: Self) -> SlotSet {
        match self.meets(other) {
            true => SlotSet::from_words(|index| self.words[index] & other.words[index]),
            false => SlotSet::default(),
        }
    }
}

impl Sub for &SlotSet {
    type Output = SlotSet;

    fn sub(self, other: Self) -> SlotSet {
        match self.meets(other) {
            true => SlotSet::from_words(|index| self.words[index] & !other.words[index]),
            false => self.clone(),
        }
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_list().entries(self.ranges()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_run_across_words_and_up_to_the_last_slot() {
        let ranges = [0..=0, 2..=63, 65..=300, 16320..=16383];
        let set: SlotSet = ranges.iter().cloned().flatten().collect();
        assert_eq!(Vec::from_iter(set.ranges()), ranges);
        assert_eq!(set.len(), set.iter().count());
    }
}
