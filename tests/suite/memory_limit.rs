//! Whatever clients do by accident, the process stays within `memory-limit`, as it must in a pod.

use std::io::Write;

use keyloom_tests::{Client, Frame, Server, assert_error, bulk, each_scale, items, ok, wait_until};

const MIB: usize = 1 << 20;
const LIMIT_BYTES: usize = 96 * MIB;

/// Runs `body` in a pod, and checks that it stayed inside and is still serving.
fn in_pod(policy: &str, body: impl Fn(&Server, &mut Client)) {
    each_scale(|setup| {
        let limit = LIMIT_BYTES.to_string();
        let server = setup.start(&["--memory-limit", &limit, "--maxmemory-policy", policy]);
        let mut client = server.client();
        body(&server, &mut client);
        assert_eq!(client.text("PING"), "PONG");
        let peak_bytes = server.peak_resident_bytes() - server.resident_code_bytes();
        assert!(
            peak_bytes < LIMIT_BYTES,
            "it grew to {} MiB",
            peak_bytes / MIB
        );
    });
}

fn store(client: &mut Client, keys: usize, value_bytes: usize) {
    let value = "v".repeat(value_bytes);
    for start in (0..keys).step_by(100) {
        client.pipeline(&Vec::from_iter(
            (start..start + 100).map(|key| format!("SET {key} {value}")),
        ));
    }
}

fn push(client: &mut Client, key: &str, bytes: usize) {
    let items = format!(" {}", "x".repeat(1000)).repeat(50);
    (0..bytes / 50_000).for_each(|_| _ = client.call(&format!("RPUSH {key}{items}")));
}

fn has_reply(client: &Client) -> bool {
    client.stream.set_nonblocking(true).unwrap();
    let peeked = client.stream.peek(&mut [0]);
    client.stream.set_nonblocking(false).unwrap();
    peeked.is_ok()
}

#[test]
fn the_limit_sets_the_defaults_and_info_shows_the_ledger() {
    in_pod("noeviction", |server, client| {
        assert_eq!(client.figure("maxmemory"), LIMIT_BYTES / 100 * 70);
        assert_eq!(
            client.texts("CONFIG GET maxmemory-clients")[1],
            (LIMIT_BYTES / 2).to_string()
        );
        let ratio: f64 = client.info("mem_fragmentation_ratio").parse().unwrap();
        assert!((0.5..3.0).contains(&ratio), "{ratio}");
        store(client, 10_000, 1000);
        let (data, used) = (
            client.figure("mem_ledger_data"),
            client.figure("used_memory"),
        );
        assert!(
            data.abs_diff(used) < MIB && used > 10_000_000,
            "{data} {used}"
        );
        let (total, resident) = (
            client.figure("mem_ledger_total"),
            client.figure("used_memory_rss"),
        );
        assert!(
            total.abs_diff(resident - server.resident_code_bytes()) < 2 * MIB,
            "{total} {resident}"
        );
    });
}

#[test]
fn short_requests_that_add_much_stop_at_maxmemory() {
    let script = "EVAL \"return redis.call('copy', KEYS[1], KEYS[2])\" 2 source #";
    for policy in ["noeviction", "allkeys-lru"] {
        each_scale(|setup| {
            let server = setup.start(&["--maxmemory", "24mb", "--maxmemory-policy", policy]);
            let mut client = server.client();
            let empty_bytes = server.peak_resident_bytes();
            for shape in [
                "COPY source #",
                "SETRANGE # 1000000 x",
                "MULTI;SETRANGE # 1000000 x;EXEC",
                script,
            ] {
                client.ok("FLUSHALL SYNC");
                push(&mut client, "source", 1_000_000);
                // Small replies first, so that the server takes as many at once as it ever does.
                client.pipeline(&["GET nothing"; 2000]);
                let lines = (0..200).map(|key| shape.replace('#', &key.to_string()) + ";");
                let lines: String = lines.collect();
                let replies = client.pipeline(&Vec::from_iter(lines.split_terminator(';')));
                let is_refused = replies
                    .iter()
                    .any(|reply| format!("{reply:?}").contains("OOM"));
                assert_eq!(is_refused, policy == "noeviction", "{shape}");
                let grown_mib = (server.peak_resident_bytes() - empty_bytes) / MIB;
                assert!(grown_mib < 90, "{shape} took {grown_mib} MiB");
            }
        });
    }
}

#[test]
fn one_command_that_cannot_fit_gets_an_error() {
    in_pod("noeviction", |_, client| {
        push(client, "list", 55_000_000);
        let hoarding = "local t, x = {}, string.rep('x', 9000) for i = 1, 1e9 do t[i] = x .. i end";
        assert_error(
            client.call_args(&["EVAL", hoarding, "0"]),
            "ERR not enough memory",
        );
        let endless =
            "EVAL \"for i = 1, 1e9 do redis.call('set', i, string.rep('x', 9000)) end\" 0";
        for line in [
            "SETRANGE string 400000000 x",
            "SETBIT string 3200000000 1",
            "COPY list copy",
            "DUMP list",
            "LRANGE list 0 -1",
            "SORT list ALPHA",
            "EVAL \"return #redis.call('lrange', KEYS[1], 0, -1)\" 1 list",
            endless,
        ] {
            println!("{line}");
            assert_error(client.call(line), "OOM");
        }
        assert_error(client.call("EVAL \"return #string.rep('x', 3e8)\" 0"), "");
        assert_eq!(client.integer("LLEN list"), 55_000);
    });
}

#[test]
fn slack_does_not_multiply_by_shards_databases_and_sizes() {
    each_scale(|setup| {
        let server = setup.start(&[]);
        let (mut client, mut rng) = (server.client(), fastrand::Rng::with_seed(1));
        let empty_bytes = server.peak_resident_bytes();
        for turn in 0..160 {
            client.ok(&format!("SELECT {}", turn % 16));
            let lines = (0..100).map(|index| {
                let value = "x".repeat((10.0 * 1600f64.powf(rng.f64())) as usize);
                format!("SET {turn}:{index} {value}{}", [" EX 3600", ""][index % 2])
            });
            client.pipeline(&Vec::from_iter(lines));
        }
        let (grown, used) = (
            server.peak_resident_bytes() - empty_bytes,
            client.figure("used_memory"),
        );
        assert!(grown < used / 100 * 115 + 20 * MIB, "{grown} for {used}");
    });
}

#[test]
fn freeing_keeps_up_with_values_that_are_replaced() {
    each_scale(|setup| {
        let server = setup.start(&[]);
        let members: String = (0..3000).map(|index| format!(" {index:0100}")).collect();
        server.client().call(&format!("SADD source{members}"));
        let empty_bytes = server.peak_resident_bytes();
        std::thread::scope(|scope| {
            for index in 0..8 {
                let (mut client, line) = (server.client(), format!("COPY source {index} REPLACE"));
                scope.spawn(move || client.pipeline(&[&line; 100]));
            }
        });
        let grown_mib = (server.peak_resident_bytes() - empty_bytes) / MIB;
        assert!(grown_mib < 50, "{grown_mib} MiB");
    });
}

#[test]
fn scripts_that_take_much_memory_take_turns() {
    in_pod("allkeys-lru", |server, client| {
        let script = "local t, x = {}, string.rep('x', 900) for i = 1, 20000 do t[i] = x .. i end \
                      return redis.call('set', KEYS[1], #t)";
        let mut clients: Vec<_> = (0..16).map(|_| server.client()).collect();
        for (key, client) in clients.iter_mut().enumerate() {
            client.send(&format!("EVAL \"{script}\" 1 {key}"));
        }
        // They finish in any order, and on a slow machine the last can be long in coming.
        while !clients.is_empty() {
            wait_until("another script finishes", || {
                let finished = clients.extract_if(.., |client| has_reply(client));
                let replies = Vec::from_iter(finished.map(|mut client| client.read()));
                replies.iter().for_each(|reply| assert_eq!(*reply, ok()));
                !replies.is_empty()
            });
        }
        wait_until("the cores have given back what the scripts took", || {
            client.figure("mem_ledger_total") < LIMIT_BYTES / 2
        });
    });
}

#[test]
fn slow_readers_are_evicted() {
    in_pod("noeviction", |server, client| {
        store(client, 5000, 8000);
        push(client, "list", 500_000);
        let mut readers: Vec<_> = (0..100).map(|_| server.client()).collect();
        for reader in &mut readers {
            reader.send_raw("LRANGE list 0 -1\r\n".repeat(100).as_bytes());
        }
        wait_until("some are evicted", || {
            client.figure("evicted_clients") > 0 && client.figure("mem_ledger_commands") == 0
        });
        assert_eq!(client.integer("DBSIZE"), 5001);
    });
}

#[test]
fn slow_subscribers_are_evicted() {
    for message_bytes in [2000, 200_000] {
        in_pod("noeviction", |server, client| {
            let mut subscribers: Vec<_> = (0..50).map(|_| server.client()).collect();
            subscribers
                .iter_mut()
                .for_each(|each| _ = each.call("SUBSCRIBE news"));
            let line = format!("PUBLISH news {}", "m".repeat(message_bytes));
            wait_until("most are evicted", || {
                client.pipeline(&vec![&line; 200_000 / message_bytes]);
                client.figure("connected_clients") < 20
            });
        });
    }
}

#[test]
fn a_long_transaction_and_a_large_mget_succeed_beside_the_data() {
    in_pod("noeviction", |_, client| {
        store(client, 5000, 8000);
        let keys: String = (0..3000).map(|key| format!(" {key}")).collect();
        assert!(
            client.call(&format!("MGET{keys}")) == Frame::Array(vec![bulk("v".repeat(8000)); 3000])
        );
        client.ok("MULTI");
        (0..100).for_each(|_| _ = client.pipeline(&["INCR count"; 1000]));
        assert_eq!(items(&client.call("EXEC")).len(), 100_000);
    });
}

#[test]
fn the_largest_client_is_evicted_unless_it_is_spared() {
    each_scale(|setup| {
        let server = setup.start(&["--maxmemory-clients", "4mb"]);
        let [mut spared, mut small, mut large, mut observer] = [(); 4].map(|()| server.client());
        spared.ok("CLIENT NO-EVICT on");
        for (client, mib) in [(&mut spared, 8), (&mut small, 1), (&mut large, 6)] {
            let start = format!(
                "*2\r\n$4\r\nECHO\r\n${}\r\n{}",
                mib * MIB + 1,
                "x".repeat(mib * MIB)
            );
            _ = client.stream.write_all(start.as_bytes());
        }
        wait_until("one is evicted", || {
            observer.figure("connected_clients") == 3
        });
        assert_eq!(observer.figure("evicted_clients"), 1);
        for client in [&mut spared, &mut small] {
            client.send_raw(b"x\r\n");
            assert!(matches!(client.read(), Frame::Bulk(_)));
        }
    });
}

#[test]
fn clients_that_send_large_values_at_once_take_turns() {
    in_pod("allkeys-lru", |server, client| {
        store(client, 7000, 8000);
        let value = "u".repeat(5 * MIB);
        std::thread::scope(|scope| {
            for key in 0..24 {
                let (mut client, key, value) = (server.client(), format!("large{key}"), &value);
                scope.spawn(move || assert_eq!(client.call_args(&["SET", &key, value]), ok()));
            }
        });
    });
}
