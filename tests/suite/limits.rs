//! Each limit is driven on a server whose memory is capped, and then its data must be intact.

use std::fs;
use std::io::{ErrorKind, Write};

use keyloom_tests::{Client, Frame, Server, Setup, assert_error, bulk, wait_until};

/// A server that grows without bound dies here, and spares the machine.
const ADDRESS_SPACE_BYTES: u64 = 3 << 30;
const MAX_PEAK_KIB: u64 = 200 << 10;
const FLAGS: [&str; 10] = [
    "--lua-memory-limit",
    "16mb",
    "--requirepass",
    "sesame",
    "--client-query-buffer-limit",
    "4mb",
    "--proto-max-bulk-len",
    "2mb",
    "--client-output-buffer-limit",
    "normal 8mb 0 0",
];

pub fn set_limit(server: &Server, resource: libc::__rlimit_resource_t, value: u64) {
    let limit = libc::rlimit {
        rlim_cur: value,
        rlim_max: value,
    };
    // SAFETY: `limit` outlives the call, and the old limit is not asked for.
    let result =
        unsafe { libc::prlimit(server.pid() as _, resource, &limit, std::ptr::null_mut()) };
    assert_eq!(result, 0);
}

fn peak_kib(server: &Server) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    peak.unwrap().trim_end_matches("kB").trim().parse().unwrap()
}

fn connect(server: &Server) -> Client {
    let mut client = server.client();
    client.ok("AUTH sesame");
    client
}

/// Runs `body` on both drivers, with a bystander's connection and a key `big` of 1 MiB.
fn survives(body: impl Fn(&Server, &mut Client)) {
    for (shards, io) in [(1, "glommio"), (3, "epoll")] {
        let server = Setup { shards, io }.start(&FLAGS);
        let (mut bystander, big) = (connect(&server), "x".repeat(1 << 20));
        set_limit(&server, libc::RLIMIT_AS, ADDRESS_SPACE_BYTES);
        bystander.call_args(&["SET", "big", &big]);
        body(&server, &mut bystander);
        assert!(bystander.call("GET big") == bulk(&big), "the data changed");
        assert!(
            peak_kib(&server) < MAX_PEAK_KIB,
            "it grew to {} KiB",
            peak_kib(&server)
        );
        assert!(!server.log().contains("panicked"));
    }
}

/// Sends `bytes` over and over, reading nothing, until the server hangs up.
fn repeat_until_dropped(client: &mut Client, bytes: &[u8]) {
    let chunk = bytes.repeat((1 << 16) / bytes.len() + 1);
    let error = (0..4096).find_map(|_| client.stream.write_all(&chunk).err());
    let kind = error.expect("the client was never dropped").kind();
    assert!(
        matches!(kind, ErrorKind::BrokenPipe | ErrorKind::ConnectionReset),
        "{kind}"
    );
}

fn ping(client: &mut Client) -> Option<Frame> {
    // The server may have hung up already, and its last words can still be read.
    let _ = client.stream.write_all(b"PING\r\n");
    client.read_or_closed()
}

#[test]
fn clients_beyond_maxclients_are_told_so() {
    survives(|server, bystander| {
        wait_until("it is alone", || bystander.info("connected_clients") == "1");
        bystander.ok("CONFIG SET maxclients 2");
        let second = connect(server);
        assert_error(server.client().read(), "max number of clients reached");
        assert_eq!(bystander.info("rejected_connections"), "1");
        drop(second);
        wait_until("there is room", || {
            ping(&mut server.client()).is_some_and(|reply| format!("{reply:?}").contains("NOAUTH"))
        });
        assert_error(
            bystander.call("CONFIG SET maxclients 4000000000"),
            "not able to handle",
        );
    });
}

#[test]
fn clients_are_told_when_descriptors_run_out() {
    survives(|server, _| {
        set_limit(server, libc::RLIMIT_NOFILE, 48);
        let mut crowd: Vec<_> = (0..60).map(|_| server.client()).collect();
        assert_error(crowd[59].read(), "no file descriptor left");
        drop(crowd);
        wait_until("there is room", || {
            ping(&mut server.client()).is_some_and(|reply| format!("{reply:?}").contains("NOAUTH"))
        });
    });
}

#[test]
fn idle_clients_are_closed_unless_they_wait_or_listen() {
    survives(|server, bystander| {
        let (mut blocked, mut subscriber) = (connect(server), connect(server));
        blocked.send("BLPOP list 0");
        subscriber.call("SUBSCRIBE news");
        wait_until("it blocks", || bystander.info("blocked_clients") == "1");
        let mut idle = [connect(server), server.client()];
        idle[1].send_raw(b"*2\r\n$4\r\nAU");
        bystander.ok("CONFIG SET timeout 1");
        wait_until("two are closed", || {
            bystander.info("connected_clients") == "3"
        });
        bystander.ok("CONFIG SET timeout 0");
        assert!(
            idle.iter_mut()
                .all(|client| client.read_or_closed().is_none())
        );
        assert_eq!(bystander.integer("PUBLISH news 1"), 1);
        bystander.call("RPUSH list a");
        assert_eq!(blocked.read(), Frame::Array(vec![bulk("list"), bulk("a")]));
    });
}

#[test]
fn tcp_keepalive_arms_the_kernels_timer() {
    survives(|server, bystander| {
        for (seconds, timer) in [(0, "00:"), (300, "02:")] {
            bystander.ok(&format!("CONFIG SET tcp-keepalive {seconds}"));
            let client = connect(server);
            let peer = client.stream.local_addr().unwrap().port();
            let ends = format!(":{:04X} 0100007F:{peer:04X} ", server.port);
            wait_until("the timer shows", || {
                let sockets = fs::read_to_string("/proc/net/tcp").unwrap();
                let line = sockets.lines().find(|line| line.contains(&ends));
                line.and_then(|line| line.split_whitespace().nth(5))
                    .is_some_and(|field| field.starts_with(timer))
            });
        }
    });
}

#[test]
fn a_stranger_gets_tiny_buffers() {
    survives(|server, _| {
        for (request, reason) in [
            ("*11\r\n", "multibulk length"),
            ("*1\r\n$16385\r\n", "bulk length"),
        ] {
            let mut client = server.client();
            client.send_raw(request.as_bytes());
            assert_error(client.read(), &format!("unauthenticated {reason}"));
            assert_eq!(client.read_or_closed(), None);
        }
        repeat_until_dropped(&mut server.client(), b"endless");
        repeat_until_dropped(&mut server.client(), b"HELLO\r\n");
        assert!(!server.log().contains("buffer-limit"));
    });
}

#[test]
fn a_client_that_never_reads_is_dropped() {
    survives(|server, _| repeat_until_dropped(&mut connect(server), b"GET big\r\n"));
}

#[test]
fn input_that_is_held_counts_against_the_query_buffer_limit() {
    survives(|server, _| {
        for (start, repeated) in [
            ("*2000000000\r\n", "$0\r\n\r\n"),
            ("MULTI\r\n", "DEL big\r\n"),
            ("BLPOP list 0\r\n", "PING\r\n"),
        ] {
            let mut client = connect(server);
            client.send_raw(start.as_bytes());
            repeat_until_dropped(&mut client, repeated.as_bytes());
        }
    });
}

#[test]
fn a_flood_does_not_starve_a_bystander() {
    const BURSTS: usize = 2000;
    const BURST_LEN: usize = 5000;
    survives(|server, bystander| {
        let (flooder, burst) = (connect(server).stream, b"INCR flood\r\n".repeat(BURST_LEN));
        std::thread::scope(|scope| {
            scope.spawn(|| std::io::copy(&mut &flooder, &mut std::io::sink()));
            scope.spawn(|| (0..BURSTS).try_for_each(|_| (&flooder).write_all(&burst)));
            wait_until("the flood starts", || {
                bystander.integer("EXISTS flood") == 1
            });
            let counts: Vec<_> = (0..20).map(|_| bystander.integer("INCR flood")).collect();
            flooder.shutdown(std::net::Shutdown::Both).unwrap();
            assert!(counts[19] < (BURSTS * BURST_LEN / 10) as i64, "{counts:?}");
        });
    });
}

#[test]
fn replies_that_multiply_a_value_are_bounded() {
    let script = |body: &str| format!("EVAL \"{body}\" 1 big\r\n");
    let attacks = [
        format!("MGET{}\r\n", " big".repeat(5000)),
        format!("MULTI\r\n{}EXEC\r\n", "GET big\r\n".repeat(5000)),
        format!("WATCH w\r\nMULTI\r\n{}EXEC\r\n", "GET big\r\n".repeat(5000)),
        format!("SORT list BY nosort{}\r\n", " GET bi*".repeat(5000)),
        format!("HMGET hash{}\r\n", " f".repeat(5000)),
        "SRANDMEMBER set -5000\r\n".into(),
        "HRANDFIELD hash -5000 WITHVALUES\r\n".into(),
        "SUNION set a b c d\r\n".repeat(500),
        script("return redis.call('get', KEYS[1])").repeat(500),
        script(
            "local t = {} for i = 1, 5000 do t[i] = KEYS[1] end return #redis.call('mget', unpack(t))",
        ),
        script(
            "local t, v = {}, redis.call('get', KEYS[1]) for i = 1, 5000 do t[i] = v end return t",
        ),
    ];
    survives(|server, bystander| {
        let big = "x".repeat(1 << 20);
        bystander.call("RPUSH list g");
        bystander.call_args(&["SADD", "set", &big]);
        bystander.call_args(&["HSET", "hash", "f", &big]);
        for attack in &attacks {
            let mut client = connect(server);
            // Small replies first, so that the server takes as many commands at once as it ever does.
            client.pipeline(&["PING"; 600]);
            client.send_raw(format!("{attack}QUIT\r\n").as_bytes());
            let _ = std::io::copy(
                &mut std::io::Read::take(&client.stream, 16 << 20),
                &mut std::io::sink(),
            );
            assert!(peak_kib(server) < MAX_PEAK_KIB, "{}", &attack[..20]);
        }
    });
}

#[test]
fn a_reply_that_is_too_large_spoils_no_other_in_its_transaction() {
    survives(|_, client| {
        let mget = format!("MGET{}", " big".repeat(9));
        let mut replies = client.pipeline(&["WATCH w", "MULTI", &mget, "INCR n", "EXEC"]);
        let Some(Frame::Array(mut results)) = replies.pop() else {
            panic!("EXEC failed")
        };
        assert_eq!(results.pop(), Some(Frame::Integer(1)));
        assert_error(results.remove(0), "client-output-buffer-limit");
    });
}

#[test]
fn replies_of_numbers_count_against_the_output_limit() {
    survives(|_, client| {
        client.call(&format!("RPUSH list{}", " a".repeat(20_000)));
        client.ok("CONFIG SET client-output-buffer-limit 'normal 100kb 0 0'");
        assert_error(
            client.call("LPOS list a COUNT 0"),
            "client-output-buffer-limit",
        );
        client.ok("CONFIG SET client-output-buffer-limit 'normal 8mb 0 0'");
    });
}

#[test]
fn huge_counts_and_names_are_refused() {
    survives(|_, client| {
        client.pipeline(&[
            "SADD set a",
            "HSET hash f v",
            "ZADD zset 1 a",
            "RPUSH list a",
        ]);
        let long = "n".repeat(1 << 20);
        for line in [
            "SRANDMEMBER set -4000000000000",
            "HRANDFIELD hash -4000000000000 WITHVALUES",
            "ZRANDMEMBER zset -4000000000000",
            "SETRANGE big 4000000000 x",
            "SETBIT big 4000000000 1",
            "BITFIELD big SET u8 4000000000 1",
            "LCS big big",
            "ZUNION 4000000000000 zset",
            "LMPOP 4000000000000 list LEFT",
            "EVAL x 4000000000000",
            &format!("CLIENT SETNAME {long}"),
            &format!("CLIENT SETINFO LIB-NAME {long}"),
            &format!("ACL SETUSER u ~{long}"),
            &format!(
                "SUBSCRIBE{}",
                (0..50_000).map(|i| format!(" {i}")).collect::<String>()
            ),
        ] {
            println!("{line:.40}");
            assert_error(client.call(line), "ERR");
        }
        for line in [
            "SRANDMEMBER set",
            "ZPOPMIN zset",
            "LPOP list",
            "SPOP set",
            "SCAN 0 COUNT",
        ] {
            assert!(!matches!(
                client.call(&format!("{line} 4000000000000")),
                Frame::Error(_)
            ));
        }
    });
}

#[test]
fn mangled_requests_end_in_an_error_or_a_close() {
    let valid =
        b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$5\r\nvalue\r\nGET \"k\\x00\" 'y'\r\n*1\r\n$4\r\nPING\r\n";
    survives(|server, _| {
        let mut client = connect(server);
        client.send_raw(b"*1\r\n$2097153\r\n");
        assert_error(client.read(), "invalid bulk length");
        for start in ["", "*", "*1\r\n$"] {
            let mut client = connect(server);
            client.send_raw(start.as_bytes());
            repeat_until_dropped(&mut client, b"1");
        }
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..200 {
            let mut bytes = valid[..random.usize(1..=valid.len())].to_vec();
            for _ in 0..3 {
                let at = random.usize(..bytes.len());
                bytes[at] = *random.choice(b"*$-09\r\n\0\xff\"' ").unwrap();
            }
            let mut client = connect(server);
            client.send_raw(&bytes);
            let _ = client.stream.shutdown(std::net::Shutdown::Write);
            while client.read_or_closed().is_some() {}
        }
    });
}
