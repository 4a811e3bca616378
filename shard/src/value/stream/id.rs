//! The IDs of a stream's entries.

use arrayvec::ArrayString;

/// IDs order and step as one number, with the milliseconds in its high half.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub ms: u64,
    pub seq: u64,
}

impl StreamId {
    pub const MIN: Self = Self::new(0, 0);
    pub const MAX: Self = Self::new(u64::MAX, u64::MAX);

    pub const fn new(ms: u64, seq: u64) -> Self {
        Self { ms, seq }
    }

    /// Reads `ms-seq`, or `ms` alone, which is given `default_seq`.
    pub fn parse(text: &[u8], default_seq: u64) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() < 128)?;
        let number = |digits: &str| digits.trim_ascii_start().parse().ok();
        Some(match text.split_once('-') {
            Some((ms, seq)) => Self::new(number(ms)?, number(seq)?),
            None => Self::new(number(text)?, default_seq),
        })
    }

    pub fn next(self) -> Option<Self> {
        u128::from(self).checked_add(1).map(Self::from)
    }

    pub fn previous(self) -> Option<Self> {
        u128::from(self).checked_sub(1).map(Self::from)
    }

    pub fn text(self) -> ArrayString<41> {
        let mut digits = itoa::Buffer::new();
        let mut text = ArrayString::new();
        text.push_str(digits.format(self.ms));
        text.push_str("-");
        text.push_str(digits.format(self.seq));
        text
    }
}

impl From<StreamId> for u128 {
    fn from(id: StreamId) -> Self {
        u128::from(id.ms) << 64 | u128::from(id.seq)
    }
}

impl From<u128> for StreamId {
    fn from(number: u128) -> Self {
        Self::new((number >> 64) as u64, number as u64)
    }
}
