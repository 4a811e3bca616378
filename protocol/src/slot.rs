//! Redis Cluster's hash slots.

pub const SLOTS: usize = 16384;

/// `TABLES[n][byte]` is the CRC-16 (XMODEM) of that byte and `n` zeros.
static TABLES: [[u16; 256]; 8] = {
    let (mut tables, mut byte) = ([[0; 256]; 8], 0);
    while byte < 256 {
        let (mut crc, mut bit) = ((byte as u16) << 8, 0);
        while bit < 64 {
            crc = (crc << 1) ^ ((crc >> 15) * 0x1021);
            tables[bit / 8][byte] = crc;
            bit += 1;
        }
        byte += 1;
    }
    tables
};

/// The slot of a key, or of a shard channel.
#[inline]
pub fn key_slot(key: &[u8]) -> u16 {
    crc16(hash_tag(key).unwrap_or(key)) % SLOTS as u16
}

/// What stands in a key's first braces, unless that is nothing. It alone decides the slot.
#[inline(always)]
pub fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    may_have_tag(key).then(|| find_tag(key))?
}

/// Rules out keys of the commonest lengths with a few vector instructions, and no call.
#[inline(always)]
fn may_have_tag(key: &[u8]) -> bool {
    fn in_either_end<const N: usize>(key: &[u8]) -> bool {
        let has_brace = |end: &[u8; N]| {
            end.iter()
                .fold(false, |found, &byte| found | (byte == b'{'))
        };
        key.first_chunk().is_none_or(has_brace) | key.last_chunk().is_none_or(has_brace)
    }
    match key.len() {
        ..16 => in_either_end::<8>(key),
        16..=32 => in_either_end::<16>(key),
        _ => true,
    }
}

#[inline(never)]
fn find_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

/// Eight bytes at a time. Zeros at the start change nothing, so the odd bytes are taken first.
#[inline]
fn crc16(bytes: &[u8]) -> u16 {
    let sum = |word: u64| {
        let parts = word.to_le_bytes().into_iter().zip(&TABLES);
        parts.fold(0, |crc, (byte, table)| crc ^ table[usize::from(byte)])
    };
    let (odd, words) = bytes.as_rchunks::<8>();
    let first = match bytes.first_chunk() {
        Some(&word) => u64::from_be_bytes(word).unbounded_shr(64 - 8 * odd.len() as u32),
        None => odd
            .iter()
            .fold(0, |word, &byte| word << 8 | u64::from(byte)),
    };
    (words.iter()).fold(sum(first), |crc, &word| {
        sum(u64::from_be_bytes(word) ^ u64::from(crc) << 48)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sum_is_xmodems_at_every_length() {
        assert_eq!(crc16(b"123456789"), 0x31c3);
        let bytes = Vec::from_iter((0..40u8).map(|index| index.wrapping_mul(97) ^ 0xa5));
        let mut expected = 0;
        for len in 0..bytes.len() {
            assert_eq!(crc16(&bytes[..len]), expected, "{len}");
            expected = (expected << 8) ^ TABLES[0][usize::from((expected >> 8) as u8 ^ bytes[len])];
        }
    }

    #[test]
    fn the_tag_is_the_first_braces_unless_they_are_empty() {
        assert_eq!(hash_tag(b"a{b}{c}"), Some(&b"b"[..]));
        assert_eq!(hash_tag(b"a{{b}}"), Some(&b"{b"[..]));
        assert_eq!(hash_tag(b"a{}{c}"), None);
        assert_eq!(hash_tag(b"a{b"), None);
    }
}
