//! Frozen copies against deep clones, while the live value changes, moves and goes.

use std::sync::Barrier;

use fastrand::Rng;

use crate::Encodings;
use crate::rdb::{Dialect, Version, write_frozen_key, write_key};
use crate::stored::ValueRef;
use crate::value::stream::{ConsumerGroup, Precision, Stream, StreamId, Threshold};
use crate::value::{End, Frozen, Hash, List, Set, SortedSet, Value};

fn first_values() -> [Value; 7] {
    let (mut timed, encodings) = (Hash::default(), &Encodings::default());
    timed.insert(b"timed", b"value", encodings);
    timed.set_deadline(b"timed", 5000, encodings);
    [
        timed.into(),
        Vec::new().into(),
        List::default().into(),
        Hash::default().into(),
        Set::default().into(),
        SortedSet::default().into(),
        Stream::default().into(),
    ]
}

fn written(value: &Value) -> (Version, Vec<u8>) {
    let mut out = Vec::new();
    (
        write_key(
            &mut out,
            b"k",
            ValueRef::Value(value),
            Some(7),
            Dialect::Redis,
        ),
        out,
    )
}

fn written_frozen(frozen: &Frozen) -> (Version, Vec<u8>) {
    let mut out = Vec::new();
    (
        write_frozen_key(&mut out, b"k", frozen, Some(7), Dialect::Redis),
        out,
    )
}

/// A table orders members with equal tags by address, so two alike may be written differently.
fn are_alike(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Hash(a), Value::Hash(b)) => {
            a.len() == b.len() && a.iter().all(|(field, value)| b.get(&field) == Some(value))
        }
        (Value::Set(a), Value::Set(b)) => {
            a.len() == b.len() && a.iter().all(|member| b.contains(&member))
        }
        _ => written(a) == written(b),
    }
}

/// Makes `count` changes, of which `removal_percent` take something away.
fn change(value: &mut Value, rng: &mut Rng, count: usize, removal_percent: u8) {
    let encodings = &Encodings {
        list_max_size: 20,
        stream_node_max_entries: 10,
        ..Encodings::default()
    };
    if let Value::Blob(blob) = value {
        *value = blob.to_vec().into();
    }
    for _ in 0..count {
        let (name, removes) = (rng.u32(..3000).to_string(), rng.u8(..100) < removal_percent);
        let (name, text) = (
            name.as_bytes(),
            &vec![rng.u8(..9); [0, 8, 8, 60][rng.usize(..4)]],
        );
        match value {
            Value::Blob(_) => unreachable!("converted above"),
            Value::String(bytes) if removes => bytes.truncate(bytes.len().saturating_sub(9)),
            Value::String(bytes) => bytes.extend(text),
            Value::List(list) => change_list(list, rng, text, removes, encodings),
            Value::Hash(hash) if removes => _ = hash.remove(name),
            Value::Hash(hash) => {
                let is_timed = hash.deadlines().is_some();
                hash.insert(name, text, encodings);
                if is_timed && rng.bool() {
                    hash.set_deadline(name, rng.i64(1..1000), encodings);
                    hash.expire(rng.i64(0..300), rng.usize(..40) / 39);
                }
            }
            Value::Set(set) if removes => _ = set.remove(name),
            Value::Set(set) => _ = set.insert(name, encodings),
            Value::SortedSet(set) if removes && rng.bool() => set.remove_range(0..set.len().min(2)),
            Value::SortedSet(set) if removes => _ = set.remove(name),
            Value::SortedSet(set) => _ = set.insert(name, rng.i8(..).into(), encodings),
            Value::Stream(stream) => change_stream(stream, rng, text, removes, encodings),
        }
    }
}

fn change_list(list: &mut List, rng: &mut Rng, text: &[u8], removes: bool, limits: &Encodings) {
    let end = [End::Head, End::Tail][rng.usize(..2)];
    match (removes, rng.u8(..4), rng.choice(0..list.len())) {
        (true, 0, _) => _ = list.remove_equal(end, text, 2, limits),
        (true, ..) => list.discard(end, 2, limits),
        (false, 0, Some(index)) => list.replace(index, text, limits),
        (false, 1, Some(index)) => list.insert(index, text, limits),
        (false, ..) => list.push(end, text, limits),
    }
}

fn change_stream(
    stream: &mut Stream,
    rng: &mut Rng,
    text: &[u8],
    removes: bool,
    limits: &Encodings,
) {
    let (group, consumer, now) = (&[rng.u8(..2)], &[rng.u8(..3)], rng.i64(..1000));
    let log = stream.log_mut();
    let some_id = StreamId::new(rng.u64(..=log.last_id.ms), 0);
    match (removes, rng.u16(..1000)) {
        (true, 0) => _ = stream.remove_group(group),
        (true, 1..3) => _ = stream.change_group(group, |group, _| group.remove_consumer(consumer)),
        (true, 3..50) => _ = log.trim(Threshold::MaxLen(log.len() * 49 / 50), Precision::Exact),
        (true, 50..400) => _ = log.delete(some_id),
        (true, _) => _ = stream.change_group(group, |group, _| group.acknowledge(some_id)),
        (false, ..500) => {
            let id = StreamId::new(log.last_id.ms + 1, 0);
            log.append(id, [b"name", text].into_iter(), limits).unwrap();
        }
        (false, _) => {
            stream.add_group(group, ConsumerGroup::new(StreamId::MIN, None));
            stream.change_group(group, |group, log| {
                group.see_consumer(consumer, now);
                group.assign(some_id, consumer, now, 1);
                group.advance(some_id, log);
            });
        }
    }
}

/// Up to three copies overlap, and they go in any order. A twin that is never frozen gets the same
/// changes, to show that freezing leaves the live value as it would have been.
fn play(mut live: Value, seed: u64) {
    let (mut rng, mut twin, mut copies) = (Rng::with_seed(seed), live.clone(), Vec::new());
    for (count, removal_percent) in [
        (40, 0),
        (4000, 5),
        (9, 50),
        (900, 50),
        (5000, 97),
        (2000, 9),
    ] {
        let (encoding, deep_clone) = (live.contents().encoding(), live.clone());
        copies.push((live.freeze(), written(&deep_clone)));
        assert_eq!(live.contents().encoding(), encoding);
        assert!(written(&live.clone()) == written(&deep_clone));

        let leaves = copies.len() == 3 || rng.bool();
        let leaving = leaves.then(|| copies.swap_remove(rng.usize(..copies.len())));
        change(&mut twin, &mut rng.clone(), count, removal_percent);
        let start = Barrier::new(2);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                start.wait();
                change(&mut live, &mut rng, count, removal_percent);
            });
            start.wait();
            if let Some((frozen, expected)) = leaving {
                assert!(written_frozen(&frozen) == expected, "seed {seed}");
            }
        });
        assert!(are_alike(&live, &twin), "seed {seed}");
        for (frozen, expected) in &copies {
            assert!(written_frozen(frozen) == *expected, "seed {seed}");
        }
    }
    copies.push((live.freeze(), written(&live.clone())));
    let writer = std::thread::spawn(move || {
        (copies.into_iter()).all(|(frozen, expected)| written_frozen(&frozen) == expected)
    });
    drop(live);
    assert!(writer.join().unwrap(), "seed {seed}");
}

#[test]
fn a_frozen_copy_is_written_as_the_value_was_whatever_becomes_of_that() {
    for seed in 0..2 {
        first_values().into_iter().for_each(|live| play(live, seed));
    }
}

#[test]
fn a_frozen_copy_takes_little_of_its_own_and_outlives_its_value() {
    for mut live in first_values() {
        change(&mut live, &mut Rng::with_seed(1), 5000, 0);
        let (expected, live_bytes) = (written(&live), live.contents().heap_bytes());
        let frozen = live.freeze();
        assert_eq!(live.contents().heap_bytes(), live_bytes);
        assert!(frozen.heap_bytes() < live_bytes / 4, "{:?}", live.kind());
        change(&mut live, &mut Rng::with_seed(2), 500, 50);
        drop(live);
        assert!(written_frozen(&frozen) == expected);
    }
}
