//! Neither end of a link can cost the other its data, its memory or its speed.

use std::io::{ErrorKind, Write};
use std::net::TcpListener;

use keyloom_tests::following::{assert_follows, follow, keyloom_node, node, wait_for_link};
use keyloom_tests::{Client, Frame, Program, Server, assert_error, ok, texts, wait_until};

const ID: &str = "0123456789012345678901234567890123456789";

/// A primary that sends whatever the test tells it to.
struct Impostor(TcpListener);

impl Impostor {
    fn followed_by(replica: &Server) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let port = listener.local_addr().unwrap().port();
        replica.client().ok(&format!("REPLICAOF 127.0.0.1 {port}"));
        Self(listener)
    }

    /// The next link, and what it has asked for with PSYNC.
    fn accept(&self) -> (Client, String) {
        let mut socket = None;
        wait_until("the replica connects", || {
            socket = self
                .0
                .accept()
                .inspect_err(|error| assert_eq!(error.kind(), ErrorKind::WouldBlock))
                .ok();
            socket.is_some()
        });
        let mut link = Client::over(socket.unwrap().0);
        loop {
            match texts(&link.read()) {
                words if words[0] == "PSYNC" => return (link, words[1..].join(" ")),
                _ => link.send_raw(b"+OK\r\n"),
            }
        }
    }

    fn sync(&self, snapshot: &[u8]) -> Client {
        let (mut link, _) = self.accept();
        let head = format!("\n+FULLRESYNC {ID} 1000\r\n\n${}\r\n", snapshot.len());
        _ = link.stream.write_all(&[head.as_bytes(), snapshot].concat());
        link
    }
}

fn snapshot_of(lines: &[&str]) -> Vec<u8> {
    let server = Server::keyloom(&[]);
    server.client().pipeline(&[lines, &["SAVE"]].concat());
    std::fs::read(server.snapshot()).unwrap()
}

fn wait_for_error(replica: &Server, part: &str) {
    let mut client = replica.client();
    wait_until(part, || client.text("INFO replication").contains(part));
    assert_eq!(client.info("master_link_status"), "down");
    assert!(replica.log().contains(part));
}

#[test]
fn a_replica_keeps_its_data_until_a_snapshot_proves_readable() {
    let sound = snapshot_of(&["SET theirs value"]);
    let mut damaged = sound.clone();
    damaged[sound.len() - 12] ^= 1;
    let too_new = [b"REDIS0099", &sound[9..]].concat();
    // Beside much data, a snapshot is checked in a file.
    for own_bytes in [1, 40_000_000] {
        let replica = keyloom_node(3, &[]);
        let mut client = replica.client();
        client.call(&format!("SETRANGE ours {own_bytes} x"));
        for (snapshot, fault) in [
            (&damaged[..], "checksum"),
            (&too_new, "RDB version 99"),
            (&sound[..sound.len() - 10], "ends too early"),
        ] {
            let _link = Impostor::followed_by(&replica).sync(snapshot);
            wait_for_error(&replica, fault);
            assert_eq!(client.texts("KEYS *"), ["ours"]);
        }
        let _link = Impostor::followed_by(&replica).sync(&sound);
        wait_for_link(&replica, "up");
        assert_eq!(client.texts("KEYS *"), ["theirs"]);
    }
}

#[test]
fn a_command_that_cannot_be_applied_breaks_the_link_loudly() {
    let (snapshot, replica) = (snapshot_of(&["SET first 1"]), keyloom_node(4, &[]));
    for (stream, fault) in [
        (
            &["JSON.SET a . 1", "SET after 1"][..],
            "cannot apply the command",
        ),
        (&["MULTI", "SET after 1", "BF.ADD a b", "EXEC"], "BF.ADD"),
        (&["BLPOP list 0", "SET after 1"], "BLPOP"),
        (&["SELECT 99", "SET after 1"], "SELECT"),
        (&["SHUTDOWN", "SET after 1"], "SHUTDOWN"),
        (&["LPUSH first x"], "WRONGTYPE"),
        (&["MULTI", "SET first 2 SOMEDAY", "EXEC"], "syntax error"),
    ] {
        let primary = Impostor::followed_by(&replica);
        let mut link = primary.sync(&snapshot);
        wait_for_link(&replica, "up");
        link.send("SET before 1");
        stream
            .iter()
            .for_each(|line| _ = link.stream.write_all(&request(line)));
        wait_for_error(&replica, fault);
        assert_eq!(replica.client().integer("EXISTS before before after"), 2);
        // The same stream would fail again.
        assert_eq!(primary.accept().1, "? -1");
    }
}

fn request(line: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    keyloom_protocol::write_request(&mut bytes, &keyloom_tests::words(line));
    bytes
}

#[test]
fn a_link_that_drops_inside_a_transaction_asks_for_all_of_it_again() {
    let replica = keyloom_node(4, &[]);
    let primary = Impostor::followed_by(&replica);
    let mut link = primary.sync(&snapshot_of(&[]));
    let [whole, begun, rest] = [
        &["SELECT 1", "INCR a"][..],
        &["MULTI", "SELECT 2", "INCR a"],
        &["EXEC"],
    ]
    .map(|lines| Vec::from_iter(lines.iter().flat_map(|line| request(line))));
    assert_eq!(texts(&link.read()), ["REPLCONF", "ACK", "1000"]);
    link.send_raw(&[&whole[..], &begun].concat());
    let offset = 1000 + whole.len();
    while texts(&link.read())[2] != offset.to_string() {}
    drop(link);
    let (mut link, asked) = primary.accept();
    assert_eq!(asked, format!("{ID} {}", offset + 1));
    link.send_raw(&[b"+CONTINUE\r\n", &request("INCR a")[..], &begun, &rest].concat());
    let mut client = replica.client();
    wait_until("it has arrived", || {
        client.text("INFO keyspace").contains("db2")
    });
    client.ok("SELECT 1");
    assert_eq!(client.text("GET a"), "2");
}

#[test]
fn a_replica_does_not_wipe_itself_for_a_primary_that_comes_back_empty() {
    for (program, flags, consent) in [
        (Program::Keyloom, &[][..], "REPLICAOF 127.0.0.1 #"),
        (
            Program::Valkey,
            &[],
            "CONFIG SET replica-follow-empty-primary yes",
        ),
        // Without INFO, it is the snapshot that gives it away.
        (
            Program::Keyloom,
            &[
                "--user", "default", "on", "nopass", "~*", "&*", "+@all", "-info",
            ],
            "REPLICAOF 127.0.0.1 #",
        ),
    ] {
        let (mut primary, mut replica) = (node(program, 2, flags), keyloom_node(4, &[]));
        primary.client().ok("SET precious 1");
        follow(&replica, primary.port);
        // Naming it again while all is well is no consent.
        replica
            .client()
            .text(&format!("REPLICAOF 127.0.0.1 {}", primary.port));
        replica.signal(libc::SIGSTOP);
        primary.restart();
        if flags.is_empty() {
            primary.client().ok("SET newcomer 1");
        }
        replica.signal(libc::SIGCONT);
        wait_for_error(&replica, "come back empty");
        primary.client().ok("SET newcomer 1");
        let mut client = replica.client();
        assert_eq!(client.texts("KEYS *"), ["precious"]);
        client.text(&consent.replace('#', &primary.port.to_string()));
        wait_for_link(&replica, "up");
        assert_eq!(client.texts("KEYS *"), ["newcomer"]);
    }
}

#[test]
fn a_replica_that_refuses_an_empty_primary_still_does_after_a_restart() {
    for (flags, command) in [
        (["--save", "3600 1"], "SAVE"),
        (["--appendonly", "yes"], "BGREWRITEAOF"),
    ] {
        let mut primary = keyloom_node(2, &[]);
        primary.client().ok("SET precious 1");
        let port = primary.port.to_string();
        let mut replica = keyloom_node(
            2,
            &[&flags[..], &["--replicaof", "127.0.0.1", &port]].concat(),
        );
        wait_for_link(&replica, "up");
        primary.restart();
        let (mut newcomer, mut client) = (primary.client(), replica.client());
        newcomer.ok("SET newcomer 1");
        wait_until("it is older than any rounding", || {
            newcomer.figure("uptime_in_seconds") > 3
        });
        client.text(command);
        wait_until("it is saved", || {
            client.info("aof_rewrite_in_progress") + &client.info("aof_rewrite_scheduled") == "00"
        });
        replica.restart();
        wait_for_error(&replica, "come back empty");
        assert_eq!(replica.client().texts("KEYS *"), ["precious"]);
    }
}

#[test]
fn the_end_of_a_chain_keeps_the_only_copy() {
    let mut primary = keyloom_node(1, &[]);
    let mut middle = keyloom_node(2, &["--replicaof", "127.0.0.1", &primary.port.to_string()]);
    let last = keyloom_node(3, &[]);
    wait_for_link(&middle, "up");
    follow(&last, middle.port);
    primary.client().ok("SET precious 1");
    assert_follows(&last, &primary);
    primary.restart();
    middle.restart();
    wait_for_link(&middle, "up");
    wait_for_error(&last, "come back empty");
    assert_eq!(last.client().texts("KEYS *"), ["precious"]);
}

#[test]
fn a_replica_that_is_too_small_stays_under_its_limit_and_keeps_what_it_has() {
    let primary = keyloom_node(2, &["--repl-backlog-size", "1mb"]);
    let replica = keyloom_node(2, &["--memory-limit", "64mb"]);
    follow(&replica, primary.port);
    let (mut client, value) = (primary.client(), "v".repeat(100_000));
    // It is kept from asking for a snapshot until that is far too large.
    client.ok("CONFIG SET requirepass meanwhile");
    (0..900).for_each(|key| _ = client.call_args(&["SET", &key.to_string(), &value]));
    client.call_args(&["CONFIG", "SET", "requirepass", ""]);
    wait_for_error(&replica, "cannot load its snapshot: it does not fit");
    assert!(replica.client().integer("DBSIZE") > 100);
    assert!(replica.peak_resident_bytes() - replica.resident_code_bytes() < 64 << 20);
}

#[test]
fn a_replica_follows_a_primary_that_is_flushed_or_comes_back_with_older_data() {
    let (mut primary, replica) = (keyloom_node(2, &[]), keyloom_node(4, &[]));
    follow(&replica, primary.port);
    primary
        .client()
        .pipeline(&["SET saved 1", "SAVE", "SET unsaved 1", "WAIT 1 0"]);
    primary.restart();
    assert_follows(&replica, &primary);
    primary.client().ok("FLUSHALL");
    assert_follows(&replica, &primary);
}

fn write_mib(client: &mut Client, mib: usize) {
    let line = format!("SET key {}", "v".repeat(1 << 16));
    (0..mib).for_each(|_| assert_eq!(client.pipeline(&[&line; 16])[15], ok()));
}

#[test]
fn a_replica_that_does_not_read_is_dropped_and_holds_up_no_write() {
    for (limits, snapshot_keys) in [
        (["--client-output-buffer-limit", "replica 8mb 0 0"], 0),
        (["--client-output-buffer-limit", "replica 8mb 0 0"], 400),
        (["--memory-limit", "96mb"], 400),
    ] {
        let primary = keyloom_node(4, &[&["--repl-backlog-size", "1mb"], &limits[..]].concat());
        let (mut client, mut deaf) = (primary.client(), primary.client());
        (0..snapshot_keys).for_each(|key| _ = client.call(&format!("SETRANGE {key} 100000 x")));
        deaf.ok("REPLCONF capa eof");
        assert!(deaf.text("PSYNC ? -1").starts_with("FULLRESYNC"));
        deaf.send("REPLCONF ACK 0");
        wait_until("it is dropped", || {
            write_mib(&mut client, 4);
            client.figure("connected_slaves") == 0
        });
        assert!(primary.log().contains("Dropping a replica"));
        wait_until("its memory is free", || {
            client.figure("mem_ledger_stream") + client.figure("mem_ledger_snapshot") < 2 << 20
        });
        assert!(primary.peak_resident_bytes() - primary.resident_code_bytes() < 96 << 20);
        client.ok("SAVE");
    }
}

#[test]
fn silence_ends_a_link_at_both_ends() {
    let flags = ["--repl-timeout", "2", "--repl-ping-replica-period", "1"];
    let (primary, replica) = (keyloom_node(2, &flags), keyloom_node(2, &flags));
    let relay = keyloom_tests::Relay::to(primary.port);
    follow(&replica, relay.port);
    relay.freeze();
    wait_for_error(&replica, "silent for repl-timeout");
    wait_until("it is dropped", || {
        primary.client().figure("connected_slaves") == 0
    });
}

#[test]
fn writes_behind_a_paused_script_wait_once_the_stream_holds_too_many() {
    let (primary, replica) = (
        keyloom_node(
            4,
            &["--memory-limit", "128mb", "--busy-reply-threshold", "0"],
        ),
        keyloom_node(1, &[]),
    );
    follow(&replica, primary.port);
    let (mut client, mut looper) = (primary.client(), primary.client());
    looper.send("EVAL \"while true do redis.call('get', KEYS[1]) end\" 1 held");
    wait_until("it runs", || client.figure("long_running_scripts") == 1);
    std::thread::scope(|scope| {
        scope.spawn(|| write_mib(&mut primary.client(), 20));
        wait_until("writes wait", || client.info("paused_actions") == "write");
        assert!(client.figure("mem_ledger_stream") < 8 << 20);
        assert_eq!(client.call("GET other"), Frame::Null);
        client.ok("SCRIPT KILL");
    });
    assert_error(looper.read(), "killed");
    assert_follows(&replica, &primary);
}

#[test]
fn a_write_is_on_its_way_to_the_replica_by_the_time_of_its_reply() {
    for io in ["epoll", "glommio"] {
        let mut primary = keyloom_node(4, &["--io", io, "--repl-ping-replica-period", "3600"]);
        let replica = keyloom_node(1, &[]);
        follow(&replica, primary.port);
        let mut client = primary.client();
        client.ok("SET count 0");
        assert_follows(&replica, &primary);
        (0..200).for_each(|_| _ = client.integer("INCR count"));
        primary.kill();
        wait_for_link(&replica, "down");
        assert_eq!(replica.client().text("GET count"), "200");
    }
}
