//! Layouts that today's servers no longer write, and payloads that lie.

use keyloom_fuzz::{RDB_TOKENS, blame, mutate, pick};

use super::*;
use crate::{Encodings, Error};

/// A hash whose field `a` has the value 2 and the deadline 7, in Redis's dialect and in Valkey's.
const TIMED: &[u8] = b"\x18\x07\0\0\0\0\0\0\0\x01\x01\x01a\x012";
const VALKEY_TIMED: &[u8] = b"\x16\x01\x01a\x012\x07\0\0\0\0\0\0\0";

fn restore(body: &[u8], version: u16) -> crate::Result<Vec<u8>> {
    let mut payload = body.to_vec();
    seal(&mut payload, Version(version));
    let value = undump(b"key", &payload, &Encodings::default())?;
    Ok(unseal(&dump(value.as_value(), Dialect::Redis))
        .unwrap()
        .0
        .to_vec())
}

fn strings(head: &[u8], strings: &[&[u8]]) -> Vec<u8> {
    let mut body = head.to_vec();
    strings.iter().for_each(|string| body.string(string));
    body
}

fn ziplist(elements: &[&[u8]]) -> Vec<u8> {
    let (mut blob, mut previous_size) = (vec![0; 8], 0u32);
    blob.extend((elements.len() as u16).to_le_bytes());
    for element in elements {
        let start = blob.len();
        match previous_size {
            0..0xfe => blob.push(previous_size as u8),
            _ => blob.extend([0xfe].into_iter().chain(previous_size.to_le_bytes())),
        }
        blob.extend(*element);
        previous_size = (blob.len() - start) as u32;
    }
    blob.push(0xff);
    let size = blob.len() as u32;
    blob[..4].copy_from_slice(&size.to_le_bytes());
    blob
}

/// Bodies in other layouts, each with the plain body of the same value.
fn samples() -> Vec<(Vec<u8>, Vec<u8>)> {
    let long = [b'x'; 300];
    let every_width = ziplist(&[
        &strings(b"", &[&long]),
        b"\xf1",
        b"\xfe\xff",
        b"\xc0\0\x01",
        b"\xf0\0\0\x80",
        b"\xd0\0\0\0\x01",
        b"\xe0\0\0\0\0\x01\0\0\0",
    ]);
    let numbers: [&[u8]; 7] = [
        &long,
        b"0",
        b"-1",
        b"256",
        b"-8388608",
        b"16777216",
        b"4294967296",
    ];
    let (pair, packed) = (
        ziplist(&[b"\x01a", b"\xf3"]),
        b"\x0c\0\0\0\x02\0\x81a\x02\x02\x01\xff",
    );
    let (hash, scored) = (
        b"\x04\x01\x01a\x012".to_vec(),
        [b"\x05\x01\x01a", &2f64.to_le_bytes()[..]].concat(),
    );
    let (triplet, timed) = (
        b"\x0e\0\0\0\x03\0\x81a\x02\x02\x01\x07\x01\xff",
        TIMED.to_vec(),
    );
    vec![
        (b"\0\xc1\x39\x30".into(), b"\0\x0512345".into()),
        (b"\0\xc3\x04\x06\0a\x60\0".into(), b"\0\x06aaaaaa".into()),
        (
            strings(b"\x0a", &[&every_width]),
            strings(b"\x01\x07", &numbers),
        ),
        (
            strings(b"\x0e\x02", &[&pair, &pair]),
            strings(b"\x01\x04", &[b"a", b"2", b"a", b"2"]),
        ),
        (
            strings(b"\x12\x02\x01\x01p\x02", &[packed]),
            strings(b"\x01\x03", &[b"p", b"a", b"2"]),
        ),
        (
            strings(b"\x0b", &[b"\x02\0\0\0\x02\0\0\0\xff\xff\x07\0"]),
            strings(b"\x02\x02", &[b"-1", b"7"]),
        ),
        (
            strings(b"\x09", &[b"\x01\x01a\x01\x022__\xff"]),
            hash.clone(),
        ),
        (strings(b"\x0d", &[&pair]), hash.clone()),
        (strings(b"\x10", &[packed]), hash),
        (b"\x16\x01\x07\x01a\x012".into(), timed.clone()),
        (strings(b"\x17", &[triplet]), timed.clone()),
        (
            strings(b"\x19\x07\0\0\0\0\0\0\0", &[triplet]),
            timed.clone(),
        ),
        (b"\x18\x05\0\0\0\0\0\0\0\x01\x03\x01a\x012".into(), timed),
        (b"\x03\x01\x01a\x032.0".into(), scored.clone()),
        (strings(b"\x0c", &[&pair]), scored.clone()),
        (strings(b"\x11", &[packed]), scored),
    ]
}

#[test]
fn every_layout_reads_as_its_plain_form_and_can_be_skipped() {
    for (body, plain) in samples() {
        assert_eq!(restore(&body, 12), Ok(plain));
        let mut input = Input::new(&body[1..]);
        assert!(decode::skip(&mut input, body[0], Version(12)).is_ok());
        assert!(input.rest().is_empty());
    }
}

#[test]
fn fuzzed_bodies_stream_as_they_read_from_memory() {
    fn read<'a>(mut input: impl Source<'a>) -> Decoded<Option<Vec<u8>>> {
        let tag = input.byte()?;
        let value = decode::value(&mut input, tag, Version(12), &Encodings::default())?;
        Ok(value.map(|value| dump(value.as_value(), Dialect::Redis)))
    }
    let bodies = Vec::from_iter(samples().into_iter().flat_map(<[_; 2]>::from));
    keyloom_fuzz::run_reaching(&["read", "refused"], |rng, reached| {
        let sample = pick(rng, &bodies);
        for body in [sample, &mutate(rng, sample, RDB_TOKENS)] {
            reached.note(if read(Input::new(body)).is_ok() {
                "read"
            } else {
                "refused"
            });
            let reader = Reader::new(&body[..], body.len() as u64, rng.usize(..100));
            blame(&[body], || assert_eq!(read(reader), read(Input::new(body))));
        }
    });
}

#[test]
fn a_cut_body_is_refused() {
    for body in samples().into_iter().flat_map(<[_; 2]>::from) {
        for len in 0..body.len() {
            assert_eq!(restore(&body[..len], 12), Err(Error::BadPayload));
        }
    }
}

#[test]
fn fuzzed_bodies_give_an_error_or_a_sound_value() {
    let bodies = Vec::from_iter(samples().into_iter().flat_map(<[_; 2]>::from));
    keyloom_fuzz::run_reaching(&["sound"], |rng, reached| {
        let sample = pick(rng, &bodies);
        let body = mutate(rng, sample, RDB_TOKENS);
        blame(&[&body], || {
            if let Ok(plain) = restore(&body, 12) {
                reached.note("sound");
                let again = restore(&plain, 12);
                assert_eq!(again.map(|again| again.len()), Ok(plain.len()));
            }
        });
    });
}

#[test]
fn fuzzed_hashes_in_valkeys_dialect_give_an_error_or_a_sound_value() {
    assert_eq!(restore(VALKEY_TIMED, 80), Ok(TIMED.into()));
    keyloom_fuzz::run_reaching(&["sound"], |rng, reached| {
        let body = mutate(rng, VALKEY_TIMED, RDB_TOKENS);
        blame(&[&body], || {
            if let Ok(plain) = restore(&body, 80) {
                reached.note("sound");
                assert!(restore(&plain, 12).is_ok());
                let mut input = Input::new(&body[1..]);
                assert!(decode::skip(&mut input, body[0], Version(80)).is_ok());
                assert!(input.rest().is_empty());
            }
        });
    });
}

#[test]
fn lies_are_refused() {
    let bodies: [&[u8]; 11] = [
        b"\x16\x01\x81\xff\xff\xff\xff\xff\xff\xff\xff\x01a\0",
        b"\x16\x02\x07\x01a\0\x07\x01a\0",
        b"\x18\0\0\0\0\0\0\0\x80\x01\x01\x01a\0",
        b"\0\x81\x7f\xff\xff\xff\xff\xff\xff\xff",
        b"\0\xc3\x02\x81\x7f\xff\xff\xff\xff\xff\xff\xff\0a",
        b"\x01\x81\xff\xff\xff\xff\xff\xff\xff\xff\x01a",
        b"\x01\0",
        b"\x02\x02\x01a\x01a",
        b"\x04\x02\x01a\0\x01a\0",
        b"\x05\x01\x01a\xff\xff\xff\xff\xff\xff\xff\xff",
        b"\0\x01atrailing",
    ];
    for body in bodies {
        assert_eq!(restore(body, 12), Err(Error::BadPayload));
    }
    assert_eq!(restore(b"\0\x01a", 79), Err(Error::PayloadChecksum));
    assert_eq!(unseal(b"\0\x01a\x09\0\0\0\0\0\0\0\0\0"), None);
}

#[test]
fn a_missing_type_is_named_in_its_writers_dialect() {
    for (body, version, name) in [
        (&b"\x1a"[..], 13, "Redis's type 26"),
        (b"\x18", 80, "Valkey's type 24"),
        (
            b"\x07\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03",
            9,
            "the module type ReJSON-RL",
        ),
    ] {
        let error = restore(body, version).unwrap_err().to_string();
        assert!(error.contains("'key'") && error.contains(name), "{error}");
    }
}

#[test]
fn short_notes_are_read_and_long_ones_stepped_over() {
    let mut chunk = Chunk::default();
    chunk.note("long", &"x".repeat(257));
    chunk.note("repl-offset", "77");
    let mut input = Input::new(&chunk.bytes);
    let mut next = || Item::read(&mut input, Version::PLAIN).unwrap();
    assert!(matches!(next(), Item::Hint));
    assert!(
        matches!(next(), Item::Note(name, value) if *name == *b"repl-offset" && *value == *b"77")
    );
}
