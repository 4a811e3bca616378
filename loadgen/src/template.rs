//! A command encoded once, with gaps for what changes from one request to the next.

use anyhow::{Result, bail, ensure};
use keyloom_protocol::{Reply, Version};

use crate::dataset::{Dataset, GROUP_KEYS};

/// Numbers have a fixed width, so that an argument's length can be encoded beforehand.
pub const DIGITS: usize = 12;
const STAMP_BYTES: usize = 128;

#[derive(Clone, Copy, PartialEq)]
pub enum Gap {
    Key,
    /// A key whose number begins with a hash tag.
    GroupedKey,
    Random,
    Connection,
    /// This and those below are whole arguments, of varying length.
    TraceKey,
    Value,
    Cursor,
    /// A value as memcached takes it.
    Block,
}

#[derive(Default)]
pub struct Template {
    /// Each gap with the bytes before it.
    pub gaps: Vec<(Vec<u8>, Gap)>,
    pub tail: Vec<u8>,
    pub key_count: usize,
    pub stamp: Option<Stamp>,
}

/// The fast path, for a short request in which only one key's number changes. Copying a block of
/// fixed size takes a few instructions, where a length known only at run time takes a call.
pub struct Stamp {
    bytes: [u8; STAMP_BYTES],
    len: usize,
    key_at: usize,
}

impl Stamp {
    fn new(gaps: &[(Vec<u8>, Gap)], tail: &[u8], dataset: &Dataset) -> Option<Self> {
        let (mut bytes, mut key_at) = (Vec::new(), None);
        for (before, gap) in gaps {
            bytes.extend(before);
            match gap {
                Gap::Key if key_at.is_none() => {
                    key_at = Some(bytes.len());
                    bytes.extend([0; DIGITS]);
                }
                Gap::Value => write_argument(&mut bytes, dataset.only_value()?),
                Gap::Block => write_block(&mut bytes, dataset.only_value()?),
                _ => return None,
            }
        }
        bytes.extend(tail);
        let len = bytes.len();
        bytes.resize(len.max(STAMP_BYTES), 0);
        Some(Self {
            bytes: bytes.try_into().ok()?,
            len,
            key_at: key_at?,
        })
    }

    #[inline]
    pub fn write(&self, out: &mut Vec<u8>, key: u64) {
        let start = out.len();
        out.extend_from_slice(&self.bytes);
        out[start + self.key_at..][..DIGITS].copy_from_slice(&digits(key));
        out.truncate(start + self.len);
    }
}

impl Template {
    pub fn resp(args: &[String], dataset: &Dataset) -> Result<Self> {
        let mut template = Self {
            tail: format!("*{}\r\n", args.len()).into(),
            ..Self::default()
        };
        for arg in args {
            match arg.as_str() {
                "{value}" => template.push(Gap::Value),
                "{cursor}" => template.push(Gap::Cursor),
                "{key}" if !dataset.trace.is_empty() => template.push(Gap::TraceKey),
                _ => template.push_text(arg, dataset)?,
            }
        }
        Ok(Self::from_parts(template.gaps, template.tail, dataset))
    }

    pub fn from_parts(gaps: Vec<(Vec<u8>, Gap)>, tail: Vec<u8>, dataset: &Dataset) -> Self {
        let is_key = |gap| matches!(gap, Gap::Key | Gap::GroupedKey | Gap::TraceKey);
        Self {
            key_count: gaps.iter().filter(|(_, gap)| is_key(*gap)).count(),
            stamp: Stamp::new(&gaps, &tail, dataset),
            gaps,
            tail,
        }
    }

    fn push(&mut self, gap: Gap) {
        self.gaps.push((std::mem::take(&mut self.tail), gap));
    }

    fn push_text(&mut self, arg: &str, dataset: &Dataset) -> Result<()> {
        let mut pieces = Vec::new();
        for piece in arg.split_inclusive('}') {
            let (text, name) = piece.split_at(piece.rfind('{').unwrap_or(0));
            pieces.push(match name {
                "{key}" => {
                    ensure!(
                        dataset.trace.is_empty(),
                        "with --trace, {name} must be a whole argument"
                    );
                    let gap = if dataset.is_grouped {
                        Gap::GroupedKey
                    } else {
                        Gap::Key
                    };
                    (format!("{text}{}", dataset.prefix), Some(gap))
                }
                "{rand}" => (text.to_owned(), Some(Gap::Random)),
                "{connection}" => (text.to_owned(), Some(Gap::Connection)),
                "{value}" | "{cursor}" => bail!("{name} must be a whole argument"),
                _ => (piece.to_owned(), None),
            });
        }
        let width = |gap| {
            DIGITS
                + if gap == Gap::GroupedKey {
                    "{}".len()
                } else {
                    0
                }
        };
        let len: usize = pieces
            .iter()
            .map(|(text, gap)| text.len() + gap.map_or(0, width))
            .sum();
        self.tail.extend(format!("${len}\r\n").bytes());
        for (text, gap) in pieces {
            self.tail.extend(text.bytes());
            if let Some(gap) = gap {
                self.push(gap);
            }
        }
        self.tail.extend(b"\r\n");
        Ok(())
    }
}

#[inline]
pub fn write_number(out: &mut Vec<u8>, number: u64) {
    out.extend_from_slice(&digits(number));
}

/// With braces around the digits that the keys of a group share.
pub fn write_grouped_number(out: &mut Vec<u8>, number: u64) {
    let digits = digits(number);
    let (group, member) = digits.split_at(DIGITS - GROUP_KEYS.ilog10() as usize);
    out.push(b'{');
    out.extend_from_slice(group);
    out.push(b'}');
    out.extend_from_slice(member);
}

#[inline]
fn digits(number: u64) -> [u8; DIGITS] {
    const LOW: u64 = 100_000_000;
    let (high, low) = if number < LOW {
        ([b'0'; 8], number)
    } else {
        (eight_digits(number / LOW), number % LOW)
    };
    let mut digits = [0; DIGITS];
    digits[..4].copy_from_slice(&high[4..]);
    digits[4..].copy_from_slice(&eight_digits(low));
    digits
}

/// Splits the number into two lanes of four digits, four of two, and eight of one, dividing all
/// lanes at once by a multiply and a shift. A lookup table would fall out of cache between batches.
#[inline]
fn eight_digits(number: u64) -> [u8; 8] {
    let fours = (number / 10_000) | ((number % 10_000) << 32);
    let hundreds = ((fours * 10_486) >> 20) & 0x7F_0000_007F;
    let twos = hundreds | ((fours - 100 * hundreds) << 16);
    let tens = ((twos * 103) >> 10) & 0x000F_000F_000F_000F;
    (tens | ((twos - 10 * tens) << 8) | u64::from_le_bytes([b'0'; 8])).to_le_bytes()
}

#[inline]
pub fn write_argument(out: &mut Vec<u8>, bytes: &[u8]) {
    Reply::new(out, Version::Resp2).bulk(bytes);
}

/// A value as memcached takes it.
pub fn write_block(out: &mut Vec<u8>, value: &[u8]) {
    out.extend_from_slice(itoa::Buffer::new().format(value.len()).as_bytes());
    out.extend_from_slice(b"\r\n");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_padded_decimals() {
        for number in (0..10_000).flat_map(|n| [n, n * 10_001, n * 100_010_001]) {
            assert_eq!(digits(number), format!("{number:012}").as_bytes());
        }
    }
}
