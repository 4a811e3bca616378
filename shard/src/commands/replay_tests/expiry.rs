//! Hiding and ignoring deadlines.

use std::sync::Arc;

use super::*;
use crate::Expiry::{Deletes, Hides, Ignores};
use crate::Watch;
use crate::rdb::{Dialect, Input, Item};

/// At the time 1000, it has nothing left but `list`, and the field `y` of `h`.
fn overdue() -> Node {
    let mut node = Node::new(1, 1000);
    let lines = "SET a 1 PXAT 5; RPUSH list h; SADD s x; PEXPIREAT s 5; HSET h x 1 y 2; \
        HPEXPIREAT h 5 FIELDS 1 x; HSETEX gone PXAT 5 FIELDS 1 x 1";
    node.run(Ignores, lines);
    node.take_records();
    node
}

#[test]
fn what_is_hidden_looks_absent_and_stays_whole() {
    let mut node = overdue();
    let (contents, changes) = (node.contents(), node.effects.counters.changes);
    for (request, reply) in [
        ("GET a", "nil"),
        ("EXISTS a s gone h", "1"),
        ("TYPE gone", "none"),
        ("OBJECT ENCODING s", "nil"),
        ("PFCOUNT a", "0"),
        ("SUNION s s", ""),
        ("SCAN 0 TYPE hash", "0 h"),
        ("KEYS ?", "h"),
        ("HLEN h", "1"),
        ("HGETALL h", "y 2"),
        ("HSCAN h 0", "0 y 2"),
        ("HRANDFIELD h -3", "y y y"),
        ("HRANDFIELD h", "y"),
        ("HTTL h FIELDS 2 x y", "-2 -1"),
        ("SORT_RO list BY nosort GET *->x GET *->y", "nil 2"),
    ] {
        assert_eq!(node.run(Hides, request), reply, "{request}");
    }
    assert_eq!(node.run(Hides, "DUMP h"), overdue().run(Deletes, "DUMP h"));
    assert!(!node.view(Hides).expire_slice(|_| false));
    assert_eq!(
        (node.contents(), node.effects.counters.changes),
        (contents, changes)
    );
    assert_eq!(node.take_lines(), "");
    node.run(
        Ignores,
        "RENAME a b; PERSIST b; HINCRBY h x 1; HPERSIST h FIELDS 1 x",
    );
    assert_eq!(
        [node.run(Hides, "GET b"), node.run(Hides, "HGET h x")],
        ["1", "2"]
    );
}

#[test]
fn a_draw_finds_the_few_fields_among_many_hidden_ones() {
    let (mut node, pairs) = (
        overdue(),
        String::from_iter((0..2000).map(|n| format!(" {n} v"))),
    );
    node.run(Ignores, &format!("HSETEX h PXAT 5 FIELDS 2000{pairs}"));
    assert_eq!(
        [
            node.run(Hides, "HRANDFIELD h"),
            node.run(Hides, "HRANDFIELD h 5")
        ],
        ["y", "y"]
    );
    assert_eq!(node.run(Ignores, "HLEN h"), "2002");
}

#[test]
fn hiding_trips_only_the_watches_that_saw_it_alive() {
    for key in ["a", "h", "gone"] {
        let (mut node, [early, late]) = (overdue(), [(); 2].map(|()| Arc::new(Watch::default())));
        for (now, watch) in [(5, &early), (6, &late)] {
            node.now = now;
            node.view(Hides).watch(key.as_bytes(), watch);
            node.view(Hides).expire_if_due(DbIndex(0), key.as_bytes());
            assert!(!watch.is_tripped());
        }
        assert!(early.is_tripped());
    }
}

#[test]
fn a_snapshot_keeps_what_is_overdue_but_not_deleted() {
    let (mut node, mut file) = (overdue(), Vec::new());
    node.run(Hides, "HGETALL h");
    node.keyspace[0].begin_snapshot(Dialect::Redis7);
    while node.keyspace[0].snapshot_slice(|piece| _ = piece.write(&mut file)) {}
    let (mut input, mut loaded) = (Input::new(&file), Node::new(2, 1000));
    while !input.rest().is_empty() {
        let version = crate::rdb::Version::highest_of(Dialect::Redis7);
        if let Item::Key(record) = Item::read(&mut input, version).unwrap() {
            let encodings = &node.settings.encodings;
            record.check_value(&mut input.clone(), encodings).unwrap();
            loaded.keyspace[0]
                .load_key(DbIndex(0), &record, &mut input, encodings, 1000)
                .unwrap();
        }
    }
    assert_eq!(loaded.contents(), node.contents());
}
