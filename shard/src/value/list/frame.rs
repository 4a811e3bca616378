//! How an element stands in a node. Its frame is the same from either end, so a run can be walked
//! both ways. The outermost byte says what it is:
//!
//! | Outermost | Element | Further in |
//! |---|---|---|
//! | `0xxxxxxx` | a string of that length | |
//! | `10xxxxxx` | an integer below 4096, half of whose bits are at each end | |
//! | `110xxxxx` | a string, with the high bits of its length | the low byte |
//! | `11100xxx` | an integer of one more byte than that | |
//! | `11111111` | a string | its length in four bytes |

use keyloom_protocol::parse_integer;

use crate::value::Element;

const TINY: u8 = 0x80;
const TINY_HALF_BITS: u32 = 6;
const MEDIUM: u8 = 0xc0;
const INTEGER: u8 = 0xe0;
const LONG: u8 = u8::MAX;
const MAX_SHORT_LEN: usize = TINY as usize - 1;
const MAX_MEDIUM_LEN: usize = (((INTEGER - MEDIUM) as usize) << 8) - 1;
const LONG_FRAME_LEN: usize = 5;

/// An element on its way into a node.
#[derive(Clone, Copy)]
pub enum Framed<'a> {
    Tiny(u16),
    /// With the number of bytes that it needs.
    Integer(i64, u8),
    String(&'a [u8]),
}

impl<'a> Framed<'a> {
    #[inline]
    pub fn new(element: &'a [u8]) -> Self {
        match parse_integer(element) {
            None => Framed::String(element),
            Some(number) if number >> (2 * TINY_HALF_BITS) == 0 => Framed::Tiny(number as u16),
            Some(number) => {
                let magnitude_bits = 64 - (number ^ number >> 63).leading_zeros() as u8;
                Framed::Integer(number, magnitude_bits / 8 + 1)
            }
        }
    }

    /// The bytes that it takes.
    #[inline]
    pub fn size(self) -> usize {
        match self {
            Framed::Tiny(_) => 2,
            Framed::Integer(_, width) => usize::from(width) + 2,
            Framed::String(string) => match string.len() {
                len @ ..=MAX_SHORT_LEN => len + 2,
                len @ ..=MAX_MEDIUM_LEN => len + 4,
                len => len + 2 * LONG_FRAME_LEN,
            },
        }
    }

    /// `out` is exactly its size.
    #[inline]
    pub fn write(self, out: &mut [u8]) {
        match self {
            Framed::Tiny(number) => {
                let halves = [number >> TINY_HALF_BITS, number % (1 << TINY_HALF_BITS)];
                out.copy_from_slice(&halves.map(|half| TINY | half as u8));
            }
            Framed::Integer(number, width) => {
                surround(
                    out,
                    [INTEGER + width - 1],
                    &number.to_le_bytes()[..width.into()],
                );
            }
            Framed::String(string) => {
                let [a, b, c, d] = (string.len() as u32).to_le_bytes();
                match string.len() {
                    ..=MAX_SHORT_LEN => surround(out, [a], string),
                    len if len <= MAX_MEDIUM_LEN => surround(out, [MEDIUM | b, a], string),
                    _ => surround(out, [LONG, a, b, c, d], string),
                }
            }
        }
    }
}

#[inline]
fn surround<const N: usize>(out: &mut [u8], mut frame: [u8; N], contents: &[u8]) {
    out[..N].copy_from_slice(&frame);
    out[N..][..contents.len()].copy_from_slice(contents);
    frame.reverse();
    out[N + contents.len()..].copy_from_slice(&frame);
}

/// An element's size, given its bytes by their distance from one of its ends.
#[inline(always)]
fn size(byte: impl Fn(usize) -> u8) -> usize {
    match byte(0) {
        len @ ..TINY => usize::from(len) + 2,
        TINY..MEDIUM => 2,
        high @ MEDIUM..INTEGER => usize::from(u16::from_le_bytes([byte(1), high - MEDIUM])) + 4,
        LONG => u32::from_le_bytes([1, 2, 3, 4].map(byte)) as usize + 2 * LONG_FRAME_LEN,
        tag => usize::from(tag - INTEGER) + 3,
    }
}

/// Reads one of [`Frames`].
#[inline]
pub fn element(framed: &[u8]) -> Element<'_> {
    let within = |frame_len| &framed[frame_len..framed.len() - frame_len];
    match framed[0] {
        ..TINY => Element::Bytes(within(1)),
        high @ TINY..MEDIUM => Element::of_integer(
            i64::from(high - TINY) << TINY_HALF_BITS | i64::from(framed[1] - TINY),
        ),
        MEDIUM..INTEGER => Element::Bytes(within(2)),
        LONG => Element::Bytes(within(LONG_FRAME_LEN)),
        _ => Element::of_integer(crate::value::element::integer(within(1))),
    }
}

/// Each element of a run, with its frame. What is left of the run is its field.
#[derive(Debug, Clone)]
pub struct Frames<'a>(pub &'a [u8]);

impl<'a> Iterator for Frames<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let run = Some(self.0).filter(|run| !run.is_empty())?;
        self.0.split_off(..size(|distance| run[distance]))
    }
}

impl DoubleEndedIterator for Frames<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let (run, last) = (self.0, self.0.len().checked_sub(1)?);
        self.0
            .split_off(run.len() - size(|distance| run[last - distance])..)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_element_is_read_back_from_either_end() {
        let powers =
            (0..63).flat_map(|bits| [1 << bits, (1 << bits) - 1, -1 << bits, (-1 << bits) - 1]);
        let integers = powers.chain([i64::MIN, i64::MAX]);
        let elements: Vec<_> = integers
            .map(|number| number.to_string().into_bytes())
            .chain([0, 1, 127, 128, 255, 256, 8191, 8192, 70_000].map(|len| vec![LONG; len]))
            .chain(["007", "-0", "9223372036854775808"].map(Vec::from))
            .collect();
        let mut run = Vec::new();
        for framed in elements.iter().map(|element| Framed::new(element)) {
            let start = run.len();
            run.resize(start + framed.size(), 0);
            framed.write(&mut run[start..]);
        }
        let read = Frames(&run).map(|framed| element(framed).to_vec());
        assert!(read.clone().eq(elements.iter().cloned()));
        assert!(read.rev().eq(elements.into_iter().rev()));
    }

    #[test]
    fn integers_take_less_than_their_digits() {
        let sizes = ["4095", "32767", "1700000000"].map(|text| Framed::new(text.as_bytes()).size());
        assert_eq!(sizes, [2, 4, 6]);
    }
}
