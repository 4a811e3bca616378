//! Every layout of an entry, and what each takes.

use std::collections::HashMap;

use super::{Db, Entry, Key, KeyRef};
use crate::pages::PAGE_BYTES;
use crate::stored::{Access, Payload, Stored, ValueRef};
use crate::value::{End, Hash, Kind, List, Set, SortedSet, Value};
use crate::{Encodings, Router, UnixMillis, rdb};

const NOW: UnixMillis = 1_800_000_000_000;

fn new_db() -> Db {
    Db::new(Router::new(7, 1))
}

fn place<'a>(db: &'a mut Db, bytes: &'a [u8]) -> KeyRef<'a> {
    let hash = db.hash(bytes);
    db.key_ref(Key { bytes, hash })
}

fn stored(payload: Payload, deadline: Option<UnixMillis>) -> Stored {
    Stored {
        payload,
        deadline,
        access: Access::at(NOW),
    }
}

fn string(len: usize) -> Payload<'static> {
    Payload::Bytes((0..len).map(|at| at as u8).collect())
}

/// One value of each type that has a flat form.
fn values(items: usize) -> [Payload<'static>; 5] {
    let encodings = &Encodings::default();
    let names: Vec<_> = (0..items).map(|item| format!("item{item:04}")).collect();
    let mut hash = Hash::default();
    for name in &names {
        hash.insert(name.as_bytes(), b"value", encodings);
    }
    let scored = names.iter().map(|name| (name.as_bytes(), 1.5));
    let values: [Value; 5] = [
        names.concat().into_bytes().into(),
        List::from_elements(&names, encodings).into(),
        hash.into(),
        Set::from_members(&names, encodings).into(),
        SortedSet::from_elements(scored, encodings).into(),
    ];
    values.map(Payload::Value)
}

fn assert_holds(entry: Option<Entry>, key: &[u8], expected: &Stored) {
    let entry = entry.expect("the key exists");
    assert_eq!((entry.key(), entry.deadline()), (key, expected.deadline));
    assert_eq!(entry.access(), expected.access);
    let dump = |value| rdb::dump(value, rdb::Dialect::Redis);
    assert!(dump(entry.value()) == dump(expected.payload.as_value()));
}

#[test]
fn any_entry_can_take_the_place_of_any_other() {
    let strings = [0, 1, 2, 121, 127, 128, 16_350, 16_372, 16_373].map(string);
    let payloads = [&strings[..], &values(1), &values(100), &values(600)].concat();
    let deadlines = [0, NOW, (1 << 48) - 1, 1 << 48, -1, UnixMillis::MAX].map(Some);
    let deadlines = [&deadlines[..], &[None; 3]].concat();
    let (mut db, mut rng) = (new_db(), fastrand::Rng::with_seed(1));
    for key_len in [0, 1, 63, 64, 255, 256, 2048, 2049, 70_000] {
        let key = vec![0xff; key_len];
        for _ in 0..600 {
            let payload = rng.choice(&payloads).unwrap().clone();
            let mut expected = stored(payload, *rng.choice(&deadlines).unwrap());
            let mut place = place(&mut db, &key);
            place.put(expected.clone());
            assert_holds(place.entry(), &key, &expected);
            expected.deadline = *rng.choice(&deadlines).unwrap();
            place.set_deadline(expected.deadline);
            assert_holds(place.entry(), &key, &expected);
            assert_eq!(db.iter().count(), 1);
            assert_eq!(db.entry_bytes(), db.iter().map(Entry::used_bytes).sum());
        }
        place(&mut db, &key).remove();
        assert_eq!((db.entry_bytes(), db.deadline_sum()), (0, 0));
    }
}

#[test]
fn entries_take_little_more_than_their_bytes() {
    let used_bytes = |key_len, payload, deadline| {
        let (mut db, key) = (new_db(), vec![b'k'; key_len]);
        place(&mut db, &key).put(stored(payload, deadline));
        db.entry_bytes()
    };
    assert_eq!(used_bytes(16, string(32), None), 54);
    assert_eq!(used_bytes(16, string(33), None), 56);
    assert_eq!(used_bytes(16, string(32), Some(NOW)), 60);
    assert_eq!(used_bytes(64, string(32), None), 108);
    assert_eq!(used_bytes(16, string(4090), None), 4160);
    let sizes = values(4).map(|payload| used_bytes(14, payload, None));
    assert_eq!(sizes, [58, 66, 88, 64, 100]);
}

#[test]
fn a_flat_value_is_read_as_its_own_type_only() {
    let (mut db, [_, list, ..]) = (new_db(), values(3));
    let mut key = place(&mut db, b"key");
    key.put(stored(list, None));
    let entry = key.entry().unwrap();
    assert!(matches!(entry.value(), ValueRef::Flat(_)));
    assert_eq!(entry.kind(), Kind::List);
    assert!(entry.string().is_err() && entry.typed::<Set>().is_err());
    let list = key.into_typed::<List>().unwrap().unwrap();
    assert_eq!(
        (list.len(), &*list.peek(End::Tail).unwrap()),
        (3, &b"item0002"[..])
    );
    assert!(place(&mut db, b"key").into_typed::<Hash>().is_err());
}

#[test]
fn a_key_takes_under_twelve_bytes_of_table_and_a_size_under_a_page_of_slack() {
    let mut db = new_db();
    for number in 1..=200_000_usize {
        let key = format!("key:{number:010}");
        place(&mut db, key.as_bytes()).put(stored(string(20 + number % 30), None));
        if number >= 100_000 && number.is_multiple_of(10_000) {
            assert!(db.table.heap_bytes() < 12 * number, "at {number} keys");
            // Thirty lengths make sixteen sizes of cell.
            assert!(db.slack_bytes() < 16 * PAGE_BYTES, "at {number} keys");
        }
    }
    assert_eq!(db.entry_bytes() / db.len(), 54);
}

#[test]
fn a_page_is_read_alike_from_any_place() {
    let (mut db, mut rng) = (new_db(), fastrand::Rng::with_seed(2));
    for _ in 0..6000 {
        let key = rng.u16(..1500).to_string();
        let len = [rng.usize(..200), rng.usize(1024..3000)][rng.usize(..2)];
        place(&mut db, key.as_bytes()).put(stored(string(len), None));
    }
    assert_eq!(db.iter().count(), db.len());
    for page in 0..db.slab.page_limit() {
        let from = |first| {
            db.page_entries_from(page, first)
                .map(|(place, entry)| (place, entry.key()))
        };
        let all = Vec::from_iter(from(0));
        for (index, &(place, _)) in all.iter().enumerate() {
            assert!(from(place).eq(all[index..].iter().copied()));
            assert!(from(place + 1).eq(all[index + 1..].iter().copied()));
        }
    }
}

#[test]
fn large_entries_survive_churn_and_give_their_pages_back() {
    let (mut db, mut rng) = (new_db(), fastrand::Rng::with_seed(3));
    let mut model = HashMap::new();
    for step in 0..20_000 {
        let key = rng.u16(..3000).to_string();
        // The first size is common enough for wide pages.
        let value = vec![rng.u8(..); [8000, rng.usize(1024..16_000)][rng.usize(..2)]];
        place(&mut db, key.as_bytes()).put(stored(value[..].into(), None));
        model.insert(key, value);
        while step % 100 == 0 && db.tidy() {}
    }
    for kept in [model.len(), 20] {
        for key in Vec::from_iter(model.keys().skip(kept).cloned()) {
            place(&mut db, key.as_bytes()).remove();
            model.remove(&key);
        }
        while db.tidy() {}
        assert!(
            db.slack_bytes() < db.entry_bytes() / 6,
            "{}",
            db.slack_bytes()
        );
        assert_eq!(db.iter().count(), model.len());
        for (key, value) in &model {
            assert!(
                place(&mut db, key.as_bytes())
                    .entry()
                    .unwrap()
                    .string()
                    .unwrap()
                    == value
            );
        }
    }
}
