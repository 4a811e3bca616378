//! Keyloom as a primary and as a replica: syncing, going on after a break, and what readers see.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use keyloom_tests::dataset::fill;
use keyloom_tests::following::{
    assert_follows, catch_up, follow, keyloom_node, syncs, wait_for_link,
};
use keyloom_tests::{
    Frame, Relay, Server, Setup, assert_error, bulk, free_port, texts, wait_until,
};
use rcgen::generate_simple_self_signed;

fn pair(flags: &[&str]) -> (Server, Server) {
    let (primary, replica) = (keyloom_node(4, flags), keyloom_node(3, flags));
    follow(&replica, primary.port);
    (primary, replica)
}

fn write_kib(primary: &Server, kib: usize) {
    let value = "v".repeat(1000);
    let lines = (0..kib).map(|key| format!("SET filler:{} {value}", key % 100));
    primary.client().pipeline(&Vec::from_iter(lines));
}

#[test]
fn a_replica_goes_on_from_the_backlog_for_as_long_as_that_reaches() {
    for io in ["epoll", "glommio"] {
        let flags = [
            "--repl-diskless-sync-delay",
            "0",
            "--repl-backlog-size",
            "100kb",
        ];
        let [primary, replica] = [4, 2].map(|shards| Setup { shards, io }.start(&flags));
        fill(&primary);
        let relay = Relay::to(primary.port);
        follow(&replica, relay.port);
        for (kib, expected) in [(50, [1, 1]), (300, [2, 1])] {
            relay.cut();
            wait_until("it has gone", || {
                primary.client().figure("connected_slaves") == 0
            });
            write_kib(&primary, kib);
            relay.mend();
            assert_follows(&replica, &primary);
            assert_eq!(syncs(&primary), expected);
        }
    }
}

#[test]
fn a_restart_from_a_snapshot_at_either_end_needs_no_new_one() {
    let mut primary = keyloom_node(4, &["--save", "3600 1"]);
    let port = primary.port.to_string();
    let mut replica = keyloom_node(2, &["--save", "3600 1", "--replicaof", "127.0.0.1", &port]);
    wait_for_link(&replica, "up");
    let mut client = primary.client();
    client.pipeline(&["SELECT 2", "SET a 1", "WAIT 1 0"]);
    replica.signal(libc::SIGTERM);
    replica.wait_for_exit();
    client.ok("SET b 2");
    replica.restart();
    assert_follows(&replica, &primary);
    assert_eq!(syncs(&primary), [1, 1]);

    // A key that expires while the primary is down must still be deleted on the replica.
    client.ok("SET brief 1 PX 200");
    primary.signal(libc::SIGTERM);
    primary.wait_for_exit();
    let mut reader = replica.client();
    reader.ok("SELECT 2");
    wait_until("it has expired", || reader.integer("EXISTS brief") == 0);
    primary.restart();
    wait_until("it is deleted", || reader.integer("DBSIZE") == 2);
    primary.client().ok("SET c 3");
    assert_follows(&replica, &primary);
    assert_eq!(syncs(&primary), [0, 1]);
}

#[test]
fn after_a_promotion_the_others_go_on_unless_they_are_ahead() {
    let ((old, new), sibling) = (pair(&[]), keyloom_node(1, &[]));
    follow(&sibling, old.port);
    old.client().pipeline(&["SET shared 1", "WAIT 2 0"]);
    sibling.client().ok("REPLICAOF 127.0.0.1 1");
    new.client().ok("REPLICAOF NO ONE");
    old.client().ok("SET lost 1");
    new.client().ok("SET kept 1");
    for replica in [&sibling, &old] {
        follow(replica, new.port);
        assert_follows(replica, &new);
    }
    assert_eq!(syncs(&new), [1, 1]);
}

#[test]
fn replicas_that_arrive_together_share_a_snapshot() {
    let flags = [
        "--repl-diskless-sync-delay",
        "1000",
        "--repl-diskless-sync-max-replicas",
        "2",
    ];
    let primary = keyloom_node(4, &flags);
    fill(&primary);
    let port = primary.port.to_string();
    let replicas = [1, 4].map(|shards| keyloom_node(shards, &["--replicaof", "localhost", &port]));
    replicas
        .iter()
        .for_each(|replica| wait_for_link(replica, "up"));
    replicas
        .iter()
        .for_each(|replica| assert_follows(replica, &primary));
    wait_until("it is logged", || {
        primary.log().contains("Sent a snapshot replicas=2")
    });
}

#[test]
fn readers_of_a_replica_see_whole_transactions_in_order_through_syncs_and_breaks() {
    let (primary, replica) = (keyloom_node(4, &[]), keyloom_node(3, &[]));
    let [a, b, c, d] = primary.client().spread_keys("k");
    primary
        .client()
        .ok(&format!("MSET {a} 0 {b} 0 {c} 0 {d} 0"));
    let script =
        format!("EVAL \"redis.call('incr', KEYS[1]) redis.call('decr', KEYS[2])\" 2 {b} {a}");
    let shapes = [
        format!("MULTI;INCRBY {a} 2;DECRBY {b} 2;EXEC"),
        script,
        format!("INCR {c};INCR {d}"),
    ];
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for shape in &shapes {
            let (mut client, is_over) = (primary.client(), &is_over);
            let lines = Vec::from_iter(shape.split(';')).repeat(10);
            scope.spawn(move || {
                while !is_over.load(Relaxed) {
                    client.pipeline(&lines);
                }
            });
        }
        let reads = scope.spawn(|| {
            follow(&replica, primary.port);
            let (mut reader, mut last) = (replica.client(), 0);
            for _ in 0..3 {
                let goal = last + 500;
                wait_until("it moves on", || {
                    let values = reader.texts(&format!("MGET {a} {b} {c} {d}"));
                    let [a, b, c, d] = [0, 1, 2, 3].map(|at| values[at].parse::<i64>().unwrap());
                    assert!(
                        a + b == 0 && (0..=1).contains(&(c - d)) && d >= last,
                        "{values:?}"
                    );
                    last = d;
                    d > goal
                });
                primary.client().call("CLIENT KILL TYPE replica");
            }
        });
        let outcome = reads.join();
        is_over.store(true, Relaxed);
        outcome.unwrap();
    });
    assert_follows(&replica, &primary);
}

#[test]
fn a_replica_hides_what_has_expired_until_its_primary_decides() {
    let (primary, replica) = (keyloom_node(4, &[]), keyloom_node(3, &[]));
    let relay = Relay::to(primary.port);
    follow(&replica, relay.port);
    let (mut client, mut reader) = (primary.client(), replica.client());
    let spare = || {
        primary
            .client()
            .pipeline(&["PERSIST key", "HPERSIST hash FIELDS 1 brief"])
    };
    // On a slow machine they may expire before they can be spared.
    wait_until("both are spared in time", || {
        relay.mend();
        client.pipeline(&[
            "HSET hash brief 1 lasting 2",
            "HPEXPIRE hash 700 FIELDS 1 brief",
        ]);
        client.pipeline(&["SET key 1 PX 700", "WAIT 1 0"]);
        relay.freeze();
        spare() == [Frame::Integer(1), Frame::Array(vec![Frame::Integer(1)])]
    });
    wait_until("it seems gone", || reader.call("GET key") == Frame::Null);
    assert_eq!(reader.texts("HKEYS hash"), ["lasting"]);
    assert_eq!(reader.integer("DBSIZE"), 2);
    relay.mend();
    assert_follows(&replica, &primary);
    client.pipeline(&["PEXPIRE key 1", "HPEXPIRE hash 1 FIELDS 2 brief lasting"]);
    wait_until("the primary deletes them", || reader.integer("DBSIZE") == 0);
    assert_eq!(reader.figure("expired_keys"), 0);
}

#[test]
fn only_the_primary_evicts() {
    let primary = keyloom_node(
        4,
        &["--maxmemory", "2mb", "--maxmemory-policy", "allkeys-lru"],
    );
    let replica = keyloom_node(
        3,
        &["--maxmemory", "100kb", "--maxmemory-policy", "allkeys-lru"],
    );
    follow(&replica, primary.port);
    let (mut client, value) = (primary.client(), "v".repeat(4000));
    client.pipeline(&Vec::from_iter(
        (0..1500).map(|key| format!("SET {key} {value}")),
    ));
    client.ok("CLIENT PAUSE 100000 WRITE");
    wait_until("they agree", || {
        replica.client().integer("DBSIZE") == client.integer("DBSIZE")
    });
    assert_follows(&replica, &primary);
    assert!(client.figure("evicted_keys") > 900);
    assert_eq!(replica.client().figure("evicted_keys"), 0);
}

#[test]
fn a_pause_holds_back_expiry_and_eviction() {
    let server = keyloom_node(4, &["--maxmemory-policy", "allkeys-lru"]);
    let mut client = server.client();
    write_kib(&server, 100);
    client.pipeline(&[
        "MULTI",
        "SET brief 1 PX 500",
        "CLIENT PAUSE 100000 WRITE",
        "EXEC",
    ]);
    client.ok("CONFIG SET maxmemory 50kb");
    wait_until("it seems gone", || client.call("GET brief") == Frame::Null);
    assert_eq!(client.integer("DBSIZE"), 101);
    client.ok("CLIENT UNPAUSE");
    wait_until("keys go", || client.integer("DBSIZE") < 60);
}

#[test]
fn messages_functions_served_waiters_and_migrations_reach_a_replica() {
    let ((primary, replica), target) = (pair(&[]), keyloom_node(1, &[]));
    let (mut client, mut waiter, mut listener) =
        (primary.client(), primary.client(), replica.client());
    listener.call("SUBSCRIBE news");
    client.call("PUBLISH news first");
    client.call("EVAL \"redis.call('publish', 'news', 'second')\" 0");
    for message in ["first", "second"] {
        assert_eq!(texts(&listener.read())[2], message);
    }
    waiter.send("BLMOVE from to LEFT RIGHT 0");
    wait_until("it blocks", || client.figure("blocked_clients") == 1);
    client.pipeline(&["RPUSH from a b", "SET leaving 1"]);
    assert_eq!(waiter.read(), bulk("a"));
    client.ok(&format!(
        "MIGRATE 127.0.0.1 {} leaving 0 30000",
        target.port
    ));
    client.call("FUNCTION LOAD \"#!lua name=l\\nredis.register_function('f', function() end)\"");
    assert_follows(&replica, &primary);
    assert_eq!(
        replica.client().call("FUNCTION LIST"),
        client.call("FUNCTION LIST")
    );
    client.call("EVAL \"redis.set_repl(redis.REPL_NONE) redis.call('set', 'own', 1)\" 0");
    client.ok("FUNCTION FLUSH");
    catch_up(&replica, &primary);
    assert_eq!(replica.client().call("FUNCTION LIST"), Frame::Array(vec![]));
    assert_eq!(replica.client().call("GET own"), Frame::Null);
}

#[test]
fn a_replica_logs_in_as_a_user_with_few_rights_and_renamed_commands_still_apply() {
    let user = [
        "--user",
        "copier",
        "on",
        ">secret",
        "+psync",
        "+replconf",
        "+ping",
    ];
    let primary = keyloom_node(2, &[&["--requirepass", "other"], &user[..]].concat());
    let flags = [
        "--masteruser",
        "copier",
        "--masterauth",
        "wrong",
        "--rename-command",
        "DEL",
        "",
    ];
    let replica = keyloom_node(2, &flags);
    let (mut client, mut reader) = (primary.client(), replica.client());
    reader.ok(&format!("REPLICAOF 127.0.0.1 {}", primary.port));
    wait_until("it is refused", || {
        reader.info("master_link_last_error").contains("WRONGPASS")
    });
    reader.ok("CONFIG SET masterauth secret");
    wait_for_link(&replica, "up");
    client.pipeline(&["AUTH other", "MSET a 1 b 2", "DEL a"]);
    assert_eq!(client.integer("WAIT 1 0"), 1);
    assert_eq!(reader.texts("KEYS *"), ["b"]);
    assert!(!replica.log().contains("secret"));
}

#[test]
fn a_link_over_tls_needs_the_authoritys_signature() {
    let dir = tempfile::tempdir().unwrap();
    let [ours, strangers] = ["ours", "strangers"].map(|name| {
        let identity = generate_simple_self_signed([name.to_owned()]).unwrap();
        let path = dir.path().join(name);
        fs::write(
            &path,
            identity.cert.pem() + &identity.signing_key.serialize_pem(),
        )
        .unwrap();
        path.display().to_string()
    });
    let start = |authority: &str| {
        let port = free_port();
        let files = [
            "--tls-cert-file",
            &ours,
            "--tls-key-file",
            &ours,
            "--tls-ca-cert-file",
            authority,
        ];
        let flags = ["--tls-port", &port.to_string(), "--tls-replication", "yes"];
        (keyloom_node(2, &[&files[..], &flags].concat()), port)
    };
    let ((primary, port), (replica, own_port), (wary, _)) =
        (start(&ours), start(&ours), start(&strangers));
    fill(&primary);
    follow(&replica, port);
    write_kib(&primary, 3000);
    assert_follows(&replica, &primary);
    assert!(
        primary
            .client()
            .info("slave0")
            .contains(&format!("port={own_port},"))
    );
    wary.client().ok(&format!("REPLICAOF 127.0.0.1 {port}"));
    wait_until("it refuses", || {
        wary.client()
            .info("master_link_last_error")
            .contains("certificate")
    });
}

#[test]
fn a_stop_waits_for_replicas_unless_it_is_called_off() {
    let (mut primary, replica) = (
        keyloom_node(4, &["--shutdown-timeout", "1000"]),
        keyloom_node(1, &[]),
    );
    let relay = Relay::to(primary.port);
    follow(&replica, relay.port);
    relay.freeze();
    let (mut client, mut stopper) = (primary.client(), primary.client());
    client.ok("SET last 1");
    let mut begin_stop = |client: &mut keyloom_tests::Client| {
        stopper.send("SHUTDOWN");
        wait_until("it waits", || {
            client.info("paused_reason") == "shutdown_in_progress"
        });
    };
    begin_stop(&mut client);
    client.ok("SHUTDOWN ABORT");
    client.ok("SET last 2");
    begin_stop(&mut client);
    assert_error(stopper.read(), "Errors trying to SHUTDOWN");
    relay.mend();
    assert!(primary.wait_for_exit().success());
    assert_eq!(replica.client().text("GET last"), "2");
}

#[test]
fn an_unused_backlog_is_freed() {
    let (primary, replica) = pair(&["--repl-backlog-ttl", "1"]);
    write_kib(&primary, 500);
    let mut client = primary.client();
    assert!(client.figure("mem_ledger_stream") > 500_000);
    drop(replica);
    wait_until("it is freed", || client.figure("repl_backlog_active") == 0);
    write_kib(&primary, 100);
    assert_eq!(client.figure("mem_ledger_stream"), 0);
}

#[test]
fn a_released_snapshot_gives_its_place_in_the_stream() {
    let mut server = keyloom_node(4, &[]);
    let fixture = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/fixtures/replication/primary.rdb"
    );
    server.restart_from(fixture.as_ref());
    let mut client = server.client();
    assert_eq!(client.text("GET key"), "value");
    assert_eq!(
        client.info("master_replid2"),
        "4d068b02749df7730dcaf10d9f40fb92574ed643"
    );
    assert_eq!(client.figure("second_repl_offset"), 57);
}

#[test]
fn metrics_show_the_role_the_link_and_the_lag() {
    let ports = [free_port(), free_port()];
    let [primary, replica] =
        ports.map(|port| keyloom_node(2, &["--metrics-port", &port.to_string()]));
    let relay = Relay::to(primary.port);
    follow(&replica, relay.port);
    let mut client = primary.client();
    client.pipeline(&["SET a 1", "WAIT 1 0"]);
    relay.freeze();
    write_kib(&primary, 10);
    let [of_primary, of_replica] = ports.map(|port| crate::statistics::get(port, "/metrics"));
    let figure = |page: &str, name: &str| -> usize {
        let start = format!("keyloom_replication_{name} ");
        page.lines()
            .find_map(|line| line.strip_prefix(&start))
            .unwrap()
            .parse()
            .unwrap()
    };
    let names = [
        "is_replica",
        "link_up",
        "replicas",
        "syncs_total{kind=\"full\"}",
    ];
    assert_eq!(names.map(|name| figure(&of_primary, name)), [0, 0, 1, 1]);
    assert_eq!(names.map(|name| figure(&of_replica, name)), [1, 1, 0, 0]);
    assert!(figure(&of_primary, "lag_bytes") > 10_000);
}
