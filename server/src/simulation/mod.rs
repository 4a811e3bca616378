//! A deterministic simulator. It drives the real cores, on one thread and in virtual time, and
//! delays and reorders their messages and their clients' bytes as a seed dictates.
//!
//! A run is right if one serial history explains every reply and every snapshot, and if at the end
//! no lock, loan, waiter or counted byte is left.
//!
//! - `world`: the cores, the mail between them, and the clock.
//! - `history`: that serial history, and its replay.
//! - `caching`: the check of clients' own caches.
//! - `framing`: the fuzzer of what a replica or the append-only file replays.
//! - `progress`: the check that nothing starves.
//! - `replication`: replicas, which must show only states of that history.
//! - `snapshot`: the writer of snapshots, each of which must hold the state at its place.
//! - `user`: a client, and the pipe that stands in for its socket.
//! - `workload`: the commands.

mod caching;
mod framing;
mod history;
mod progress;
mod replication;
mod snapshot;
mod user;
mod workload;
mod world;

use std::panic::catch_unwind;

use fastrand::Rng;
use replication::Replicas;
use user::User;
use workload::Mix;
use world::{Fault, World};

use crate::features::migrate::fake;

const SHARD_COUNTS: [usize; 8] = [2, 3, 4, 1, 8, 4, 16, 64];
const DEFAULT_SEEDS: std::ops::Range<u64> = 0..80;
const ROUNDS: usize = 12;

/// Checks one run, and returns the cluster and its replicas as the run left them.
fn run(seed: u64, fault: Option<Fault>) -> (World, Option<Replicas>) {
    let mut rng = Rng::with_seed(seed);
    let mix = Mix::choose(&mut rng);
    let shards = SHARD_COUNTS[seed as usize % SHARD_COUNTS.len()];
    let mut world = World::new(shards, rng.u64(..), fault);
    let may_have_replicas = fault.is_none_or(Fault::concerns_replicas);
    let mut replicas = may_have_replicas
        .then(|| Replicas::choose(&world, seed))
        .flatten();
    for line in mix.setup(shards) {
        world.ask(&line);
    }
    if mix.notifies {
        // It hears nothing, but its being there puts pipelines in order.
        let listener = world.connect();
        world.users[listener].send("SUBSCRIBE __keyevent@9__:none");
        world.settle();
    }
    let mut active: Vec<usize> = (0..rng.usize(2..8)).map(|_| world.connect()).collect();
    for round in 0..ROUNDS {
        for user in &mut active {
            let pipeline = mix.pipeline(&mut rng);
            pipeline
                .iter()
                .for_each(|line| world.users[*user].send(line));
            if mix.saves && rng.u8(..12) == 0 {
                world.save();
            }
            world.stir(rng.usize(..60));
            if let Some(replicas) = &mut replicas {
                replicas.stir(&mut world, round);
            }
            if rng.u8(..12) == 0 {
                world.users[*user].leave(&mut rng);
                *user = world.connect();
            }
        }
        if rng.u8(..3) == 0 {
            world.settle();
            world.assert_only_blocked_users_wait();
        }
    }
    world.settle();
    world.users.iter_mut().for_each(User::finish);
    world.settle();
    for line in workload::inspection() {
        world.ask(&line);
    }
    match &mut replicas {
        Some(replicas) => replicas.check(&mut world),
        None => history::replay(&world, None),
    }
    world.assert_nothing_is_left();
    (world, replicas)
}

fn seeds() -> std::ops::Range<u64> {
    let number = |name| {
        std::env::var(name)
            .ok()
            .map(|text| text.parse::<u64>().expect(name))
    };
    match (number("KEYLOOM_SEED"), number("KEYLOOM_RUNS")) {
        (Some(seed), runs) => seed..seed + runs.unwrap_or(1),
        (None, runs) => 0..runs.unwrap_or(DEFAULT_SEEDS.end),
    }
}

#[test]
fn every_run_has_one_serial_history_and_leaves_nothing_behind() {
    let mut unseen = vec![
        "\"OK",
        "NOKEY",
        fake::REFUSAL,
        "writing",
        "reading",
        "frozen",
        "raced",
        "evicted",
        "followed from the start",
        "synced once",
        "synced again",
        "torn",
        "read often",
    ];
    for seed in seeds() {
        let Ok((world, replicas)) = catch_unwind(|| run(seed, None)) else {
            panic!("replay this with KEYLOOM_SEED={seed}");
        };
        let mut seen = cases(&world);
        seen.extend(replicas.iter().flat_map(Replicas::cases).map(String::from));
        unseen.retain(|case| !seen.iter().any(|text| text.contains(case)));
    }
    assert!(
        unseen.is_empty() || seeds() != DEFAULT_SEEDS,
        "no run has {unseen:?}"
    );
}

/// How a run's migrations, snapshots and evictions went.
fn cases(world: &World) -> Vec<String> {
    let exchanges = world.users.iter().flat_map(User::exchanges);
    let mut cases: Vec<_> = exchanges
        .filter(|(request, _)| request.starts_with("MIGRATE"))
        .map(|(_, reply)| format!("{reply:?}"))
        .collect();
    for snapshot in &world.snapshots {
        cases.extend((snapshot.large_keys > 0).then(|| "frozen".into()));
        cases.extend((snapshot.finished_at > Some(snapshot.begun_at)).then(|| "raced".into()));
    }
    let mut evicted = world.history.evictions.values().flatten();
    cases.extend(
        evicted
            .any(|key| key.bytes[0] == b'l')
            .then(|| "evicted".into()),
    );
    cases
}

#[test]
fn a_run_replays_exactly() {
    let transcript = |seed| {
        let World { users, history, .. } = run(seed, None).0;
        let replies: Vec<_> = users.into_iter().map(|user| user.replies).collect();
        (history, replies)
    };
    let evicting = (0..).filter(|&seed| Mix::choose(&mut Rng::with_seed(seed)).evicts);
    for seed in (0..SHARD_COUNTS.len() as u64).chain(evicting.take(2)) {
        assert_eq!(transcript(seed), transcript(seed), "seed {seed}");
    }
}

fn is_caught(fault: Fault, symptom: &str) -> bool {
    let failures = DEFAULT_SEEDS.filter_map(|seed| catch_unwind(|| run(seed, Some(fault))).err());
    failures
        .filter_map(|panic| panic.downcast::<String>().ok())
        .any(|message| message.contains(symptom))
}

#[test]
fn removing_the_gate_is_caught() {
    assert!(is_caught(Fault::NoGate, "no serial history"));
}

#[test]
fn releasing_a_lock_early_is_caught() {
    assert!(is_caught(Fault::EarlyRelease, "no serial history"));
}

#[test]
fn a_snapshot_of_another_moment_is_caught() {
    assert!(is_caught(Fault::MisplacedSnapshot, "not of its place"));
}

#[test]
fn an_eviction_out_of_order_is_caught() {
    assert!(is_caught(Fault::EarlyEviction, "no serial history"));
}

#[test]
fn dropping_a_wake_is_caught() {
    assert!(is_caught(Fault::LostWake, "is left waiting"));
}

#[test]
fn a_visitor_out_of_turn_is_caught() {
    assert!(is_caught(Fault::VisitOutOfTurn, "no serial history"));
}

#[test]
fn a_visitor_that_strands_mail_is_caught() {
    assert!(is_caught(Fault::SilentVisitor, "is left waiting"));
}

#[test]
fn two_ticks_swapped_in_the_stream_are_caught() {
    assert!(is_caught(Fault::SwappedTicks, "sees no prefix"));
}

#[test]
fn two_jobs_swapped_in_the_stream_are_caught() {
    assert!(is_caught(Fault::SwappedRanks, "sees no prefix"));
}

#[test]
fn a_transaction_split_in_the_stream_is_caught() {
    assert!(is_caught(
        Fault::SplitTransactions,
        "one shard sees no prefix"
    ));
}

#[test]
fn a_replica_that_applies_out_of_order_is_caught() {
    assert!(is_caught(Fault::NoGateOnReplica, "reader sees no prefix"));
}
