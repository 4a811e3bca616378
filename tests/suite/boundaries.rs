//! Values on either side of each length, number and count at which an encoding changes cross between
//! Keyloom and the reference servers.

use std::fs;
use std::process::Command;

use keyloom_tests::dataset::{assert_holds, contents};
use keyloom_tests::{Client, Frame, Program, Server, assert_error, bulk, ok};

use crate::interchange::{by_file, by_migrate, by_restore};

/// Redis and Valkey 9.1 write a listpack's element of these lengths differently.
const DISPUTED: [usize; 2] = [16_378, 2_097_146];
/// The last length of each form: of integers as text, of RDB's lengths, of listpacks' headers and
/// back-lengths, and of Keyloom's own headers.
const LAST_LENGTHS: [usize; 10] = [0, 11, 20, 63, 125, 254, 4095, 8191, 16_383, 65_535];

/// Keep every element in a listpack, and a stream in one node.
const PACKING: [&str; 4] = [
    "CONFIG SET hash-max-listpack-value 3000000",
    "CONFIG SET zset-max-listpack-value 3000000",
    "CONFIG SET stream-node-max-bytes 0",
    "CONFIG SET stream-node-max-entries 0",
];

#[track_caller]
fn add(client: &mut Client, words: &[&str]) {
    let reply = client.call_args(words);
    assert!(!matches!(reply, Frame::Error(_)), "{reply:?}");
}

fn add_collections(client: &mut Client, name: &str, word: &str) {
    let key = |kind| format!("{kind}:{name}");
    add(client, &["SET", &key("string"), word]);
    add(client, &["RPUSH", &key("list"), "first", word, "last"]);
    add(client, &["SADD", &key("set"), word, "1"]);
    add(client, &["HSET", &key("hash"), word, "1", "field", word]);
    add(client, &["ZADD", &key("zset"), "1", word, "2", "last"]);
}

/// `word` is a value, a name that a node's entries share, and a name of one entry's own.
fn add_stream(client: &mut Client, key: &str, word: &str) {
    add(client, &["XADD", key, "1-1", word, "shared"]);
    add(client, &["XADD", key, "2-1", "field", word, word, "own"]);
    add(client, &["XADD", key, "3-1", "field", "last"]);
}

fn add_lengths(client: &mut Client) {
    let lengths = LAST_LENGTHS.into_iter().flat_map(|len| [len, len + 1]);
    for len in lengths.chain([DISPUTED[0] - 1, DISPUTED[0] + 1]) {
        let word = "x".repeat(len);
        add(client, &["SET", &word, "named"]);
        add_collections(client, &format!("length:{len}"), &word);
        add_stream(client, &format!("stream:length:{len}"), &word);
    }
    for len in [DISPUTED[1] - 1, DISPUTED[1] + 1] {
        let (key, word) = (format!("stream:length:{len}"), "x".repeat(len));
        add(client, &["XADD", &key, "1-1", "field", &word, "last", "1"]);
    }
    for len in DISPUTED {
        add_collections(client, &format!("length:{len}"), &"x".repeat(len));
    }
}

fn add_numbers(client: &mut Client) {
    let powers = [6, 7, 8, 12, 13, 14, 15, 16, 23, 24, 31, 32, 63].map(|bits| 1i128 << bits);
    let numbers = powers.iter().flat_map(|&at| [at - 1, at, -at, -at - 1]);
    for number in numbers.chain([-1, 0, 12, 13]) {
        let word = number.to_string();
        add_collections(client, &format!("number:{word}"), &word);
        add_stream(client, &format!("stream:number:{word}"), &word);
        add(client, &["ZADD", "scores", &word, &word]);
        // IDs are stored as differences from a node's first, and the last ID as two lengths.
        let (key, part) = (format!("stream:id:{word}"), number.unsigned_abs());
        for id in [
            format!("0-{}", part + 1),
            "1-0".into(),
            format!("{}-{part}", part + 2),
        ] {
            add(client, &["XADD", &key, &id, "field", "value"]);
        }
    }
    for word in ["-0", "007", "+1", " 1", "1.0"] {
        add_collections(client, &format!("text:{word}"), word);
        add_stream(client, &format!("stream:text:{word}"), word);
    }
    for id in ["0-1", &format!("{0}-{0}", u64::MAX)] {
        add(client, &["XADD", "stream:widest", id, "field", "value"]);
    }
}

fn add_counts(client: &mut Client) {
    let numbers: Vec<_> = (0..65_536).map(|number| number.to_string()).collect();
    let numbers: Vec<_> = numbers.iter().map(String::as_str).collect();
    for count in [63, 64, 16_383, 16_384] {
        for (command, width) in [("RPUSH", 1), ("SADD", 1), ("HSET", 2), ("ZADD", 2)] {
            let head = [command, &format!("count:{command}:{count}")];
            add(client, &[&head, &numbers[..count * width]].concat());
        }
    }
    // Listpacks of 65,533, 65,535 and 65,537 elements. Their header counts no further than 65,534.
    for fields in [32_759, 32_760, 32_761] {
        let head = ["XADD", &format!("stream:fields:{fields}"), "1-1"];
        add(client, &[&head, &numbers[..2 * fields]].concat());
        add(client, &["XADD", head[1], "2-1", "other", "1"]);
    }
    // A node starts with its counts of entries, which widen as any integer does.
    for entries in [127, 128, 4095, 4096] {
        let line = |id| format!("XADD stream:entries:{entries} {id}-0 field value");
        client.pipeline(&Vec::from_iter((1..=entries).map(line)));
    }
}

fn add_disputed_streams(client: &mut Client) {
    for len in DISPUTED {
        add_stream(client, &format!("stream:{len}"), &"x".repeat(len));
    }
}

fn start(program: Program) -> Server {
    match program {
        Program::Keyloom => Server::keyloom(&["--shards", "3"]),
        // It then checks each element, forwards and backwards, as it loads.
        _ => Server::start(program, &["--sanitize-dump-payload", "yes"]),
    }
}

type Road = fn(&Server, &mut Server);

/// MIGRATE empties the source, so it comes last.
const EVERY_ROAD: [Road; 3] = [by_file, by_restore, by_migrate];

fn assert_crosses(from: Program, to: Program, fill: fn(&mut Client), roads: &[Road]) {
    let source = start(from);
    let mut client = source.client();
    PACKING.iter().for_each(|line| client.ok(line));
    fill(&mut client);
    let expected = contents(&source);
    assert!(!expected.is_empty());
    for road in roads {
        let mut target = start(to);
        road(&source, &mut target);
        assert_holds(&target, &expected);
    }
}

fn assert_crosses_both_ways(references: &[Program], fill: fn(&mut Client)) {
    for &reference in references {
        assert_crosses(Program::Keyloom, reference, fill, &EVERY_ROAD);
        assert_crosses(reference, Program::Keyloom, fill, &EVERY_ROAD);
    }
}

const REFERENCES: [Program; 3] = [Program::Redis, Program::Redis8, Program::Valkey];

#[test]
fn every_boundary_of_a_length_crosses() {
    assert_crosses_both_ways(&REFERENCES, add_lengths);
}

#[test]
fn every_boundary_of_a_number_crosses() {
    assert_crosses_both_ways(&REFERENCES, add_numbers);
}

#[test]
fn every_boundary_of_a_count_crosses() {
    assert_crosses_both_ways(&REFERENCES, add_counts);
}

#[test]
fn streams_of_the_disputed_lengths_cross_with_redis() {
    assert_crosses_both_ways(&[Program::Redis, Program::Redis8], add_disputed_streams);
}

#[test]
fn streams_of_the_disputed_lengths_come_from_valkey_and_migrate_to_it() {
    let (keyloom, valkey) = (Program::Keyloom, Program::Valkey);
    assert_crosses(valkey, keyloom, add_disputed_streams, &EVERY_ROAD);
    assert_crosses(keyloom, valkey, add_disputed_streams, &[by_migrate]);
}

#[test]
fn valkey_refuses_a_payload_of_the_disputed_lengths_from_keyloom_as_from_redis() {
    let valkey = start(Program::Valkey);
    for source in [Program::Keyloom, Program::Redis].map(start) {
        let mut client = source.client();
        add_stream(&mut client, "stream", &"x".repeat(DISPUTED[0]));
        let payload = dump(&mut client);
        let reply = (valkey.client()).call_args(&[&b"RESTORE"[..], b"stream", b"0", &payload]);
        assert_error(reply, "Bad data format");
    }
}

fn dump(client: &mut Client) -> Vec<u8> {
    match client.call("DUMP stream") {
        Frame::Bulk(payload) => payload,
        other => panic!("not a payload: {other:?}"),
    }
}

/// Each holds one stream, `stream`, with an entry for each disputed length as both name and value.
/// Keyloom wrote them all: the `long` ones with Redis's back-lengths, and the `short` ones with
/// Valkey's, as it did up to commit 547f310.
fn fixture(name: &str) -> Vec<u8> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/back-lengths");
    let gzip = Command::new("gzip")
        .args(["-dc", &format!("{folder}/{name}.gz")])
        .output()
        .unwrap();
    assert!(gzip.status.success());
    gzip.stdout
}

#[test]
fn files_and_payloads_with_either_back_length_load_whole_and_leave_in_the_long_form() {
    let entry = |len: usize| {
        let word = bulk("x".repeat(len));
        let fields = Frame::Array(vec![word.clone(), word]);
        Frame::Array(vec![bulk(format!("{len}-0")), fields])
    };
    let (entries, long) = (
        Frame::Array(DISPUTED.map(entry).into()),
        fixture("long.dump"),
    );
    let assert_whole = |server: &Server| {
        let mut client = server.client();
        assert!(client.call("XRANGE stream - +") == entries);
        assert!(dump(&mut client) == long);
    };
    assert_eq!(fixture("short.dump").len() + 4, long.len());
    for form in ["short", "long"] {
        let mut server = start(Program::Keyloom);
        let payload = fixture(&format!("{form}.dump"));
        let restore = [&b"RESTORE"[..], b"stream", b"0", &payload];
        assert_eq!(server.client().call_args(&restore), ok());
        assert_whole(&server);
        fs::write(server.snapshot(), fixture(&format!("{form}.rdb"))).unwrap();
        server.restart();
        assert_whole(&server);
    }
}
