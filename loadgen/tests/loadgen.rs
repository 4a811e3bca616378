//! The built binary against Valkey, memcached and against mock servers.

mod generator;

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    process::Child,
    thread,
    time::Duration,
};

use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use keyloom_protocol::Frame;
use keyloom_tests::certificates::{Certificates, VERDICTS};
use keyloom_tests::{Program, Server, wait_until};
use serde_json::Value;

use generator::{calls, finish, run, start};

/// Starts a long run and waits until it is under way.
fn start_load(server: &Server, flags: &str) -> Child {
    let child = start(&format!("-p {} -c 2 -d 2m -w set {flags}", server.port));
    wait_until("the load starts", || calls(server, "set") > 10.0);
    child
}

/// Serves one connection. `reply` is given each request's number, from 0 for the opening PING.
fn mock(reply: impl FnMut(usize) -> &'static [u8] + Send + 'static) -> u16 {
    mock_over(|socket| socket, reply)
}

fn mock_over<S: Read + Write>(
    wrap: impl FnOnce(TcpStream) -> S + Send + 'static,
    mut reply: impl FnMut(usize) -> &'static [u8] + Send + 'static,
) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        let (socket, _) = listener.accept().unwrap();
        socket.set_nodelay(true).unwrap();
        let mut stream = wrap(socket);
        let (mut input, mut chunk, mut count) = (Vec::new(), [0; 4096], 0);
        while let Ok(len @ 1..) = stream.read(&mut chunk) {
            input.extend(&chunk[..len]);
            while let Some((_, len)) = Frame::parse(&input).unwrap() {
                input.drain(..len);
                let _ = stream.write_all(reply(count));
                count += 1;
            }
        }
    });
    port
}

#[test]
fn every_workload_counts_what_the_server_counts() {
    let server = Server::valkey(&[]);
    let workloads = "get set 3:1 cache-aside expiring mget mset multi-key scan collections";
    for (workload, resp) in workloads.split(' ').zip([2, 3].into_iter().cycle()) {
        server.client().ok("CONFIG RESETSTAT");
        let flags = format!(
            "-w {workload} --resp {resp} -n 2003 -c 5 -t 2 -P 8 --verify --value-size 8-300"
        );
        let outcome = run(server.port, &flags).expect(0, "p99.99");
        assert_eq!(
            (outcome.number("/requests"), outcome.number("/errors")),
            (2003.0, 0.0)
        );
        for command in outcome.json["targets"][0]["commands"].as_array().unwrap() {
            assert_eq!(
                command["requests"],
                calls(&server, command["name"].as_str().unwrap()),
                "{workload}"
            );
        }
    }
}

#[test]
fn a_timed_run_counts_the_replies_in_flight_at_its_end() {
    let server = Server::valkey(&[]);
    let outcome = run(server.port, "-w set -d 500ms -P 32").expect(0, "");
    assert_eq!(outcome.number("/requests"), calls(&server, "set"));
}

#[test]
fn prefill_and_warm_up_are_not_counted() {
    let server = Server::valkey(&[]);
    let outcome = run(
        server.port,
        "-w get -k 777 --prefill --warmup 300ms -n 500 --db 2",
    )
    .expect(0, "");
    assert_eq!(
        (outcome.number("/hits"), calls(&server, "set")),
        (500.0, 777.0)
    );
    assert!(calls(&server, "get") > 500.0 && !outcome.stderr.contains("missed"));
    assert!(server.client().info("db2").starts_with("keys=777,"));
}

#[test]
fn custom_commands_fill_their_gaps_and_follow_their_weights() {
    let server = Server::valkey(&[]);
    let flags = r#"-k 1 -n 4000 -P 16 --value-size 5 --command '3 INCR "{tag} {key}"' --command 'SET v {value}'"#;
    run(server.port, flags).expect(0, "");
    let count: u32 = server
        .client()
        .text("GET '{tag} key:000000000000'")
        .parse()
        .unwrap();
    assert!((2850..3150).contains(&count), "{count}");
    assert_eq!(server.client().integer("STRLEN v"), 5);
}

#[test]
fn a_trace_is_replayed_once_as_a_cache_would_see_it() {
    let server = Server::valkey(&[]);
    let path = server.dir().join("trace");
    fs::write(&path, "a\nb c\na\na\nd\n").unwrap();
    let outcome = run(
        server.port,
        &format!("-c 1 -w trace --verify --trace {path:?}"),
    )
    .expect(0, "");
    assert_eq!(
        (outcome.number("/hit_ratio"), outcome.number("/requests")),
        (0.4, 8.0)
    );
    assert_eq!(server.client().integer("EXISTS a 'b c' d"), 3);
}

#[test]
fn values_larger_than_the_socket_buffers_arrive_whole() {
    let server = Server::valkey(&[]);
    let outcome = run(
        server.port,
        "-c 1 -P 8 -n 16 -k 2 -w 1:1 --prefill --verify --value-size 3000000",
    )
    .expect(0, "");
    assert!(outcome.number("/hits") > 0.0);
}

#[test]
fn verify_notices_a_value_under_the_wrong_key() {
    let server = Server::valkey(&[]);
    let flags = "-w get -k 4 -n 4 --distribution sequential --verify";
    run(server.port, &format!("{flags} --prefill")).expect(0, "");
    server
        .client()
        .ok("RENAME key:000000000001 key:000000000002");
    run(server.port, flags).expect(1, "1 values failed --verify");
}

#[test]
fn the_rate_holds_within_two_percent() {
    let server = Server::valkey(&[]);
    let outcome = run(server.port, "-w set --rate 1000 -d 2s -c 5 -t 2 -P 500").expect(0, "");
    assert!((1960.0..=2040.0).contains(&calls(&server, "set")));
    assert!(outcome.number("/seconds") >= 2.0);
}

#[test]
fn a_stall_is_charged_to_every_request_that_fell_due_in_it() {
    let port = mock(|count| {
        if count == 20 {
            thread::sleep(Duration::from_secs(1));
        }
        b"+OK\r\n"
    });
    let outcome = run(port, "-c 1 --rate 200 -n 400").expect(0, "");
    // A closed loop would see one slow request. Only lower bounds hold on a busy machine.
    assert!(outcome.number("/latency_us/p99") > 950_000.0);
    assert!(outcome.number("/latency_us/p90") > 750_000.0);
}

#[test]
fn a_rate_that_is_not_reached_is_reported() {
    let outcome =
        run(mock(|_| b"+OK\r\n"), "-c 1 --rate 1e8 -d 500ms").expect(0, "the rate was not reached");
    assert!(outcome.number("/targets/0/unsent") > 4e7);
}

#[test]
fn error_replies_are_shown_and_are_not_successes() {
    let port = mock(|count| {
        if count % 4 == 1 {
            b"-OOM \x1b[2Jfull\r\n"
        } else {
            b">1\r\n+push\r\n+OK\r\n"
        }
    });
    let outcome = run(port, "-c 1 -n 100").expect(0, "25 x OOM  [2Jfull");
    assert_eq!(outcome.number("/errors"), 25.0);
    assert_eq!(
        (outcome.number("/requests_per_second") * outcome.number("/seconds")).round(),
        75.0
    );
    run(mock(|_| b"-ERR no\r\n"), "-c 1 -n 9").expect(1, "no request succeeded");
}

#[test]
fn every_report_gives_the_servers_cpu_time_for_each_request() {
    // After PING and a first INFO, each round is INFO, 100 requests and INFO.
    let port = mock(|count| match count {
        1 | 2 => b"$40\r\nused_cpu_sys:1.000\r\nused_cpu_user:2.00\r\n\r\n",
        103 | 104 => b"$40\r\nused_cpu_sys:1.025\r\nused_cpu_user:2.01\r\n\r\n",
        205 => b"$40\r\nused_cpu_sys:1.030\r\nused_cpu_user:2.02\r\n\r\n",
        _ => b"+OK\r\n",
    });
    let page = tempfile::NamedTempFile::new().unwrap();
    let flags = format!("-c 1 -n 100 --rounds 2 --html {:?}", page.path());
    let shown = "250 µs of server CPU a request";
    let outcome = run(port, &flags).expect(0, shown);
    assert!(fs::read_to_string(&page).unwrap().contains(shown));
    let cpu_us = |at| {
        outcome
            .number(&format!("{at}/server_cpu_us_per_request"))
            .round()
    };
    assert_eq!(
        ["", "/targets/0/rounds/0", "/targets/0/rounds/1"].map(cpu_us),
        [250.0, 350.0, 150.0]
    );
}

#[test]
fn cpu_time_is_read_from_a_real_server_unless_it_refuses_info() {
    let server = Server::valkey(&[]);
    for resp in [2, 3] {
        let outcome = run(server.port, &format!("-n 2000 --resp {resp}")).expect(0, "");
        assert!(outcome.number("/server_cpu_us_per_request") > 0.0);
    }
    server.client().ok("ACL SETUSER default -info");
    let outcome = run(server.port, "-n 2000").expect(0, "");
    assert_eq!(
        outcome.json.get("server_cpu_us_per_request"),
        Some(&Value::Null)
    );
    assert!(!outcome.stderr.contains("server CPU"));
}

#[test]
fn a_proxy_that_hangs_up_on_info_is_still_measured() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        for socket in listener.incoming().take(2) {
            let (mut socket, mut request) = (socket.unwrap(), [0; 4096]);
            while let Ok(len @ 1..) = socket.read(&mut request)
                && !request[..len].starts_with(b"*2\r\n$4\r\nINFO")
            {
                socket.write_all(b"+OK\r\n").unwrap();
            }
        }
    });
    assert_eq!(
        run(port, "-c 1 -n 9").expect(0, "").number("/requests"),
        9.0
    );
}

#[test]
fn mostly_missing_gets_are_reported() {
    run(mock(|_| b"$-1\r\n"), "-c 1 -n 9 -w get").expect(0, "100% of lookups missed");
}

#[test]
fn a_generator_that_never_waits_says_it_was_the_bottleneck() {
    // A deep pipeline of Zipf draws costs the generator far more than EXISTS costs the server.
    let server = Server::valkey(&[]);
    let keys = "{key}".repeat(12);
    let flags = format!("-c 8 -P 256 -d 1s --distribution zipf --command 'EXISTS {keys}'");
    // Time that a hypervisor takes away looks like waiting.
    wait_until("a run is held back by the generator", || {
        let outcome = run(server.port, &flags).expect(0, "");
        outcome.stderr.contains("the generator was a bottleneck")
    });
}

#[test]
fn a_refused_connection_is_an_error() {
    // The near end of a connection holds a port on which nothing can be listening.
    let holder = TcpStream::connect(("127.0.0.1", mock(|_| b""))).unwrap();
    run(holder.local_addr().unwrap().port(), "").expect(1, "Connection refused");
}

#[test]
fn only_the_right_password_is_accepted() {
    let server = Server::valkey(&[]);
    server.client().ok("CONFIG SET requirepass s@cret");
    run(server.port, "").expect(1, "NOAUTH");
    run(server.port, "-a wrong").expect(1, "WRONGPASS");
    let outcome = finish(start(&format!(
        "-n 9 redis://default:s%40cret@127.0.0.1:{}",
        server.port
    )))
    .expect(0, "");
    assert!(!format!("{}{}", outcome.json, outcome.stderr).contains("cret"));
}

#[test]
fn a_secret_means_the_same_to_the_server_and_the_load_generator() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().to_str().unwrap();
    for secret in ["secret", "secret\n", "\u{feff} two words \r\n\r\n"] {
        fs::write(path, secret).unwrap();
        let server = Server::keyloom(&["--requirepass-file", path]);
        run(server.port, &format!("-n 9 -c 1 --password-file {path}")).expect(0, "");
        let as_variable = format!("-n 9 -c 1 --password '{secret}'");
        run(server.port, &as_variable).expect(0, "");
        run(
            Server::keyloom(&["--requirepass", secret]).port,
            &as_variable,
        )
        .expect(0, "");
        fs::write(path, "one\ntwo\n").unwrap();
        run(server.port, &format!("--password-file {path}")).expect(1, "must hold one line");
    }
}

#[test]
fn a_server_that_dies_leaves_partial_results_and_an_error() {
    let mut server = Server::valkey(&[]);
    let child = start_load(&server, "");
    server.signal(libc::SIGKILL);
    assert!(
        finish(child)
            .expect(1, "the server closed the connection")
            .number("/requests")
            > 0.0
    );
}

#[test]
fn a_server_that_hangs_or_babbles_is_an_error() {
    run(mock(|_| b""), "-c 1 --timeout 200ms").expect(1, "no reply from the server");
    run(
        mock(|count| if count < 5 { b"+OK\r\n" } else { b"" }),
        "-c 1 --timeout 1s",
    )
    .expect(1, "no reply from the server");
    run(mock(|_| b"HTTP/1.1 400\r\n"), "-c 1").expect(1, "not valid RESP");
}

#[test]
fn ctrl_c_prints_the_results_so_far() {
    let server = Server::valkey(&[]);
    let mut child = start_load(&server, "--rate 500");
    let mut progress = String::new();
    BufReader::new(child.stderr.as_mut().unwrap())
        .read_line(&mut progress)
        .unwrap();
    assert!(progress.contains("requests/s"), "{progress}");
    // SAFETY: the child has not been reaped, so the id is still its own.
    unsafe { libc::kill(child.id() as i32, libc::SIGINT) };
    assert!(finish(child).expect(130, "interrupted").number("/requests") > 0.0);
}

#[test]
fn a_sweep_keeps_the_highest_rate_that_held() {
    let server = Server::valkey(&[]);
    let outcome = finish(start(&format!(
        "-p {} --sweep 1ns -d 100ms -c 2",
        server.port
    )))
    .expect(1, "");
    assert!(outcome.json["targets"][0]["sweep"]["best_rate"].is_null());
    let outcome = run(server.port, "--sweep 1m -d 400ms -c 2");
    let sweep = &outcome.json["targets"][0]["sweep"];
    let held = sweep["steps"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|step| step["held"] == true);
    assert_eq!(
        held.filter_map(|step| step["rate"].as_f64())
            .reduce(f64::max),
        sweep["best_rate"].as_f64()
    );
}

#[test]
fn a_comparison_gives_ratios_charts_and_a_log() {
    let servers = [Server::valkey(&[]), Server::valkey(&[])];
    let [html, svg, log] = ["html", "svg", "hlog"].map(|name| servers[0].dir().join(name));
    let outcome = finish(start(&format!(
        "a=redis://127.0.0.1:{} '<b>=redis://127.0.0.1:{}' -w set -n 500 --rounds 3 --html {html:?} --svg {svg:?} --hdr-log {log:?}",
        servers[0].port, servers[1].port
    ))).expect(0, "rate ratio");
    let rate = |target, round| {
        outcome.number(&format!(
            "/targets/{target}/rounds/{round}/requests_per_second"
        ))
    };
    let mut ratios = [0, 1, 2].map(|round| rate(1, round) / rate(0, round));
    ratios.sort_by(f64::total_cmp);
    for (name, ratio) in ["min", "median", "max"].into_iter().zip(ratios) {
        assert!((outcome.number(&format!("/targets/1/rate_ratio/{name}")) - ratio).abs() < 1e-9);
    }
    let [html, svg, log] = [html, svg, log].map(|path| fs::read_to_string(path).unwrap());
    assert!(html.contains(&svg) && svg.contains("&lt;b&gt;"));
    assert_eq!(
        (
            html.matches("<svg").count(),
            svg.matches("<polyline").count()
        ),
        (3, 2)
    );
    let mut tags: Vec<_> = IntervalLogIterator::new(log.as_bytes())
        .filter_map(|entry| match entry.unwrap() {
            LogEntry::Interval(interval) => Some(interval.tag().unwrap().as_str()),
            _ => None,
        })
        .collect();
    tags.dedup();
    assert_eq!(tags, ["a", "<b>", "a", "<b>"]);
}

#[test]
fn tls_carries_a_run_only_to_a_trusted_server() {
    let identity = || rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let (own, other) = (identity(), identity());
    #[allow(deprecated, reason = "the workspace uses ring")]
    let provider = rustls::crypto::ring::default_provider();
    let config = rustls::ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(
            vec![own.cert.der().clone()],
            own.signing_key.serialize_der().try_into().unwrap(),
        )
        .unwrap();
    let run_trusting = |certificate: &rcgen::Certificate| {
        let tls = rustls::ServerConnection::new(config.clone().into()).unwrap();
        let port = mock_over(
            |socket| rustls::StreamOwned::new(tls, socket),
            |_| b"+OK\r\n",
        );
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, certificate.pem()).unwrap();
        finish(start(&format!(
            "rediss://127.0.0.1:{port} --cacert {:?} -c 1 -P 8 -n 40 -w set --value-size 100000",
            file.path()
        )))
    };
    assert_eq!(
        run_trusting(&own.cert).expect(0, "").number("/requests"),
        40.0
    );
    run_trusting(&other.cert).expect(1, "invalid peer certificate");
}

#[test]
fn cacert_accepts_what_redis_does_but_for_another_hosts_certificate() {
    let files = Certificates::make();
    let (server, port) = files.server(&["--tls-auth-clients", "no"]);
    for &(own, authority, [_, is_accepted]) in VERDICTS {
        println!("{own} under {authority}");
        server.client().ok(&files.showing(own));
        let trusted = files.cert(authority);
        let outcome = finish(start(&format!(
            "rediss://127.0.0.1:{port} --cacert {trusted} -c 1 -n 1"
        )));
        match own {
            "elsewhere" => outcome.expect(1, "not valid for name"),
            _ if is_accepted => outcome.expect(0, ""),
            _ => outcome.expect(1, "invalid peer certificate"),
        };
    }
}

#[test]
fn a_server_that_asks_for_a_certificate_is_shown_one() {
    let files = Certificates::make();
    let (_server, port) = files.server(&[]);
    let run_with = |identity: &str| {
        let trusted = files.cert("ca");
        finish(start(&format!(
            "rediss://127.0.0.1:{port} --cacert {trusted} -c 2 -n 10 {identity}"
        )))
    };
    let showing = |cert, key| format!("--cert {} --key {}", files.cert(cert), files.key(key));
    let outcome = run_with(&showing("v3", "v3")).expect(0, "");
    assert_eq!(outcome.number("/requests"), 10.0);
    run_with("").expect(1, "");
    run_with(&showing("v3", "missing")).expect(1, "missing.key");
}

fn ask_memcached(server: &Server, request: &str) -> String {
    let mut socket = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    write!(socket, "{request}\r\nquit\r\n").unwrap();
    std::io::read_to_string(socket).unwrap()
}

#[test]
fn memcache_workloads_count_what_memcached_counts() {
    for workload in [
        "get --prefill",
        "3:1",
        "mget",
        "mget --prefill --value-size 0-40000",
        "cache-aside",
        "expiring",
    ] {
        let server = Server::start(Program::Memcached, &[]);
        let flags = format!("--protocol memcache -n 503 -k 200 -c 5 -t 2 -P 8 -w {workload}");
        let outcome = run(server.port, &flags).expect(0, "");
        assert_eq!(outcome.number("/requests"), 503.0);
        assert_eq!(outcome.number("/errors"), 0.0);
        let commands = outcome.json["targets"][0]["commands"].as_array().unwrap();
        let sets = commands
            .get(1)
            .map_or(0.0, |set| set["requests"].as_f64().unwrap());
        assert_eq!(sets > 0.0, commands.len() > 1, "{workload}");
        let prefilled = if workload.contains("--prefill") {
            200.0
        } else {
            0.0
        };
        let stats = ask_memcached(&server, "stats");
        for (name, count) in [
            ("get_hits", outcome.number("/hits")),
            ("get_misses", outcome.number("/misses")),
            ("cmd_set", sets + prefilled),
        ] {
            let line = format!("STAT {name} {count}\r\n");
            assert!(stats.contains(&line), "{workload}: no {line} in {stats}");
        }
    }
}

#[test]
fn memcached_stores_the_size_and_lifetime_asked_for_or_its_error_is_reported() {
    let server = Server::start(Program::Memcached, &[]);
    let set = "--protocol memcache -w set -k 1 -c 1 -n 2";
    run(server.port, &format!("{set} --value-size 32 --ttl 1000s")).expect(0, "");
    let item = ask_memcached(&server, "mg key:000000000000 s t");
    let ttl = item.trim().strip_prefix("HD s32 t").expect(&item);
    assert!((900..=1000).contains(&ttl.parse().unwrap()), "{item}");
    let too_large = run(server.port, &format!("{set} --value-size 2000000"));
    assert_eq!(too_large.expect(1, "too large").number("/errors"), 2.0);
}

#[test]
fn what_the_memcache_protocol_cannot_express_is_refused() {
    let server = Server::start(Program::Memcached, &[]);
    for (flags, message) in [
        ("-w mset", "only workloads of GET, MGET and SET"),
        ("-w multi-key", "only workloads of GET, MGET and SET"),
        ("--command PING", "does not support --command"),
        ("--verify", "does not support --verify"),
        ("--resp 3", "does not support --resp 3"),
        ("--db 1", "a password or a database"),
        ("-a secret", "a password or a database"),
        ("--ttl 1500ms", "whole seconds"),
        ("--ttl 31days", "up to 30 days"),
        ("--key-prefix 'a b'", "without spaces"),
    ] {
        run(server.port, &format!("--protocol memcache {flags}")).expect(1, message);
    }
    let valkey = Server::valkey(&[]);
    run(valkey.port, "--protocol memcache").expect(1, "`version` was refused");
}
