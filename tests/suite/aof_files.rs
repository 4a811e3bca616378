//! The append-only file at the start: other servers' files, old layouts, and damage.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use keyloom_protocol::write_request;
use keyloom_tests::dataset::{assert_holds, contents, fill};
use keyloom_tests::{Program, Server, bulk, refusal_to_start, wait_until};

use crate::aof::{ALWAYS, each_size, part, parts, rewrite};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/aof");

fn requests(lines: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for line in lines {
        write_request(&mut bytes, &Vec::from_iter(line.split(' ')));
    }
    bytes
}

fn append(path: &Path, bytes: &[u8]) {
    let mut file = File::options().append(true).open(path).unwrap();
    file.write_all(bytes).unwrap();
}

fn directory(server: &Server) -> PathBuf {
    server.dir().join("appendonlydir")
}

fn files_in(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(directory)
        .unwrap()
        .map(|it| it.unwrap().path());
    let read = |path: PathBuf| (path.file_name().unwrap().into(), fs::read(&path).unwrap());
    paths.map(read).collect()
}

/// Stops the server, and puts these in the place of its files.
fn plant(server: &mut Server, files: &BTreeMap<PathBuf, Vec<u8>>) {
    server.kill();
    fs::remove_dir_all(directory(server)).unwrap();
    fs::create_dir(directory(server)).unwrap();
    for (name, bytes) in files {
        fs::write(directory(server).join(name), bytes).unwrap();
    }
}

/// Leaves data in a base, and more in an increment with annotations.
fn write_history(server: &Server) {
    let mut client = server.client();
    client.ok("CONFIG SET aof-timestamp-enabled yes");
    fill(server);
    rewrite(&mut client);
    client.pipeline(&["SELECT 15", "FLUSHDB", "SELECT 1", "FLUSHDB"]);
    let lines = "SADD s a b c d;SPOP s 2;SET t v EX 100000;INCRBYFLOAT f 1.5;XADD x * a b;\
        MULTI;SELECT 2;RPUSH l a b;SELECT 3;HSET h a b;EXEC;\
        EVAL \"redis.call('INCR','n') redis.call('INCR','m')\" 0";
    client.pipeline(&Vec::from_iter(lines.split(';')));
}

pub fn assert_redis_accepts(manifest: &Path) {
    let output = Command::new("redis-check-aof").arg(manifest).output();
    let output = output.expect("redis-check-aof is missing: run scripts/test");
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn other_servers_load_keylooms_files() {
    let flags = [&ALWAYS[..], &["--appendfilename", "my \"é\".aof"]].concat();
    each_size(|setup| {
        let keyloom = setup.start(&flags);
        write_history(&keyloom);
        assert_redis_accepts(&directory(&keyloom).join("my \"é\".aof.manifest"));
        let (files, expected) = (files_in(&directory(&keyloom)), contents(&keyloom));
        assert!(files[Path::new("my \"é\".aof.2.incr.aof")].starts_with(b"#TS:"));
        for program in [Program::Valkey, Program::Redis8] {
            let mut other = Server::start(program, &flags);
            other.client().call("PING");
            plant(&mut other, &files);
            other.restart();
            assert_holds(&other, &expected);
        }
    });
}

#[test]
fn keyloom_loads_other_servers_files_and_goes_on_in_them() {
    for program in [Program::Valkey, Program::Redis, Program::Redis8] {
        for (preamble, shards) in [("yes", "1"), ("no", "4")] {
            println!("{program:?}, with a preamble: {preamble}");
            let flags = [&ALWAYS[..], &["--aof-use-rdb-preamble", preamble]].concat();
            let mut other = Server::start(program, &flags);
            write_history(&other);
            let expected = contents(&other);
            other.client().send("SHUTDOWN");
            other.wait_for_exit();
            let mut keyloom = Server::keyloom(&[&ALWAYS[..], &["--shards", shards]].concat());
            keyloom.client().call("PING");
            plant(&mut keyloom, &files_in(&directory(&other)));
            keyloom.restart();
            assert_holds(&keyloom, &expected);
            keyloom.client().ok("SET added here");
            plant(&mut other, &files_in(&directory(&keyloom)));
            other.restart();
            assert_holds(&other, &contents(&keyloom));
        }
    }
}

fn started() -> Server {
    let server = Server::keyloom(&[&ALWAYS[..], &["--shards", "4"]].concat());
    server.client().ok("SET a 1");
    server
}

#[test]
fn every_stored_format_still_loads() {
    let mut server = started();
    let fixtures = Vec::from_iter(fs::read_dir(FIXTURES).unwrap());
    assert!(!fixtures.is_empty());
    for fixture in fixtures {
        plant(&mut server, &files_in(&fixture.unwrap().path()));
        server.restart();
        let mut client = server.client();
        assert_eq!(client.texts("MGET based logged"), ["1", "2"]);
        assert_eq!(client.integer("PEXPIRETIME logged"), 4_102_444_800_000);
        client.ok("SELECT 1");
        assert_eq!(client.texts("LRANGE list 0 -1"), ["a", "b"]);
    }
}

#[test]
fn a_single_file_of_the_old_kind_becomes_the_base() {
    let mut server = started();
    server.client().ok("SAVE");
    let preamble = fs::read(server.snapshot()).unwrap();
    let half_upgraded = [(
        "appendonly.aof.manifest".into(),
        b"file appendonly.aof seq 1 type b\n".into(),
    )];
    for (start, files) in [
        (preamble, BTreeMap::new()),
        (requests(&["SET a 1"]), BTreeMap::new()),
        (requests(&["SET a 1"]), half_upgraded.into()),
    ] {
        plant(&mut server, &files);
        let old = server.dir().join("appendonly.aof");
        fs::write(
            &old,
            [start, requests(&["INCR a"]), b"*2\r\n$4".into()].concat(),
        )
        .unwrap();
        server.restart();
        assert_eq!(server.client().integer("INCR a"), 3);
        assert!(!old.exists());
        server.restart();
        assert_eq!(server.client().call("GET a"), bulk("3"));
        rewrite(&mut server.client());
        assert_eq!(
            parts(&server),
            ["2.base.rdb", "2.incr.aof", "manifest", "torn"]
        );
    }
}

#[test]
fn a_snapshot_is_kept_when_there_is_no_append_only_file_yet() {
    let mut server = started();
    server.client().ok("SAVE");
    plant(&mut server, &BTreeMap::new());
    server.restart();
    assert_eq!(server.client().integer("INCR a"), 2);
    server.restart();
    assert_eq!(server.client().call("GET a"), bulk("2"));
}

#[test]
fn a_torn_tail_is_cut_back_to_the_last_whole_transaction() {
    let mut server = started();
    let (increment, transaction) = (
        part(&server, "1.incr.aof"),
        requests(&["MULTI", "INCR a", "INCR b"]),
    );
    for (round, tail) in [
        &b"*3\r\n$3\r\nSET\r\n$1\r\na\r\n$5\r\nab"[..],
        b"*",
        b"#TS:17",
        &transaction,
        &[0; 100_000],
        &[&transaction[..transaction.len() - 3], &[0; 4096]].concat(),
    ]
    .into_iter()
    .enumerate()
    {
        let whole = fs::read(&increment).unwrap();
        append(&increment, tail);
        server.restart();
        assert_eq!(server.log().matches("Cut a torn tail").count(), round + 1);
        assert_eq!(fs::read(&increment).unwrap(), whole);
        assert_eq!(fs::read(part(&server, "torn")).unwrap(), tail);
        assert_eq!(server.client().integer("INCR a"), round as i64 + 2);
    }
    let mut strict = Server::keyloom(&[&ALWAYS[..], &["--aof-load-truncated", "no"]].concat());
    strict.client().ok("SET a 1");
    append(&part(&strict, "1.incr.aof"), &transaction);
    assert!(strict.fail_to_restart().contains("aof-load-truncated"));
}

#[test]
fn other_damage_stops_the_start_and_leaves_the_files_alone() {
    let mut server = started();
    let mut sound = files_in(&directory(&server));
    sound.insert(
        "appendonly.aof.7.incr.aof".into(),
        requests(&["SET unlisted 1"]),
    );
    let name = |ending| PathBuf::from(format!("appendonly.aof.{ending}"));
    let (base, increment) = (&sound[&name("1.base.rdb")], &sound[&name("1.incr.aof")]);
    let followed = |bytes: &[u8]| Some([increment, bytes, &requests(&["SET b 2"])].concat());
    let listing = |more: &str| Some([&sound[&name("manifest")], more.as_bytes()].concat());
    for (ending, content, message) in [
        (
            "1.incr.aof",
            followed(b"garbage\r\n"),
            "at offset 50: it is not RESP",
        ),
        ("1.incr.aof", followed(&[0; 100]), "not RESP"),
        ("1.incr.aof", followed(&requests(&["NOSUCH a"])), "NOSUCH"),
        ("1.incr.aof", followed(&requests(&["SHUTDOWN"])), "SHUTDOWN"),
        (
            "1.incr.aof",
            followed(&requests(&["LPUSH a x"])),
            "WRONGTYPE",
        ),
        ("1.incr.aof", followed(&requests(&["SELECT 99"])), "SELECT"),
        ("1.incr.aof", None, "No such file"),
        (
            "1.base.rdb",
            Some(base[..base.len() - 3].into()),
            "1.base.rdb",
        ),
        ("1.base.rdb", Some(b"*2\r\n$4".into()), "not the last file"),
        ("manifest", listing("file ../x seq 2 type i\n"), "line 3"),
        ("manifest", Some(Vec::new()), "lists no file"),
        ("manifest", None, "it is missing"),
    ] {
        let mut files = sound.clone();
        match content {
            Some(content) => files.insert(name(ending), content),
            None => files.remove(&name(ending)),
        };
        plant(&mut server, &files);
        let log = server.fail_to_restart();
        assert!(log.contains(message), "{message}: {log}");
        assert_eq!(files_in(&directory(&server)), files);
    }
}

#[test]
fn leftovers_go_and_other_files_stay() {
    let mut server = started();
    server.kill();
    for ending in [
        "2.base.rdb.partial",
        "2.base.rdb",
        "2.incr.aof",
        "old",
        "1.incr.aof.bak",
    ] {
        fs::write(part(&server, ending), "left").unwrap();
    }
    append(
        &part(&server, "manifest"),
        b"file appendonly.aof.old seq 1 type h\n",
    );
    server.restart();
    assert_eq!(
        parts(&server),
        ["1.base.rdb", "1.incr.aof", "1.incr.aof.bak", "manifest"]
    );
    assert_eq!(server.client().call("GET a"), bulk("1"));
}

#[test]
fn a_second_server_is_kept_out_of_the_directory() {
    let first = started();
    let (dir, files) = (first.dir().to_str().unwrap(), files_in(&directory(&first)));
    let refusal = refusal_to_start(&["--dir", dir, "--appendonly", "yes"]);
    assert!(refusal.contains("another server is using it"), "{refusal}");
    let second = Server::keyloom(&["--dir", dir]);
    let mut client = second.client();
    client.ok("CONFIG SET appendonly yes");
    wait_until("its rewrite fails", || {
        (client.info("aof_last_bgrewrite_error")).contains("another server")
    });
    assert_eq!(files_in(&directory(&first)), files);
}
