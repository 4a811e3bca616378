//! Field deadlines in Redis's format and in Valkey's: crossing to and from each, and the fixtures.

use std::fs;
use std::path::{Path, PathBuf};

use keyloom_tests::dataset::{assert_holds, contents};
use keyloom_tests::{Frame, Program, Server, assert_error, items, ok};

use crate::interchange::{by_file, by_migrate, by_restore};

/// Redis packs the first hash, and a snapshot freezes the last.
const HASHES: [(&str, usize, usize); 3] =
    [("small", 3, 1), ("table", 600, 1), ("large", 300, 4000)];
const FIRST_DEADLINE: i64 = 4_000_000_000_000;

fn fill(server: &Server) {
    let mut client = server.client();
    for (key, count, len) in HASHES {
        let line = |field: usize| match (field % 3, "7".repeat(len)) {
            (2, value) => format!("HSET {key} {field} {value}"),
            (_, value) => {
                let deadline = FIRST_DEADLINE + field as i64 * 100_000;
                format!("HSETEX {key} PXAT {deadline} FIELDS 1 {field} {value}")
            }
        };
        client.pipeline(&Vec::from_iter((0..count).map(line)));
    }
}

#[track_caller]
fn assert_deadlines(server: &Server, key: &str, count: usize) {
    let fields = String::from_iter((0..count).map(|field| format!(" {field}")));
    let found = server
        .client()
        .call(&format!("HPEXPIRETIME {key} FIELDS {count}{fields}"));
    let expected = (0..count as i64).map(|field| match field % 3 {
        2 => Frame::Integer(-1),
        _ => Frame::Integer(FIRST_DEADLINE + field * 100_000),
    });
    assert_eq!(items(&found), Vec::from_iter(expected), "{key}");
}

/// `dialects` are Keyloom's settings when it deals with Valkey, and with Redis.
fn both_ways(cross: fn(&Server, &mut Server), dialects: [&str; 2]) {
    for (reference, dialect) in [Program::Valkey, Program::Redis8].into_iter().zip(dialects) {
        let keyloom = || Server::keyloom(&["--shards", "4", "--rdb-dialect", dialect]);
        let reference = || Server::start(reference, &[]);
        for (source, mut target) in [(keyloom(), reference()), (reference(), keyloom())] {
            fill(&source);
            let expected = contents(&source);
            cross(&source, &mut target);
            assert_holds(&target, &expected);
            for (key, count, _) in HASHES {
                assert_deadlines(&target, key, count);
            }
        }
    }
}

#[test]
fn field_deadlines_cross_by_file() {
    both_ways(by_file, ["valkey", "redis"]);
}

#[test]
fn field_deadlines_cross_by_restore() {
    both_ways(by_restore, ["valkey", "redis"]);
}

#[test]
fn field_deadlines_cross_by_migrate_whatever_the_setting() {
    both_ways(by_migrate, ["redis", "valkey"]);
}

#[test]
fn a_hash_stays_if_the_target_has_no_field_deadlines() {
    let (server, old) = (Server::keyloom(&[]), Server::start(Program::Redis, &[]));
    fill(&server);
    let mut client = server.client();
    client.ok("SET plain 1");
    let migrate = format!("MIGRATE 127.0.0.1 {} '' 0 20000 KEYS small plain", old.port);
    assert_error(client.call(&migrate), "'small': its fields have deadlines");
    assert_deadlines(&server, "small", 3);
    assert_eq!(client.integer("EXISTS plain"), 0);
    assert_eq!(old.client().texts("KEYS *"), ["plain"]);
}

#[test]
fn a_file_takes_the_dialect_only_if_its_content_needs_one() {
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    let disputed_entry = format!("XADD stream 1-1 name {}", "x".repeat(16_378));
    for (line, header) in [
        ("HSETEX h EX 1000 FIELDS 1 a 1", "REDIS0012"),
        ("CONFIG SET rdb-dialect valkey", "VALKEY080"),
        ("HPERSIST h FIELDS 1 a", "REDIS0009"),
        (&disputed_entry, "VALKEY080"),
    ] {
        client.pipeline(&[line, "SAVE"]);
        assert!(
            fs::read(server.snapshot())
                .unwrap()
                .starts_with(header.as_bytes())
        );
    }
    for cross in [by_file, by_restore] {
        let mut valkey = Server::valkey(&[]);
        cross(&server, &mut valkey);
        let range = "XRANGE stream - +";
        assert!(valkey.client().call(range) == client.call(range));
    }
}

/// Each is a snapshot that holds only `key`, and that key's payload.
fn fixture(version: u16, extension: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/versions");
    folder.join(format!("{version}.{extension}"))
}

#[test]
fn the_files_and_payloads_of_each_version_load() {
    for version in [9, 11, 12, 80] {
        let program = if version == 12 {
            Program::Redis8
        } else {
            Program::Valkey
        };
        let (mut keyloom, mut reference) = (Server::keyloom(&[]), Server::start(program, &[]));
        reference.restart_from(&fixture(version, "rdb"));
        let expected = contents(&reference);
        assert_eq!(expected.len(), 1);
        let assert_whole = |keyloom: &Server| {
            assert_holds(keyloom, &expected);
            if version >= 12 {
                assert_deadlines(keyloom, "key", 3);
            }
        };
        let payload = fs::read(fixture(version, "dump")).unwrap();
        assert_eq!(payload[payload.len() - 10..][..2], version.to_le_bytes());
        let restore = [&b"RESTORE"[..], b"key", b"0", &payload];
        assert_eq!(keyloom.client().call_args(&restore), ok());
        assert_whole(&keyloom);
        keyloom.restart_from(&fixture(version, "rdb"));
        assert_whole(&keyloom);
    }
}
