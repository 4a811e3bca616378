//! Data crosses between Keyloom and the reference servers, both ways, by every road.

use std::path::Path;
use std::process::Command;

use keyloom_tests::dataset::{DATABASES, assert_holds, contents, fill, keys};
use keyloom_tests::{Frame, Program, Server, bulk, each_pair, ok};

/// `cross` brings all that the first server holds into the second, which starts empty.
fn both_ways(cross: impl Fn(&Server, &mut Server)) {
    for (reference, shards) in [
        (Program::Valkey, "4"),
        (Program::Redis, "1"),
        (Program::Redis8, "3"),
    ] {
        let keyloom = || Server::keyloom(&["--shards", shards]);
        let reference = || Server::start(reference, &[]);
        for (source, mut target) in [(keyloom(), reference()), (reference(), keyloom())] {
            fill(&source);
            let expected = contents(&source);
            assert!(expected.len() > 60);
            cross(&source, &mut target);
            assert_holds(&target, &expected);
        }
    }
}

pub fn by_restore(source: &Server, target: &mut Server) {
    let (mut source, mut target) = (source.client(), target.client());
    for db in DATABASES {
        source.ok(&format!("SELECT {db}"));
        target.ok(&format!("SELECT {db}"));
        for key in keys(&mut source) {
            let (Frame::Bulk(payload), Frame::Integer(deadline)) = (
                source.call_args(&[b"DUMP", &key[..]]),
                source.call_args(&[b"PEXPIRETIME", &key[..]]),
            ) else {
                panic!("no payload or deadline");
            };
            let deadline = deadline.max(0).to_string();
            let restore = [
                b"RESTORE",
                &key[..],
                deadline.as_bytes(),
                &payload,
                b"ABSTTL",
            ];
            assert_eq!(target.call_args(&restore), ok());
        }
    }
}

pub fn by_migrate(source: &Server, target: &mut Server) {
    let mut client = source.client();
    for db in DATABASES {
        client.ok(&format!("SELECT {db}"));
        let mut migrate = keyloom_tests::words(&format!(
            "MIGRATE 127.0.0.1 {} '' {db} 20000 KEYS",
            target.port
        ));
        let keys = keys(&mut client);
        if !keys.is_empty() {
            migrate.extend(keys);
            assert_eq!(client.call_args(&migrate), ok());
        }
        assert_eq!(client.integer("DBSIZE"), 0);
    }
}

pub fn by_file(source: &Server, target: &mut Server) {
    source.client().ok("SAVE");
    target.restart_from(&source.snapshot());
}

#[test]
fn every_type_crosses_by_restore() {
    both_ways(by_restore);
}

#[test]
fn every_type_crosses_by_migrate() {
    both_ways(by_migrate);
}

#[test]
fn every_type_crosses_by_file() {
    both_ways(by_file);
}

#[test]
fn redis_check_rdb_accepts_a_snapshot_of_the_oldest_version() {
    let server = Server::keyloom(&["--shards", "3"]);
    fill(&server);
    server.client().ok("SAVE");
    let check = Command::new("redis-check-rdb")
        .arg(server.snapshot())
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&check.stdout);
    assert!(
        check.status.success() && report.contains("Checksum OK"),
        "{report}"
    );
    // The streams' groups need a later version.
    for db in DATABASES {
        server
            .client()
            .pipeline(&[&format!("SELECT {db}"), "DEL stream", "SAVE"]);
    }
    assert!(
        std::fs::read(server.snapshot())
            .unwrap()
            .starts_with(b"REDIS0009")
    );
}

/// Each release adds its own file to the folder, and never changes an older one.
#[test]
fn the_snapshots_of_earlier_releases_load() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/snapshots");
    let files: Vec<_> = folder
        .read_dir()
        .unwrap()
        .map(|file| file.unwrap().path())
        .collect();
    assert!(!files.is_empty());
    for file in files {
        let (mut keyloom, mut valkey) = (Server::keyloom(&["--shards", "3"]), Server::valkey(&[]));
        keyloom.restart_from(&file);
        valkey.restart_from(&file);
        let expected = contents(&valkey);
        assert!(expected.len() > 60);
        assert_holds(&keyloom, &expected);
    }
}

#[test]
fn function_libraries_cross_in_files() {
    let library = "#!lua name=answers\nredis.register_function('answer', function() return 42 end)";
    let (mut keyloom, mut valkey) = (Server::keyloom(&[]), Server::valkey(&[]));
    valkey.client().call_args(&["FUNCTION", "LOAD", library]);
    valkey.client().pipeline(&["SAVE", "FUNCTION FLUSH"]);
    keyloom.restart_from(&valkey.snapshot());
    keyloom.client().ok("SAVE");
    valkey.restart_from(&keyloom.snapshot());
    for server in [keyloom, valkey] {
        assert_eq!(server.client().integer("FCALL answer 0"), 42);
    }
}

#[test]
fn restore_asking_restores_a_key() {
    each_pair(|pair| {
        pair.call("SET source value");
        for client in [&mut pair.keyloom, &mut pair.valkey] {
            let Frame::Bulk(payload) = client.call("DUMP source") else {
                panic!("no payload");
            };
            client.call_args(&[&b"RESTORE-ASKING"[..], b"copy", b"50000", &payload]);
        }
        assert_eq!(pair.call("GET copy"), bulk("value"));
        pair.script("TTL copy ; RESTORE-ASKING copy 0 x ; RESTORE-ASKING other 0 x");
    });
}
