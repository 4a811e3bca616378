//! Copying and comparing a few bytes, where a call of the C library would cost more than the work.

/// Appends the first `len` bytes of `source`. If they are few and `source` runs on, it copies `N`
/// in a few fixed moves, and drops the excess.
#[inline(always)]
pub(crate) fn append_prefix<const N: usize>(out: &mut Vec<u8>, source: &[u8], len: usize) {
    match source.first_chunk::<N>() {
        Some(chunk) if len <= N => {
            let end = out.len() + len;
            out.extend_from_slice(chunk);
            out.truncate(end);
        }
        _ => out.extend_from_slice(&source[..len]),
    }
}

/// `a == b`. Those of the commonest lengths are compared as two words that may overlap.
#[inline(always)]
pub fn same_bytes(a: &[u8], b: &[u8]) -> bool {
    fn same_ends<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        (a.first_chunk::<N>() == b.first_chunk()) & (a.last_chunk::<N>() == b.last_chunk())
    }
    a.len() == b.len()
        && match a.len() {
            8..=16 => same_ends::<8>(a, b),
            17..=32 => same_ends::<16>(a, b),
            _ => a == b,
        }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_difference_is_seen_at_any_place_and_length() {
        for len in 1..40 {
            let plain = vec![b'a'; len];
            assert!(same_bytes(&plain, &plain) && !same_bytes(&plain, &plain[1..]));
            for place in 0..len {
                let mut other = plain.clone();
                other[place] = b'b';
                assert!(!same_bytes(&plain, &other), "{place} of {len}");
            }
        }
    }
}
