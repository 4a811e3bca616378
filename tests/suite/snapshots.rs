//! Saving while traffic goes on, loading, and what happens when either fails.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use keyloom_tests::dataset::{assert_holds, contents, fill, keys};
use keyloom_tests::{Client, Frame, Program, Server, bulk, each_setup, show, wait_until};

/// Enough data that a save takes many slices.
pub fn add_ballast(client: &mut Client, count: usize) {
    let value = "v".repeat(1000);
    for start in (0..count).step_by(100) {
        let pairs =
            (start..start + 100).flat_map(|index| [format!("ballast:{index}"), value.clone()]);
        client.call_args(&["MSET".into()].into_iter().chain(pairs).collect::<Vec<_>>());
    }
}

fn wait_for_save(client: &mut Client) {
    wait_until("the save ends", || {
        client.info("rdb_bgsave_in_progress") == "0"
    });
}

#[test]
fn a_snapshot_under_transfers_and_renames_has_the_right_sum_and_key_count() {
    const ACCOUNTS: usize = 40;
    const TOKENS: usize = 20;
    const BALLAST: usize = 3000;
    let mut reader = Server::keyloom(&["--shards", "2"]);
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        add_ballast(&mut client, BALLAST);
        (0..ACCOUNTS).for_each(|index| client.ok(&format!("SET account:{index} 100")));
        (0..TOKENS).for_each(|index| client.ok(&format!("SET token:{index}:0 x")));
        let (done, rounds) = (AtomicBool::new(false), AtomicUsize::new(0));
        let race = |lines: &dyn Fn(usize) -> Vec<String>| {
            let mut client = server.client();
            for round in (0..20_000).take_while(|_| !done.load(Relaxed)) {
                let replies = client.pipeline(&lines(round));
                assert!(!replies.iter().any(|reply| matches!(reply, Frame::Error(_))));
                rounds.fetch_add(1, Relaxed);
            }
        };
        let transfer = |round: usize| {
            let (from, to) = (round % ACCOUNTS, (round * 7 + 3) % ACCOUNTS);
            vec![
                "MULTI".into(),
                format!("DECRBY account:{from} {round}"),
                format!("INCRBY account:{to} {round}"),
                "EXEC".into(),
            ]
        };
        let rename = |round: usize| {
            let line = |index| format!("RENAME token:{index}:{round} token:{index}:{}", round + 1);
            (0..TOKENS).map(line).collect()
        };
        let copies = thread::scope(|scope| {
            scope.spawn(|| race(&transfer));
            scope.spawn(|| race(&transfer));
            scope.spawn(|| race(&rename));
            let copies = [0, 1, 2].map(|copy| {
                let before = rounds.load(Relaxed);
                wait_until("the writers run", || rounds.load(Relaxed) > before + 10);
                client.ok("SAVE");
                let path = server.dir().join(copy.to_string());
                fs::copy(server.snapshot(), &path).map(|_| path).unwrap()
            });
            done.store(true, Relaxed);
            copies
        });
        for copy in copies {
            reader.restart_from(&copy);
            let mut client = reader.client();
            let balance = |index| client.integer(&format!("INCRBY account:{index} 0"));
            assert_eq!(
                (0..ACCOUNTS).map(balance).sum::<i64>(),
                ACCOUNTS as i64 * 100
            );
            assert_eq!(keys(&mut client).len(), ACCOUNTS + TOKENS + BALLAST);
        }
    });
}

#[test]
fn changes_after_bgsave_stay_out_of_the_file() {
    let changes: [&[&str]; 3] = [
        &[
            "APPEND large x",
            "RPUSH list:700 x",
            "DEL hash:20",
            "PERSIST set:1",
            "SET new 1",
        ],
        &[
            "SWAPDB 0 1",
            "DEL string:3",
            "SELECT 1",
            "RENAME large moved",
            "MOVE zset:700 5",
        ],
        &[
            "SET string:20 x",
            "FLUSHALL",
            "SET string:1 x",
            "FLUSHDB ASYNC",
        ],
    ];
    for (changes, shards) in changes.into_iter().zip(["1", "3", "4"]) {
        let mut server = Server::keyloom(&["--shards", shards]);
        let mut client = server.client();
        fill(&server);
        add_ballast(&mut client, 1000);
        client.pipeline(&[
            "SETRANGE large 1500000 end",
            "SETRANGE untouched 1500000 end",
        ]);
        let expected = contents(&server);
        let replies = client.pipeline(&[&["BGSAVE"], changes].concat());
        assert_eq!(
            replies[0],
            Frame::Simple("Background saving started".into())
        );
        wait_for_save(&mut client);
        server.restart();
        assert_holds(&server, &expected);
    }
}

#[test]
fn bgsave_in_a_transaction_sees_all_of_it() {
    let mut server = Server::keyloom(&["--shards", "4"]);
    let mut client = server.client();
    client.pipeline(&["MULTI", "SET a 1", "BGSAVE", "SET b 1", "EXEC"]);
    wait_until("the file exists", || server.snapshot().exists());
    server.restart();
    assert_eq!(server.client().integer("EXISTS a b"), 2);
}

#[test]
fn stopping_saves_when_asked_or_configured() {
    let configured = ["--save", "3600 1"];
    for (flags, command, kept) in [
        (&[][..], Some("SHUTDOWN"), 0),
        (&[], Some("SHUTDOWN SAVE"), 1),
        (&[], None, 0),
        (&configured, Some("SHUTDOWN"), 1),
        (&configured, Some("SHUTDOWN NOSAVE"), 0),
        (&configured, None, 1),
    ] {
        let mut server = Server::keyloom(flags);
        let mut client = server.client();
        client.ok("SET key value");
        match command {
            Some(command) => client.send(command),
            None => server.signal(libc::SIGTERM),
        }
        assert!(server.wait_for_exit().success());
        assert_eq!(client.read_or_closed(), None);
        server.restart();
        assert_eq!(
            server.client().integer("DBSIZE"),
            kept,
            "{flags:?} {command:?}"
        );
    }
}

#[test]
fn a_save_point_saves_once_enough_has_changed() {
    let server = Server::keyloom(&["--save", "3600 1 1 3", "--dbfilename", "other.rdb"]);
    let mut client = server.client();
    let started = client.integer("LASTSAVE");
    client.ok("MSET a 1 b 2");
    assert_eq!(client.info("rdb_changes_since_last_save"), "2");
    client.ok("SET c 3");
    wait_until("it saves", || client.integer("LASTSAVE") > started);
    assert_eq!(client.info("rdb_changes_since_last_save"), "0");
    assert!(server.dir().join("other.rdb").exists());
}

/// The kernel refuses writes past the limit, as it does on a full disk.
pub fn limit_file_size(server: &Server, bytes: libc::rlim_t) {
    let limit = libc::rlimit {
        rlim_cur: bytes,
        rlim_max: libc::RLIM_INFINITY,
    };
    // SAFETY: `limit` outlives the call, and the old limit is not asked for.
    let status = unsafe {
        libc::prlimit(
            server.pid() as libc::pid_t,
            libc::RLIMIT_FSIZE,
            &limit,
            std::ptr::null_mut(),
        )
    };
    assert_eq!(status, 0);
}

#[test]
fn a_failed_write_leaves_the_previous_file_and_is_reported() {
    let mut server = Server::keyloom(&["--shards", "3"]);
    let mut client = server.client();
    client.pipeline(&["SET key value", "SAVE"]);
    let previous = fs::read(server.snapshot()).unwrap();
    add_ballast(&mut client, 2000);
    limit_file_size(&server, 100_000);
    for command in ["SAVE", "SHUTDOWN SAVE"] {
        assert!(matches!(client.call(command), Frame::Error(_)));
    }
    assert_eq!(client.info("rdb_last_bgsave_status"), "err");
    assert!(server.log().contains("File too large"));
    assert_eq!(fs::read(server.snapshot()).unwrap(), previous);
    assert!(!server.dir().join("dump.rdb.partial").exists());

    limit_file_size(&server, libc::RLIM_INFINITY);
    client.ok("SAVE");
    assert_eq!(client.info("rdb_last_bgsave_status"), "ok");
    server.restart();
    assert_eq!(server.client().integer("DBSIZE"), 2001);
}

#[test]
fn a_kill_during_a_save_leaves_the_previous_file_and_is_reported() {
    let mut server = Server::keyloom(&["--shards", "2"]);
    let partial = server.dir().join("dump.rdb.partial");
    // The save may win the race with the kill, so this tries until it has lost.
    wait_until("a save is cut short", || {
        let mut client = server.client();
        client.pipeline(&["FLUSHALL", "SET key value", "SAVE"]);
        add_ballast(&mut client, 20_000);
        client.call("BGSAVE");
        wait_until("writing starts", || {
            partial.exists() || client.info("rdb_bgsave_in_progress") == "0"
        });
        server.signal(libc::SIGKILL);
        server.wait_for_exit();
        let cut_short = partial.exists();
        server.restart();
        cut_short
    });
    assert_eq!(server.client().integer("DBSIZE"), 1);
    assert_eq!(server.client().info("rdb_last_bgsave_status"), "err");
    assert!(server.log().contains("did not finish"));
}

#[test]
fn a_damaged_file_stops_the_start_and_is_left_as_it_is() {
    let mut server = Server::keyloom(&["--shards", "2", "--save", "3600 1"]);
    server.client().ok("SET key a-value-to-damage");
    server.client().ok("SAVE");
    let whole = fs::read(server.snapshot()).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() - 12] ^= 1;
    let key_offset = whole
        .windows(5)
        .rposition(|bytes| bytes == b"\0\x03key")
        .unwrap();
    for (damaged, offset, cause) in [
        (&flipped[..], whole.len() - 8, "the checksum does not match"),
        (
            &whole[..whole.len() - 12],
            key_offset,
            "key \"key\": the data ends too early",
        ),
        (b"not a snapshot", 0, "this is not an RDB file"),
        (
            b"REDIS0079\xff",
            0,
            "Keyloom does not support RDB version 79",
        ),
        (b"REDIS0004\xfe\x20\xff", 9, "it holds database 32"),
        (
            b"REDIS0004\0\x01k\0\0\x01k\0\xff",
            13,
            "key \"k\": the key occurs twice",
        ),
    ] {
        fs::write(server.snapshot(), damaged).unwrap();
        let log = server.fail_to_restart();
        assert!(
            log.contains(&format!("dump.rdb at offset {offset}: {cause}")),
            "{log}"
        );
        assert_eq!(fs::read(server.snapshot()).unwrap(), damaged);
    }
}

#[test]
fn commands_get_loading_replies_until_the_file_is_read() {
    let mut server = Server::keyloom(&["--shards", "3"]);
    server.client().pipeline(&["SET key value", "SAVE"]);
    let whole = fs::read(server.snapshot()).unwrap();
    // A pipe holds the load up for as long as the test likes.
    fs::remove_file(server.snapshot()).unwrap();
    assert!(
        Command::new("mkfifo")
            .arg(server.snapshot())
            .status()
            .unwrap()
            .success()
    );
    server.respawn();
    let mut client = server.client();
    for command in ["GET key", "SET key other", "DBSIZE", "SAVE"] {
        assert!(matches!(client.call(command), Frame::Error(text) if text.starts_with("LOADING")));
    }
    assert_eq!(client.info("loading"), "1");
    fs::write(server.snapshot(), whole).unwrap();
    wait_until("the load ends", || client.info("loading") == "0");
    assert_eq!(client.call("GET key"), bulk("value"));
    assert_eq!(client.info("rdb_last_load_keys_loaded"), "1");
}

#[test]
fn keys_of_modules_stop_the_start_unless_they_are_to_be_skipped() {
    let redis = Server::start(Program::Redis8, &[]);
    let mut client = redis.client();
    for number in 0..3 {
        client.call(&format!("VADD vectors{number} VALUES 2 1 2 element"));
        client.ok(&format!("SET text{number} v"));
    }
    client.ok("SAVE");

    let mut strict = Server::keyloom(&[]);
    strict.signal(libc::SIGKILL);
    strict.wait_for_exit();
    fs::copy(redis.snapshot(), strict.snapshot()).unwrap();
    let readies = |log: &str| log.matches("Ready to accept").count();
    let earlier = readies(&strict.log());
    let log = strict.fail_to_restart();
    assert!(
        log.contains("vectorset") && log.contains("skip-module-keys yes"),
        "{log}"
    );
    let (_, since_start) = log.rsplit_once("Loading the snapshot").unwrap();
    assert!(
        readies(since_start) == 0 && readies(&log) <= earlier,
        "{log}"
    );

    let mut lenient = Server::keyloom(&["--skip-module-keys", "yes"]);
    lenient.restart_from(&redis.snapshot());
    assert_eq!(lenient.client().integer("DBSIZE"), 3);
    let log = lenient.log();
    let warning = log.lines().find(|line| line.contains("Left out")).unwrap();
    assert!(
        warning.contains("vectorset") && warning.contains("keys=3"),
        "{warning}"
    );
}

#[test]
fn a_cancelled_save_leaves_the_previous_file_and_is_no_failure() {
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    client.ok("SAVE");
    let previous = fs::read(server.snapshot()).unwrap();
    add_ballast(&mut client, 100);
    // The transaction holds every shard, so the save cannot end before it does.
    let replies = client.pipeline(&["MULTI", "DEBUG SLEEP 0", "BGSAVE", "BGSAVE CANCEL", "EXEC"]);
    assert!(show(&replies[4]).contains("Background saving cancelled"));
    wait_for_save(&mut client);
    assert_eq!(client.info("rdb_last_bgsave_status"), "ok");
    assert_eq!(fs::read(server.snapshot()).unwrap(), previous);
    client.ok("SAVE");
    assert_ne!(fs::read(server.snapshot()).unwrap(), previous);
}
