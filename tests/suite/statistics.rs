//! INFO, SLOWLOG, LATENCY and the metrics port.

use std::io::{Read, Write};
use std::net::TcpStream;

use keyloom_tests::{Client, Server, each_setup, free_port, items, show, wait_until};

pub fn with_metrics(flags: &[&str]) -> (Server, u16) {
    let port = free_port();
    let own = ["--shards", "3", "--metrics-port", &port.to_string()];
    let server = Server::keyloom(&[&own, flags].concat());
    // It is bound after the port that the harness waits for.
    wait_until("the metrics port listens", || {
        TcpStream::connect(("127.0.0.1", port)).is_ok()
    });
    (server, port)
}

pub fn get(port: u16, path: &str) -> String {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

fn status(port: u16, path: &str) -> u16 {
    get(port, path)[9..12].parse().unwrap()
}

/// The words of each entry, oldest first.
fn slow_commands(client: &mut Client) -> Vec<String> {
    let reply = client.call("SLOWLOG GET -1");
    let entries = items(&reply);
    let words = |entry| show(&items(entry)[3]);
    entries.iter().rev().map(words).collect()
}

#[test]
fn an_error_that_a_script_passes_on_is_counted_once() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        for body in [
            "redis.call('select', 99)",
            "return redis.pcall('select', 99)",
            "return {err = 'MINE no'}",
        ] {
            client.error(&format!("EVAL \"{body}\" 0"));
        }
        assert_eq!(client.info("total_error_replies"), "3");
        assert_eq!(client.info("errorstat_ERR"), "count=2");
        assert_eq!(client.info("errorstat_MINE"), "count=1");
        assert!(client.info("cmdstat_eval").ends_with("failed_calls=3"));
        for body in [
            r"error({err = 'MINE\r\nis two'})",
            r"return {err = 'MINE\nis two'}",
        ] {
            client.call_args(&["EVAL", body, "0"]);
        }
        assert_eq!(client.info("errorstat_MINE"), "count=3");
    });
}

#[test]
fn info_counts_across_shards_until_reset() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        client.pipeline(&[
            "MSET a x b x c x",
            "MGET a b c d",
            "EXPIRE b 1000",
            "LPOP a",
            "LPOP",
        ]);
        for (field, value) in [
            ("keyspace_hits", "3"),
            ("keyspace_misses", "1"),
            ("total_error_replies", "2"),
            ("errorstat_WRONGTYPE", "count=1"),
        ] {
            assert_eq!(client.info(field), value, "{field}");
        }
        assert!(client.info("db0").starts_with("keys=3,expires=1,"));
        assert!(client.info("cmdstat_mget").starts_with("calls=1,"));
        assert!(
            client
                .info("cmdstat_lpop")
                .ends_with("rejected_calls=1,failed_calls=1")
        );
        assert!(
            client
                .info("latency_percentiles_usec_mget")
                .starts_with("p50=")
        );
        let histogram = show(&client.call("LATENCY HISTOGRAM MGET mget"));
        assert!(
            histogram.starts_with(r#"["mget", ["calls", Integer(1), "#)
                && histogram.ends_with("Integer(1)]]]"),
            "{histogram}"
        );
        let unsaved = client.info("rdb_changes_since_last_save");
        client.ok("CONFIG RESETSTAT");
        let info = client.text("INFO commandstats errorstats");
        assert!(
            !info.contains("mget") && !info.contains("WRONGTYPE") && !info.contains("# Server"),
            "{info}"
        );
        assert_eq!(client.info("keyspace_hits"), "0");
        assert_eq!(client.info("rdb_changes_since_last_save"), unsaved);
    });
}

#[test]
fn memory_and_rates_follow_the_work() {
    let server = Server::keyloom(&[]);
    let mut client = server.client();
    client.call("SETRANGE large 5000000 x");
    let used: u64 = client.info("used_memory").parse().unwrap();
    assert!(used > 5_000_000);
    assert!(show(&client.call("MEMORY STATS")).contains(r#""keys.count", Integer(1),"#));
    client.call("DEL large");
    assert!(client.info("used_memory").parse::<u64>().unwrap() < 5_000_000);
    assert!(client.info("used_memory_peak").parse::<u64>().unwrap() >= used);
    wait_until("the rate shows", || {
        client.info("instantaneous_ops_per_sec") != "0"
    });
}

#[test]
fn the_slow_log_shortens_and_redacts_as_valkeys_does() {
    let logged = |server: Server| {
        let mut client = server.client();
        client.pipeline(&[
            "CONFIG SET slowlog-log-slower-than 0 slowlog-max-len 6",
            "PING",
            "MSET a 1 b 2 c 3",
            &format!("SET a {}", "x".repeat(200)),
            &format!("SADD set {}", "member ".repeat(40)),
            "HELLO 2 AUTH default secret",
            "CONFIG SET requirepass '' timeout 0",
            "AUTH secret",
        ]);
        slow_commands(&mut client)
    };
    assert_eq!(
        logged(Server::keyloom(&["--shards", "4"])),
        logged(Server::valkey(&[]))
    );
}

#[test]
fn the_slow_log_keeps_what_passes_the_threshold() {
    let server = Server::keyloom(&["--slowlog-log-slower-than", "1000"]);
    let mut client = server.client();
    client.pipeline(&[
        "DEBUG SLEEP 0.002",
        "SETRANGE large 50000000 x",
        "GET large",
    ]);
    let commands = slow_commands(&mut client);
    for expected in [r#"["DEBUG", "SLEEP", "0.002"]"#, r#"["GET", "large"]"#] {
        assert!(
            commands.iter().any(|command| command == expected),
            "{commands:?}"
        );
    }
    client.pipeline(&[
        "CONFIG SET slowlog-log-slower-than -1",
        "SLOWLOG RESET",
        "DEBUG SLEEP 0.002",
    ]);
    assert_eq!(client.integer("SLOWLOG LEN"), 0);
}

#[test]
fn metrics_count_commands_and_escape_what_clients_invent() {
    let (server, port) = with_metrics(&[]);
    server.client().pipeline(&[
        "MSET a 1 b 2",
        "GET a",
        "GET c",
        r#"EVAL 'return {err = [[A"}\B oops]]}' 0"#,
    ]);
    let page = get(port, "/metrics?any=thing");
    for line in [
        r#"keyloom_commands_total{command="get"} 2"#,
        r#"keyloom_command_duration_seconds_bucket{command="get",le="+Inf"} 2"#,
        r#"keyloom_errors_total{code="A\"}\\B"} 1"#,
        r#"keyloom_keys{db="0"} 2"#,
        r#"keyloom_shard_stalled{shard="2"} 0"#,
        "keyloom_keyspace_misses_total 1",
    ] {
        assert!(
            page.lines().any(|found| found == line),
            "{line} is not in {page}"
        );
    }
    assert_eq!(status(port, "/other"), 404);
}

#[test]
fn idle_connections_do_not_lock_probes_out() {
    let (_server, port) = with_metrics(&[]);
    let idle = [(); 100].map(|()| TcpStream::connect(("127.0.0.1", port)).unwrap());
    assert_eq!(status(port, "/readyz"), 200);
    assert_eq!((&idle[0]).read(&mut [0]).unwrap(), 0);
}

#[test]
fn health_fails_for_as_long_as_a_script_holds_the_shards() {
    let (server, port) = with_metrics(&["--stall-timeout", "300", "--busy-reply-threshold", "10"]);
    wait_until("it is healthy", || status(port, "/healthz") == 200);
    let mut looper = server.client();
    looper.send(r#"EVAL "while true do redis.call('get', 'key' .. 1) end" 0"#);
    wait_until("health fails", || status(port, "/healthz") == 503);
    wait_until("the script is killed", || {
        server.client().call("SCRIPT KILL") == keyloom_tests::ok()
    });
    wait_until("health returns", || status(port, "/healthz") == 200);
}

#[test]
fn sigterm_fails_readiness_and_lets_a_command_finish() {
    let (mut server, port) = with_metrics(&[]);
    let (mut client, mut observer) = (server.client(), server.client());
    assert_eq!(status(port, "/readyz"), 200);
    client.send("DEBUG SLEEP 2");
    wait_until("it has started", || {
        observer.text("CLIENT LIST").contains("cmd=debug|sleep")
    });
    server.signal(libc::SIGTERM);
    wait_until("readiness fails", || status(port, "/readyz") == 503);
    assert_eq!(client.read(), keyloom_tests::ok());
    assert!(server.wait_for_exit().success());
}
