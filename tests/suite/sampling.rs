//! The replies of hashes and sets that Valkey's cannot be held against: random draws and cursors.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use keyloom_tests::{Client, Frame, Server, bulk, into_items, show};

fn members(numbers: Range<usize>) -> BTreeSet<Frame> {
    numbers.map(|number| bulk(format!("m{number}"))).collect()
}

fn spelt(numbers: Range<usize>, suffix: &str) -> String {
    numbers
        .map(|number| format!(" m{number}{suffix}"))
        .collect()
}

fn fill(client: &mut Client, numbers: Range<usize>) {
    client.integer(&format!("SADD set{}", spelt(numbers.clone(), "")));
    client.integer(&format!("HSET hash{}", spelt(numbers, " value")));
}

#[test]
fn a_positive_count_draws_distinct_members_and_a_negative_one_reaches_them_all() {
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    for size in [40, 600] {
        fill(&mut client, 0..size);
        for command in ["SRANDMEMBER set", "HRANDFIELD hash"] {
            for count in [0, 3, size - 1, size + 1] {
                let drawn = into_items(client.call(&format!("{command} {count}")));
                assert_eq!(drawn.len(), count.min(size));
                let distinct = BTreeSet::from_iter(drawn);
                assert_eq!(distinct.len(), count.min(size));
                assert!(distinct.is_subset(&members(0..size)));
            }
            let drawn = into_items(client.call(&format!("{command} -{}", size * 30)));
            assert_eq!(drawn.len(), size * 30);
            assert_eq!(BTreeSet::from_iter(drawn), members(0..size));
        }
    }
}

#[test]
fn single_draws_favour_no_member_in_either_encoding() {
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    for packed_entries in [128, 0] {
        client.ok("FLUSHALL");
        client.ok(&format!(
            "CONFIG SET set-max-listpack-entries {packed_entries}"
        ));
        fill(&mut client, 0..10);
        let mut tally = BTreeMap::new();
        for member in client.pipeline(&["SRANDMEMBER set"; 3000]) {
            *tally.entry(member).or_insert(0) += 1;
        }
        assert_eq!(tally.len(), 10);
        assert!(tally.values().all(|n| (190..410).contains(n)), "{tally:?}");
    }
}

#[test]
fn an_endless_draw_is_refused() {
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    fill(&mut client, 0..1);
    for command in ["SRANDMEMBER set", "HRANDFIELD hash"] {
        let reply = client.call(&format!("{command} -9223372036854775807"));
        assert!(show(&reply).contains("value is out of range"));
    }
}

#[test]
fn spop_hands_out_each_member_once_and_deletes_the_set() {
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    fill(&mut client, 0..300);
    let mut popped = vec![client.call("SPOP set")];
    popped.extend(into_items(client.call("SPOP set 100")));
    assert_eq!(client.integer("SCARD set"), 199);
    popped.extend(into_items(client.call("SPOP set 1000")));
    popped.sort();
    assert!(popped.iter().eq(&members(0..300)));
    assert_eq!(client.integer("EXISTS set"), 0);
}

#[test]
fn a_scan_sees_every_lasting_member_while_the_collection_grows_and_shrinks() {
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    for (scan, remove) in [("SSCAN set", "SREM set"), ("HSCAN hash", "HDEL hash")] {
        fill(&mut client, 0..600);
        let (mut seen, mut cursor) = (BTreeSet::new(), "0".to_string());
        for step in 0.. {
            let mut page = into_items(client.call(&format!("{scan} {cursor} COUNT 200")));
            seen.extend(into_items(page.remove(1)));
            let Frame::Bulk(next) = page.remove(0) else {
                panic!("no cursor");
            };
            cursor = String::from_utf8(next).unwrap();
            match step % 2 {
                _ if cursor == "0" => break,
                0 => fill(&mut client, 600..4000),
                _ => _ = client.integer(&format!("{remove}{}", spelt(600..4000, ""))),
            }
        }
        assert!(seen.is_superset(&members(0..600)));
    }
}
