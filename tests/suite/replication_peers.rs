//! Keyloom follows Redis and Valkey, and each follows Keyloom.

use std::process::Command;

use keyloom_fuzz::{Grammar, setting};
use keyloom_tests::Program::{Keyloom, Redis, Redis8, Valkey};
use keyloom_tests::dataset::{assert_holds, contents, fill};
use keyloom_tests::following::{assert_follows, follow, keyloom_node, node, syncs, wait_for_link};
use keyloom_tests::{Frame, Program, wait_until};

/// Random commands on a primary, which a replica has joined by snapshot after some of them.
fn agree_under_random_commands(primary: (Program, usize), replica: (Program, usize)) {
    let (seed, steps) = (setting("KEYLOOM_SEED", 1), setting("KEYLOOM_STEPS", 1000));
    let has_field_deadlines = !matches!(replica.0, Redis);
    let mut grammar = Grammar::load(
        |family| has_field_deadlines || family != "hash-expiry",
        seed,
    );
    let flags = ["--propagation-error-behavior", "panic"];
    let [primary, replica] =
        [primary, replica].map(|(program, shards)| node(program, shards, &flags));
    let mut client = primary.client();
    for step in 1..=steps {
        let lines: Vec<_> = (0..grammar.rng.usize(1..6))
            .flat_map(|_| grammar.draw())
            .collect();
        println!("KEYLOOM_SEED={seed}: {}", lines.join("; "));
        client.pipeline(&lines);
        if step == 100 {
            follow(&replica, primary.port);
        }
        if step >= 100 && step % 25 == 0 {
            assert_follows(&replica, &primary);
        }
    }
    assert_eq!(syncs(&primary), [1, 0]);
    assert!(primary.client().figure("master_repl_offset") as u64 > 20 * steps);
}

#[test]
fn keyloom_follows_keyloom_through_random_commands() {
    agree_under_random_commands((Keyloom, 1), (Keyloom, 4));
    agree_under_random_commands((Keyloom, 4), (Keyloom, 3));
}

#[test]
fn keyloom_follows_others_through_random_commands() {
    for (other, shards) in [(Valkey, 4), (Redis8, 1), (Redis8, 4), (Redis, 4)] {
        agree_under_random_commands((other, 1), (Keyloom, shards));
    }
}

#[test]
fn others_follow_keyloom_through_random_commands() {
    for (other, shards) in [(Valkey, 1), (Valkey, 4), (Redis8, 4), (Redis, 4)] {
        agree_under_random_commands((Keyloom, shards), (other, 1));
    }
}

#[test]
fn a_server_moves_to_keyloom_and_back_without_a_second_snapshot() {
    for other in [Valkey, Redis8, Redis] {
        let (old, new) = (node(other, 1, &[]), keyloom_node(4, &[]));
        fill(&old);
        let library = "FUNCTION LOAD \"#!lua name=l\\nredis.register_function('f', function() return 7 end)\"";
        assert_eq!(old.client().text(library), "l");
        follow(&new, old.port);
        for (primary, replica) in [(&old, &new), (&new, &old), (&old, &new)] {
            let mut client = primary.client();
            client.pipeline(&["SELECT 3", "RPUSH turns x"]);
            assert_eq!(client.integer("WAIT 1 0"), 1);
            assert_follows(replica, primary);
            client.ok("FAILOVER");
            wait_for_link(primary, "up");
            assert_eq!(replica.client().integer("FCALL f 0"), 7);
        }
        assert_eq!([syncs(&old), syncs(&new)], [[1, 1], [0, 2]]);
    }
}

#[test]
fn each_replica_gets_a_snapshot_in_its_own_dialect() {
    let primary = keyloom_node(4, &[]);
    fill(&primary);
    // A consumer whose last read got nothing needs a format that Redis 7.0 lacks.
    let mut client = primary.client();
    client.call("XREADGROUP GROUP group reader STREAMS stream >");
    client.call("XREADGROUP GROUP group idler STREAMS stream >");
    let old = node(Redis, 1, &[]);
    follow(&old, primary.port);
    assert_follows(&old, &primary);
    drop(old);
    client.call("HPEXPIREAT hash:20 4000000000000 FIELDS 1 element-0");
    client.call(&format!("XADD disputed 1-1 field {}", "x".repeat(16_378)));
    for (program, flags) in [
        (Valkey, &[][..]),
        (
            Valkey,
            &[
                "--repl-diskless-load",
                "swapdb",
                "--dual-channel-replication-enabled",
                "yes",
            ],
        ),
        (Redis8, &[]),
        (Redis8, &["--repl-rdb-channel", "no"]),
        (Keyloom, &[]),
    ] {
        let replica = node(program, 2, flags);
        follow(&replica, primary.port);
        assert_follows(&replica, &primary);
    }
}

#[test]
fn a_snapshot_that_comes_from_a_file_is_read_too() {
    let (primary, replica) = (
        node(Valkey, 1, &["--repl-diskless-sync", "no"]),
        keyloom_node(4, &[]),
    );
    fill(&primary);
    follow(&replica, primary.port);
    primary.client().ok("SET after 1");
    assert_follows(&replica, &primary);
}

#[test]
fn a_chain_passes_the_stream_on_whoever_is_in_the_middle() {
    for programs in [
        [Keyloom, Keyloom, Keyloom],
        [Valkey, Keyloom, Valkey],
        [Keyloom, Valkey, Keyloom],
    ] {
        let [first, second, third] = programs.map(|program| node(program, 3, &[]));
        follow(&second, first.port);
        let mut client = first.client();
        client.pipeline(&["SELECT 5", "SET early 1", "WAIT 1 0"]);
        // The stream does not name its database again, so the snapshot must.
        follow(&third, second.port);
        client.ok("MSET a 1 b 2 c 3 d 4");
        assert_follows(&third, &first);
        second.client().ok("REPLICAOF NO ONE");
        second.client().ok("SET late 1");
        assert_follows(&third, &second);
        assert_eq!(syncs(&second), [1, 1]);
    }
}

#[test]
fn redis_cli_fetches_a_snapshot() {
    let primary = keyloom_node(4, &[]);
    fill(&primary);
    let mut copy = node(Redis, 1, &[]);
    for (option, keys) in [
        ("--functions-rdb", Default::default()),
        ("--rdb", contents(&primary)),
    ] {
        let mut command = Command::new("redis-cli");
        command
            .args(["-p", &primary.port.to_string(), option])
            .arg(copy.snapshot());
        assert!(command.output().unwrap().status.success());
        copy.restart();
        assert_holds(&copy, &keys);
    }
    let mut client = primary.client();
    wait_until("it has gone", || client.figure("connected_slaves") == 0);
    assert_eq!(client.figure("repl_backlog_active"), 0);
    assert!(matches!(client.call("ROLE"), Frame::Array(role) if role[1] == Frame::Integer(0)));
}
