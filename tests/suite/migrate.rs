//! MIGRATE's options, and its faults against a mock target.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use keyloom_tests::{Client, Frame, Server, bulk, each_setup, ok, wait_until};

const READ_ERROR: &str = "IOERR error or timeout reading to target instance";
const WRITE_ERROR: &str = "IOERR error or timeout writing to target instance";

fn error(text: &str) -> Frame {
    Frame::Error(text.into())
}

/// The test plays the target, a request at a time.
struct Mock {
    stream: TcpStream,
    input: Vec<u8>,
}

impl Mock {
    /// Sends a MIGRATE that ends in `arguments`, and accepts its connection and its SELECT.
    fn receive_migration(client: &mut Client, arguments: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        client.send(&format!("MIGRATE 127.0.0.1 {port} {arguments}"));
        let mut mock = Self {
            stream: listener.accept().unwrap().0,
            input: Vec::new(),
        };
        mock.expect("SELECT", "0");
        mock.say("+OK\r\n");
        mock
    }

    /// The same over a connection that an earlier MIGRATE has left open.
    fn receive_second_migration(client: &mut Client, arguments: &str) -> Self {
        client.ok("SET first 1");
        let mut mock = Self::receive_migration(client, "first 0 20000");
        mock.expect("RESTORE", "first");
        mock.say("+OK\r\n");
        assert_eq!(client.read(), ok());
        let port = mock.stream.local_addr().unwrap().port();
        client.send(&format!("MIGRATE 127.0.0.1 {port} {arguments}"));
        mock
    }

    fn expect(&mut self, command: &str, argument: &str) {
        assert_eq!(self.request()[..2], [bulk(command), bulk(argument)]);
    }

    fn request(&mut self) -> Vec<Frame> {
        loop {
            if let Some((Frame::Array(words), len)) = Frame::parse(&self.input).unwrap() {
                self.input.drain(..len);
                return words;
            }
            let mut chunk = [0; 4096];
            let len = self.stream.read(&mut chunk).unwrap();
            assert!(len > 0, "the connection closed");
            self.input.extend(&chunk[..len]);
        }
    }

    fn say(&mut self, replies: &str) {
        self.stream.write_all(replies.as_bytes()).unwrap();
    }
}

#[test]
fn a_stream_that_the_dialects_write_differently_goes_in_the_targets() {
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    client.call_args(&["XADD", "key", "1-1", "name", &"x".repeat(16_378)]);
    let hello = |name: &str, version: &str| {
        let words = ["server", name, "version", version];
        let fields = words.map(|word| format!("${}\r\n{word}\r\n", word.len()));
        format!("*4\r\n{}", fields.concat())
    };
    let (redis, valkey) = ((&b"x\0\xff\xff"[..], 9), (&b"x\x7f\xff"[..], 80));
    for (reply, (back_length, version)) in [
        (hello("valkey", "9.1.0"), valkey),
        (hello("valkey", "10.0.0"), valkey),
        (hello("valkey", "9.0.3"), redis),
        (hello("valkey", "8.1.4"), redis),
        (hello("redis", "8.2.3"), redis),
        ("-ERR unknown command\r\n".into(), redis),
    ] {
        let mut mock = Mock::receive_migration(&mut client, "key 0 20000 COPY");
        assert_eq!(mock.request(), [bulk("HELLO")]);
        mock.say(&reply);
        let Frame::Bulk(payload) = &mock.request()[3] else {
            panic!("no payload");
        };
        let mut windows = payload.windows(back_length.len());
        assert!(windows.any(|bytes| bytes == back_length), "{reply}");
        assert_eq!(payload[payload.len() - 10], version, "{reply}");
        mock.say("+OK\r\n");
        assert_eq!(client.read(), ok());
    }
    let mut mock = Mock::receive_migration(&mut client, "key 0 20000");
    mock.request();
    mock.say(&"nonsense\r\n".repeat(3));
    assert_eq!(client.read(), error(READ_ERROR));
    assert_eq!(client.integer("EXISTS key"), 1);
}

#[test]
fn only_confirmed_keys_are_deleted_whatever_the_target_does() {
    let server = Server::keyloom(&["--shards", "4"]);
    let mut client = server.client();
    let busy = "ERR Target instance replied with error: BUSYKEY Target key name already exists.";
    let endless = format!("+OK\r\n-{}", "x".repeat(5000));
    for (replies, outcome, left) in [
        ("+OK\r\n+OK\r\n+OK\r\n", ok(), [0, 0, 0]),
        (
            "+OK\r\n-BUSYKEY Target key name already exists.\r\n+OK\r\n",
            error(busy),
            [0, 1, 0],
        ),
        ("", error(READ_ERROR), [1, 1, 1]),
        ("+OK\r\n+O", error(READ_ERROR), [0, 1, 1]),
        (
            "HTTP/1.1 400 Bad Request\r\n\r\n\r\n",
            error(READ_ERROR),
            [1, 1, 1],
        ),
        (&endless, error(READ_ERROR), [0, 1, 1]),
    ] {
        for receive in [Mock::receive_migration, Mock::receive_second_migration] {
            client.ok("MSET a 1 b 2 c 3");
            let mut mock = receive(&mut client, "'' 0 20000 KEYS a missing b c");
            ["a", "b", "c"]
                .into_iter()
                .for_each(|key| mock.expect("RESTORE", key));
            mock.say(replies);
            drop(mock);
            assert_eq!(client.read(), outcome);
            assert_eq!(
                ["a", "b", "c"].map(|key| client.integer(&format!("EXISTS {key}"))),
                left
            );
        }
    }
}

#[test]
fn a_target_that_falls_silent_in_mid_reply_holds_up_no_one_else() {
    let server = Server::keyloom(&["--shards", "1"]);
    let [mut client, mut other] = [(); 2].map(|()| server.client());
    client.ok("SET key 1");
    let mut mock = Mock::receive_second_migration(&mut client, "key 0 600000");
    mock.expect("RESTORE", "key");
    for part in ["+O", "K\r\n"] {
        other.ok("SET other 1");
        mock.say(part);
    }
    assert_eq!((client.read(), other.integer("EXISTS key")), (ok(), 0));
}

#[test]
fn a_refused_connection_or_a_silent_target_loses_no_key() {
    let server = Server::keyloom(&["--shards", "2"]);
    let mut client = server.client();
    client.pipeline(&["SET small 1", "SETRANGE large 40000000 x"]);
    let closed = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port();
    assert_eq!(
        client.call(&format!("MIGRATE 127.0.0.1 {closed} small 0 500")),
        error(WRITE_ERROR)
    );
    for (key, outcome) in [("small", READ_ERROR), ("large", WRITE_ERROR)] {
        let _silent = Mock::receive_migration(&mut client, &format!("{key} 0 500"));
        assert_eq!(client.read(), error(outcome));
    }
    assert_eq!(client.integer("EXISTS small large"), 2);
    assert_eq!(client.info("migrate_cached_sockets"), "0");
}

#[test]
fn migrating_to_itself_fails_and_keeps_the_key() {
    let server = Server::keyloom(&["--shards", "3"]);
    let mut client = server.client();
    client.ok("SET key value");
    for arguments in ["0 200", "0 200 REPLACE", "1 200"] {
        let reply = client.call(&format!(
            "MIGRATE 127.0.0.1 {} key {arguments}",
            server.port
        ));
        assert_eq!(reply, error(READ_ERROR));
        assert_eq!(client.call("GET key"), bulk("value"));
    }
}

#[test]
fn only_the_migrating_keys_wait_even_behind_whole_keyspace_commands() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let (mut migrator, mut bystander) = (server.client(), server.client());
        migrator.ok("MSET a 1 b 2 c 3");
        let mut mock = Mock::receive_migration(&mut migrator, "'' 0 600000 KEYS a b c");
        mock.expect("RESTORE", "a");
        let waiters = ["GET a", "DBSIZE", "KEYS a*", "SCAN 0 MATCH a*", "SAVE"].map(|command| {
            let mut waiter = server.client();
            waiter.send(command);
            waiter
        });
        for index in 0..50 {
            bystander.ok(&format!("SET other:{index} 1"));
            bystander.ok(&format!("RENAME other:{index} other"));
        }
        mock.say("+OK\r\n+OK\r\n+OK\r\n");
        assert_eq!(migrator.read(), ok());
        let [get, size, names, _, save] = waiters.map(|mut waiter| waiter.read());
        assert_eq!(
            [get, names, save],
            [Frame::Null, Frame::Array(vec![]), ok()]
        );
        assert!(matches!(size, Frame::Integer(0..=2)));
    });
}

#[test]
fn a_client_that_leaves_strands_no_key() {
    let server = Server::keyloom(&["--shards", "3"]);
    let mut client = server.client();
    client.ok("MSET a 1 b 2");
    let mut mock = Mock::receive_migration(&mut client, "'' 0 20000 KEYS a b");
    drop(client);
    mock.say("+OK\r\n-ERR no\r\n");
    assert_eq!(
        server.client().call("MGET a b"),
        Frame::Array(vec![Frame::Null, bulk("2")])
    );
}

#[test]
fn options_and_connection_reuse_work_against_valkey() {
    let (server, mut target) = (
        Server::keyloom(&["--shards", "3"]),
        Server::valkey(&["--requirepass", "secret"]),
    );
    let (mut client, mut there) = (server.client(), target.client());
    there.pipeline(&[
        "AUTH secret",
        "ACL SETUSER mover on >word ~* +@all",
        "SELECT 2",
    ]);
    client.ok("SET key value");
    let port = target.port;
    let mut migrate =
        |arguments: &str| client.call(&format!("MIGRATE 127.0.0.1 {port} {arguments}"));
    let refused = |reply: Frame, why: &str| {
        assert!(
            matches!(&reply, Frame::Error(text) if text.contains(why)),
            "{reply:?}"
        )
    };

    assert_eq!(migrate("missing 2 5000"), Frame::Simple("NOKEY".into()));
    assert_eq!(migrate("key 2 5000 COPY AUTH secret"), ok());
    let connections = there.info("total_connections_received");
    refused(migrate("key 2 5000 AUTH secret"), "BUSYKEY");
    refused(migrate("key 2 5000 REPLACE AUTH wrong"), "WRONGPASS");
    refused(migrate("key 99 5000 AUTH secret"), "out of range");
    assert_eq!(migrate("key 2 5000 COPY REPLACE AUTH2 mover word"), ok());
    assert_eq!(there.info("total_connections_received"), connections);
    assert_eq!(there.call("GET key"), bulk("value"));
    refused(migrate("key 2 5000 REPLACE"), "NOAUTH");
    refused(migrate("key 2 5000 KEYS key"), "empty string");

    target.respawn();
    wait_until("the target is back", || {
        target.client().call("AUTH secret") == ok()
    });
    assert_eq!(migrate("key 0 5000 AUTH secret"), ok());
    assert_eq!(client.integer("DBSIZE"), 0);
}

/// Starts a MIGRATE of the key `held`, which lasts until the mock answers.
fn hold_a_key(migrator: &mut Client) -> Mock {
    migrator.ok("SET held 1");
    let mut mock = Mock::receive_migration(migrator, "held 0 600000");
    mock.expect("RESTORE", "held");
    mock
}

fn wait_for_blocked(client: &mut Client, count: usize) {
    wait_until("the clients wait", || {
        client.text("CLIENT LIST").matches("flags=b").count() == count
    });
}

#[test]
fn a_push_to_one_of_very_many_linked_keys_waits_without_stalling_others() {
    let server = Server::keyloom(&["--shards", "3"]);
    let [mut migrator, mut popper, mut pusher, mut other] = [(); 4].map(|()| server.client());
    let keys: Vec<_> = (0..300).map(|index| format!("list:{index}")).collect();
    popper.send(&format!("BLPOP {} 0", keys.join(" ")));
    wait_for_blocked(&mut other, 1);
    let mut mock = hold_a_key(&mut migrator);
    pusher.send("RPUSH list:0 x");
    wait_for_blocked(&mut other, 2);
    (0..20).for_each(|index| other.ok(&format!("SET other:{index} 1")));
    mock.say("+OK\r\n");
    assert_eq!(popper.read(), Frame::Array(vec![bulk("list:0"), bulk("x")]));
}

#[test]
fn a_job_that_waits_for_its_turn_is_skipped_and_monitored_once() {
    let server = Server::keyloom(&["--shards", "3"]);
    let [mut migrator, mut monitor, mut sorter, mut other] = [(); 4].map(|()| server.client());
    let mut mock = hold_a_key(&mut migrator);
    monitor.ok("MONITOR");
    sorter.send_raw(b"CLIENT REPLY SKIP\r\nSORT list BY weight:*\r\nECHO end\r\n");
    wait_for_blocked(&mut other, 1);
    mock.say("+OK\r\n");
    assert_eq!(sorter.read(), bulk("end"));
    let lines = std::iter::repeat_with(|| keyloom_tests::text(&monitor.read()));
    let before_end = lines.take_while(|line| !line.contains("\"end\""));
    assert_eq!(
        before_end.filter(|line| line.contains("weight:")).count(),
        1
    );
}

/// Such a script pauses at once, with every shard, and large SETs queue behind it as jobs.
#[test]
fn scripts_migrate_keys_beside_large_writes() {
    let (server, target) = (Server::keyloom(&["--shards", "2"]), Server::valkey(&[]));
    let (clients, rounds) = (20, 40);
    let script = "return redis.call('MIGRATE', '127.0.0.1', ARGV[1], KEYS[1], 0, 30000)";
    std::thread::scope(|scope| {
        for number in 0..clients {
            let (mut client, port) = (server.client(), target.port.to_string());
            scope.spawn(move || {
                for round in 0..rounds {
                    let key = format!("{number}:{round}");
                    let value = "v".repeat([1, 70_000][(number + round) % 2]);
                    assert_eq!(client.call_args(&["SET", &key, &value]), ok());
                    assert_eq!(client.call_args(&["EVAL", script, "1", &key, &port]), ok());
                }
            });
        }
    });
    let sizes = [&server, &target].map(|it| it.client().integer("DBSIZE") as usize);
    assert_eq!(sizes, [0, clients * rounds]);
}
