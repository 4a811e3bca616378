//! Expanding LZF as it arrives. The crates for it want all the compressed bytes at once, which for a
//! huge string is nearly a second copy.
//!
//! A token is `000LLLLL` and that many bytes plus one, or a copy from earlier in the output:
//! `LLLDDDDD | more length, if LLL is 7 | DDDDDDDD`.

use super::source::room_for;
use super::{Decoded, Fault, Source};

/// The longest copy is 264 bytes, and takes 3 to ask for.
const MAX_RATIO: u64 = 88;
const DAMAGED: Fault = Fault::Corrupt("a compressed string is damaged");

/// The `full_len` bytes that the next `len` stand for.
pub fn expand<'a>(input: &mut impl Source<'a>, mut len: u64, full_len: u64) -> Decoded<Vec<u8>> {
    input.peek(len)?;
    if full_len > len.saturating_mul(MAX_RATIO) {
        return Err(DAMAGED);
    }
    let mut out = room_for(full_len)?;
    while len > 0 {
        let used = expand_tokens(input.peek(len)?, &mut out, full_len as usize);
        let used = used.filter(|&used| used > 0).ok_or(DAMAGED)?;
        input.advance(used);
        len -= used as u64;
    }
    (out.len() as u64 == full_len).then_some(out).ok_or(DAMAGED)
}

/// Stops before a token that is cut short, and returns how many bytes it has used.
fn expand_tokens(tokens: &[u8], out: &mut Vec<u8>, full_len: usize) -> Option<usize> {
    let mut rest = tokens;
    loop {
        let (len, distance, token_len) = match *rest {
            [first @ ..0x20, ref after @ ..] if after.len() > first.into() => {
                let literal;
                (literal, rest) = after.split_at(usize::from(first) + 1);
                (out.len() + literal.len() <= full_len).then(|| out.extend_from_slice(literal))?;
                continue;
            }
            [first @ 0x20..0xe0, low, ..] => (usize::from(first >> 5), [first & 0x1f, low], 2),
            [first @ 0xe0..=0xff, more, low, ..] => (7 + usize::from(more), [first & 0x1f, low], 3),
            _ => return Some(tokens.len() - rest.len()),
        };
        rest = &rest[token_len..];
        let start = (out.len()).checked_sub(usize::from(u16::from_be_bytes(distance)) + 1)?;
        let end = Some(out.len() + len + 2).filter(|&end| end <= full_len)?;
        // A copy that overlaps its own output repeats it, so each pass can take twice as much.
        while out.len() < end {
            out.extend_from_within(start..out.len().min(start + end - out.len()));
        }
    }
}

#[cfg(test)]
mod tests {
    use keyloom_fuzz::{RDB_TOKENS, blame, mutate};

    use super::*;
    use crate::rdb::{Input, Reader};

    #[test]
    fn fuzzed_strings_expand_as_another_decoder_has_it_however_they_arrive() {
        keyloom_fuzz::run(|rng| {
            let mut text = Vec::new();
            for _ in 0..rng.usize(1..40) {
                let word = Vec::from_iter((0..rng.usize(1..40)).map(|_| rng.u8(..4)));
                text.extend(word.repeat(rng.usize(1..30)));
            }
            let mut packed = vec![0; lzf_rust::max_compressed_size(text.len())];
            let packed_len = lzf_rust::compress(&text, &mut packed).unwrap();
            packed.truncate(packed_len);
            let mutated = mutate(rng, &packed, RDB_TOKENS);
            let expected = lzf_rust::decompress_into_vec(&mutated, text.len()).ok();
            for (bytes, expected) in [(packed, Some(text.clone())), (mutated, expected)] {
                let (len, full_len) = (bytes.len() as u64, text.len() as u64);
                let mut reader = Reader::new(&bytes[..], len, rng.usize(..200));
                blame(&[&bytes], || {
                    assert_eq!(
                        expand(&mut Input::new(&bytes), len, full_len).ok(),
                        expected
                    );
                    assert_eq!(expand(&mut reader, len, full_len).ok(), expected);
                });
            }
        });
    }
}
