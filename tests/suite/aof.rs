//! The append-only file of a running server: writing, rewriting, switching, and a failing disk.

use std::ffi::CString;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use keyloom_tests::dataset::{assert_holds, contents, fill};
use keyloom_tests::{Client, Frame, Pair, Server, Setup, assert_error, bulk, ok, show, wait_until};

use crate::snapshots::{add_ballast, limit_file_size};
use crate::statistics::{get, with_metrics};

pub const ALWAYS: [&str; 4] = ["--appendonly", "yes", "--appendfsync", "always"];
pub const NEVER: [&str; 4] = ["--appendonly", "yes", "--appendfsync", "no"];
pub const EVERYSEC: [&str; 2] = ["--appendonly", "yes"];

pub fn each_size(mut body: impl FnMut(Setup)) {
    for (shards, io) in [(1, "glommio"), (4, "epoll")] {
        println!("{shards} shards on {io}");
        body(Setup { shards, io });
    }
}

/// The file whose name has this after `appendonly.aof.`.
pub fn part(server: &Server, ending: &str) -> PathBuf {
    (server.dir()).join(format!("appendonlydir/appendonly.aof.{ending}"))
}

/// Those endings, in order, but for the lock's.
pub fn parts(server: &Server) -> Vec<String> {
    let entries = fs::read_dir(server.dir().join("appendonlydir")).unwrap();
    let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut endings = Vec::from_iter(names.map(|name| name.replace("appendonly.aof.", "")));
    endings.retain(|ending| ending != "lock");
    endings.sort();
    endings
}

pub fn wait_for_rewrite(client: &mut Client) {
    wait_until("no rewrite is due", || {
        let info = client.text("INFO persistence");
        info.contains("aof_rewrite_in_progress:0") && info.contains("aof_rewrite_scheduled:0")
    });
}

pub fn rewrite(client: &mut Client) {
    client.text("BGREWRITEAOF");
    wait_for_rewrite(client);
    assert_eq!(client.info("aof_last_bgrewrite_status"), "ok");
}

fn wait_for_field(client: &mut Client, field: &str, value: &str) {
    wait_until(&format!("{field} is {value}"), || {
        client.info(field) == value
    });
}

/// The rewrite that is to make this base stalls until the pipe is opened, and then fails.
fn stall_base(server: &Server, sequence: u32) -> PathBuf {
    wait_for_rewrite(&mut server.client());
    let path = part(server, &format!("{sequence}.base.rdb.partial"));
    let name = CString::new(path.as_os_str().as_bytes()).unwrap();
    // SAFETY: the name is terminated, and outlives the call.
    assert_eq!(unsafe { libc::mkfifo(name.as_ptr(), 0o600) }, 0);
    path
}

#[test]
fn every_type_survives_a_kill_in_an_increment_and_in_a_base() {
    each_size(|setup| {
        let mut server = setup.start(&ALWAYS);
        fill(&server);
        let library = "#!lua name=lib\\nredis.register_function('one', function() return 1 end)";
        (server.client()).text(&format!("FUNCTION LOAD \"{library}\""));
        let expected = contents(&server);
        for files in [["1.base.rdb", "1.incr.aof"], ["2.base.rdb", "2.incr.aof"]] {
            server.restart();
            assert_eq!(parts(&server), [files[0], files[1], "manifest"]);
            assert_holds(&server, &expected);
            let mut client = server.client();
            assert_eq!(client.figure("rdb_last_load_keys_loaded"), expected.len());
            assert_eq!(client.integer("FCALL one 0"), 1);
            rewrite(&mut client);
        }
    });
}

#[test]
fn writes_reach_the_file_unasked_and_a_stop_flushes_the_rest() {
    for (policy, stop) in [("everysec", "SHUTDOWN NOSAVE"), ("no", "")] {
        let mut server = Server::keyloom(&["--appendonly", "yes", "--appendfsync", policy]);
        let mut client = server.client();
        client.ok("SET first written");
        wait_until("the write is in the file", || {
            (fs::read(part(&server, "1.incr.aof")).unwrap()).ends_with(b"written\r\n")
        });
        client.pipeline(&vec!["INCR count"; 2000]);
        match stop {
            "" => server.signal(libc::SIGTERM),
            _ => client.send(stop),
        }
        assert!(server.wait_for_exit().success());
        server.restart();
        assert_eq!(server.client().call("GET count"), bulk("2000"));
    }
}

#[test]
fn a_write_is_in_the_file_by_the_time_of_its_reply() {
    each_size(|setup| {
        let server = setup.start(&NEVER);
        let [mut client, mut waiter] = [(); 2].map(|()| server.client());
        let holds = |text: &str| {
            let file = fs::read(part(&server, "1.incr.aof")).unwrap();
            String::from_utf8_lossy(&file).contains(text)
        };
        for number in 0..100 {
            client.ok(&format!("SET key:{number} value"));
            assert!(holds(&format!("key:{number}\r\n")));
        }
        waiter.send("BLMOVE from to LEFT LEFT 0");
        wait_until("it waits", || client.figure("blocked_clients") == 1);
        client.send("RPUSH from item");
        assert_eq!(waiter.read(), bulk("item"));
        assert!(holds("LMOVE"));
    });
}

#[test]
fn a_write_behind_an_endless_script_is_acknowledged_only_once_it_is_in_the_file() {
    let server = Server::keyloom(&[&NEVER[..], &["--busy-reply-threshold", "0"]].concat());
    let [mut client, mut writer, mut looping] = [(); 3].map(|()| server.client());
    looping.send("EVAL \"while true do end\" 1 held");
    wait_until("it runs", || client.figure("long_running_scripts") == 1);
    writer.send("SET other written");
    wait_until("the write has run", || client.integer("EXISTS other") == 1);
    writer.stream.set_nonblocking(true).unwrap();
    assert!(writer.stream.peek(&mut [0]).is_err());
    writer.stream.set_nonblocking(false).unwrap();
    client.ok("SCRIPT KILL");
    assert_error(looping.read(), "killed");
    assert_eq!(writer.read(), ok());
    let file = fs::read(part(&server, "1.incr.aof")).unwrap();
    assert!(file.ends_with(b"written\r\n"));
}

#[test]
fn replies_are_valkeys() {
    each_size(|setup| {
        let (keyloom, valkey) = (setup.start(&EVERYSEC), Server::valkey(&EVERYSEC));
        let mut pair = Pair::new(keyloom.client(), valkey.client());
        let settle = || [&keyloom, &valkey].map(|it| wait_for_rewrite(&mut it.client()));
        pair.script(
            "WAITAOF 1 0 0 ; SET a 1 ; WAITAOF 1 0 0 ; WAITAOF 1 1 20
             CONFIG SET appendfsync always ; SET a 2 ; WAITAOF 1 0 0 ; GET a
             CONFIG SET appendfsync no ; SET a 3 ; WAITAOF 1 0 50
             CONFIG SET appendfsync always ; WAITAOF 1 0 0
             BGREWRITEAOF now ; BGREWRITEAOF",
        );
        settle();
        pair.script("MULTI ; BGREWRITEAOF ; SET a 4 ; BGREWRITEAOF ; EXEC");
        settle();
        pair.script("CONFIG SET appendonly no ; WAITAOF 1 0 0 ; BGREWRITEAOF");
        settle();
        pair.script("CONFIG SET appendonly yes ; SET a 5 ; WAITAOF 1 0 0");
        let (mut ours, mut theirs) = (keyloom.client(), valkey.client());
        for field in "enabled last_bgrewrite_status last_write_status buffer_length".split(' ') {
            let field = format!("aof_{field}");
            assert_eq!(ours.info(&field), theirs.info(&field), "{field}");
        }
    });
}

#[test]
fn switching_on_keeps_the_data_and_switching_off_ends_the_file() {
    each_size(|setup| {
        let mut server = setup.start(&EVERYSEC);
        let mut client = server.client();
        client.pipeline(&["SET a 1", "CONFIG SET appendonly no", "SET a 2"]);
        wait_until("the file is closed", || server.log().contains("Closed"));
        server.restart();
        let mut client = server.client();
        assert_eq!(client.call("GET a"), bulk("1"));
        for _ in 0..20 {
            let lines = [
                "CONFIG SET appendonly no",
                "INCR a",
                "CONFIG SET appendonly yes",
            ];
            client.pipeline(&[&lines[..], &["INCR a"]].concat());
        }
        assert_eq!(
            show(&client.call("WAITAOF 1 0 0")),
            "[Integer(1), Integer(0)]"
        );
        wait_for_rewrite(&mut client);
        assert_eq!(parts(&server).len(), 3);
        server.restart();
        assert_eq!(server.client().call("GET a"), bulk("41"));
    });
}

#[test]
fn growth_starts_a_rewrite_and_a_failed_one_is_retried_later() {
    let (mut server, port) = with_metrics(&ALWAYS);
    let mut client = server.client();
    let obstacle = part(&server, "2.base.rdb.partial");
    client.ok("CONFIG SET auto-aof-rewrite-min-size 10kb");
    fs::create_dir(&obstacle).unwrap();
    client.pipeline(&vec!["INCR count"; 1000]);
    wait_for_field(&mut client, "aof_last_bgrewrite_status", "err");
    assert!(get(port, "/metrics").contains("keyloom_aof_last_rewrite_failed 1\n"));
    assert_eq!(client.integer("INCR count"), 1001);
    fs::remove_dir(&obstacle).unwrap();
    wait_for_field(&mut client, "aof_rewrites", "1");
    assert!(client.figure("aof_current_size") < 1000);
    assert!(get(port, "/metrics").contains("keyloom_aof_rewrites_total 1\n"));
    server.restart();
    assert_eq!(server.client().call("GET count"), bulk("1001"));
}

#[test]
fn one_rewrite_runs_at_a_time_and_its_failure_loses_nothing() {
    let mut server = Server::keyloom(&ALWAYS);
    let (mut client, pipe) = (server.client(), stall_base(&server, 2));
    assert!(client.text("BGREWRITEAOF").ends_with("started"));
    assert!(
        client
            .error("BGREWRITEAOF")
            .ends_with("already in progress")
    );
    client.ok("SET a 1");
    let _reader = File::open(pipe).unwrap();
    wait_for_field(&mut client, "aof_last_bgrewrite_status", "err");
    client.ok("SET b 2");
    server.restart();
    assert_eq!(server.client().texts("MGET a b"), ["1", "2"]);
}

#[test]
fn a_stop_is_refused_during_the_first_rewrite_unless_it_is_forced() {
    let mut server = Server::keyloom(&ALWAYS);
    let mut client = server.client();
    stall_base(&server, 2);
    client.pipeline(&["SET a old", "CONFIG SET appendonly no", "SET a new"]);
    client.ok("CONFIG SET appendonly yes");
    assert!(client.error("SHUTDOWN NOSAVE").contains("SHUTDOWN"));
    client.ok("SET a newer");
    client.send("SHUTDOWN NOSAVE FORCE");
    assert!(server.wait_for_exit().success());
    server.restart();
    assert_eq!(server.client().call("GET a"), bulk("old"));
    assert_eq!(parts(&server), ["1.base.rdb", "1.incr.aof", "manifest"]);
}

#[test]
fn a_full_disk_refuses_writes_until_there_is_room() {
    for (flags, holds_reply) in [(&ALWAYS[..], true), (&EVERYSEC, false)] {
        each_size(|setup| {
            let mut server = setup.start(flags);
            let (mut client, mut writer) = (server.client(), server.client());
            add_ballast(&mut client, 100);
            wait_for_field(&mut client, "aof_buffer_length", "0");
            let len = fs::metadata(part(&server, "1.incr.aof")).unwrap().len();
            limit_file_size(&server, len + 10);
            writer.send("SET caught in-the-middle");
            wait_for_field(&mut client, "aof_last_write_status", "err");
            assert!(client.error("SET refused x").starts_with("MISCONF"));
            assert_eq!(client.integer("EXISTS ballast:1"), 1);
            if holds_reply {
                writer.stream.set_nonblocking(true).unwrap();
                assert!(writer.stream.peek(&mut [0]).is_err());
                writer.stream.set_nonblocking(false).unwrap();
            }
            limit_file_size(&server, libc::RLIM_INFINITY);
            assert_eq!(writer.read(), ok());
            wait_for_field(&mut client, "aof_last_write_status", "ok");
            client.ok("SET later y");
            wait_for_field(&mut client, "aof_buffer_length", "0");
            server.restart();
            assert_eq!(server.client().integer("EXISTS caught later refused"), 2);
            assert!(!server.log().contains("torn"));
        });
    }
}

#[test]
fn a_stop_on_a_full_disk_says_what_is_lost_and_leaves_whole_files() {
    let mut server = Server::keyloom(&EVERYSEC);
    let mut client = server.client();
    add_ballast(&mut client, 100);
    wait_for_field(&mut client, "aof_buffer_length", "0");
    let len = fs::metadata(part(&server, "1.incr.aof")).unwrap().len();
    limit_file_size(&server, len + 10);
    client.ok("SET caught in-the-middle");
    server.signal(libc::SIGTERM);
    assert_eq!(server.wait_for_exit().code(), Some(1));
    assert!(server.log().contains("lacks the last writes"));
    assert_eq!(
        fs::metadata(part(&server, "1.incr.aof")).unwrap().len(),
        len
    );
}

#[test]
fn a_rewrite_is_scheduled_while_a_sync_has_the_turn() {
    let server = Server::keyloom(&[&EVERYSEC[..], &["--repl-diskless-sync-delay", "0"]].concat());
    let (mut client, mut replica) = (server.client(), server.client());
    // More than the sockets hold, so the snapshot waits for a replica that does not read.
    let mut value = vec![0; 512 << 10];
    for index in 0..96 {
        fastrand::fill(&mut value);
        client.call_args(&[b"SET", index.to_string().as_bytes(), &value]);
    }
    replica.pipeline(&["REPLCONF capa eof"]);
    replica.send("PSYNC ? -1");
    wait_until("the sync has begun", || {
        let mut start = [0; 100];
        replica.stream.peek(&mut start).unwrap();
        start.contains(&b'+')
    });
    assert!(client.text("BGREWRITEAOF").ends_with("scheduled"));
    assert_eq!(client.info("aof_rewrite_scheduled"), "1");
    drop(replica);
    wait_for_field(&mut client, "aof_rewrites", "1");
}

#[test]
fn a_failed_sync_is_mended_only_by_a_new_base() {
    let mut server = Server::keyloom(&ALWAYS);
    let (mut client, mut writer) = (server.client(), server.client());
    client.ok("SET a 0");
    // It takes writes, and cannot be synced.
    std::os::unix::fs::symlink("/dev/null", part(&server, "2.incr.aof")).unwrap();
    rewrite(&mut client);
    let pipe = stall_base(&server, 3);
    writer.send("SET a 1");
    wait_for_field(&mut client, "aof_last_write_status", "err");
    assert!(client.error("SET b 2").starts_with("MISCONF"));
    let _reader = File::open(pipe).unwrap();
    assert_eq!(writer.read(), ok());
    server.restart();
    let found = server.client().call("MGET a b");
    assert_eq!(found, Frame::Array(vec![bulk("1"), Frame::Null]));
}

#[test]
fn a_replica_starts_its_file_afresh_after_a_full_sync_and_reports_its_disk() {
    each_size(|setup| {
        let (primary, mut replica) = (Server::keyloom(&[]), setup.start(&ALWAYS));
        let (mut client, follow) = (
            primary.client(),
            format!("REPLICAOF 127.0.0.1 {}", primary.port),
        );
        client.ok("CONFIG SET repl-diskless-sync-delay 0");
        client.ok("SET count 10");
        replica.client().ok("SET own data");

        stall_base(&replica, 2);
        replica.client().ok(&follow);
        wait_for_field(&mut replica.client(), "master_link_status", "up");
        client.integer("INCR count");
        assert_eq!(client.integer("WAIT 1 0"), 1);
        assert_eq!(
            show(&client.call("WAITAOF 0 1 50")),
            "[Integer(0), Integer(0)]"
        );
        replica.restart();
        assert_eq!(replica.client().texts("KEYS *"), ["own"]);

        replica.client().ok(&follow);
        wait_for_field(&mut replica.client(), "master_link_status", "up");
        client.integer("INCR count");
        assert_eq!(
            show(&client.call("WAITAOF 0 1 0")),
            "[Integer(0), Integer(1)]"
        );
        replica.restart();
        let found = replica.client().call("MGET count own");
        assert_eq!(found, Frame::Array(vec![bulk("12"), Frame::Null]));
    });
}

#[test]
fn a_replica_that_restarts_from_its_file_keeps_it_from_a_primary_that_came_back_empty() {
    let mut primary = Server::keyloom(&["--repl-diskless-sync-delay", "0"]);
    let address = format!("127.0.0.1 {}", primary.port);
    let mut replica = Server::keyloom(&[&ALWAYS[..], &["--replicaof", &address]].concat());
    primary.client().pipeline(&["SET old 1", "WAITAOF 0 1 0"]);
    replica.kill();
    primary.restart();
    primary.client().ok("SET new 1");
    replica.restart();
    wait_until("the replica refuses", || {
        replica.log().contains("come back empty")
    });
    assert_eq!(replica.client().texts("KEYS *"), ["old"]);
}

#[test]
fn keys_do_not_expire_while_the_file_is_replayed() {
    each_size(|setup| {
        let mut server = setup.start(&ALWAYS);
        let mut client = server.client();
        client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
        client.pipeline(&["SET based 1 PX 1000", "SET gone 1 PX 1000"]);
        rewrite(&mut client);
        let persisted =
            client.pipeline(&["PERSIST based", "SET logged 1 PX 1000", "PERSIST logged"]);
        let kept = persisted
            .iter()
            .filter(|it| **it == Frame::Integer(1))
            .count();
        client.ok("SET clock 1 PX 1000");
        wait_until("the deadlines pass", || client.integer("EXISTS clock") == 0);
        server.restart();
        let mut client = server.client();
        assert_eq!(client.integer("EXISTS based logged"), kept as i64);
        wait_until("the rest expires", || {
            client.integer("DBSIZE") == kept as i64
        });
    });
}
