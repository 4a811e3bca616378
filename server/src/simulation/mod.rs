//! A deterministic simulator. It drives the real cores, on one thread and in virtual time, and
//! delays and reorders their messages and their clients' bytes as a seed dictates.
//!
//! A run is right if there is one serial history that explains every reply. The order in which the
//! commands were taken from their connections is the candidate: it respects each pipeline and real
//! time. The commands are played again in that order, one at a time, on a server of one shard, and
//! each reply must be the same. At the end no lock, loan, waiter or counted byte may be left.
//! A run with eviction is checked only for what it leaves.
//!
//! - `cluster`: the cores, the mail between them, and the clock.
//! - `user`: a client, and the pipe that stands in for its socket.
//! - `workload`: the commands.

mod cluster;
mod user;
mod workload;

use std::panic::catch_unwind;

use cluster::{Cluster, Fault};
use fastrand::Rng;
use keyloom_protocol::Frame;
use user::User;
use workload::Mix;

const SHARD_COUNTS: [usize; 8] = [2, 3, 4, 1, 8, 4, 16, 64];
const ROUNDS: usize = 12;

/// Checks one run, and returns the cluster as the run left it.
fn run(seed: u64, fault: Option<Fault>) -> Cluster {
    let mut rng = Rng::with_seed(seed);
    let mix = Mix::choose(&mut rng);
    let mut cluster = Cluster::new(
        SHARD_COUNTS[seed as usize % SHARD_COUNTS.len()],
        rng.u64(..),
        fault,
    );
    mix.setup().iter().for_each(|line| _ = cluster.ask(line));
    let mut active: Vec<usize> = (0..rng.usize(2..8)).map(|_| cluster.connect()).collect();
    for _ in 0..ROUNDS {
        for user in &mut active {
            let pipeline = mix.pipeline(&mut rng);
            pipeline
                .iter()
                .for_each(|line| cluster.users[*user].send(line));
            cluster.stir(rng.usize(..60));
            if rng.u8(..12) == 0 {
                cluster.users[*user].leave(&mut rng);
                *user = cluster.connect();
            }
        }
        if rng.u8(..3) == 0 {
            cluster.settle();
            cluster.assert_only_blocked_users_wait();
        }
    }
    cluster.settle();
    cluster.users.iter_mut().for_each(User::finish);
    cluster.settle();
    if !mix.evicts {
        mix.inspection()
            .iter()
            .for_each(|line| _ = cluster.ask(line));
        replay(&cluster);
    }
    cluster.assert_nothing_is_left();
    cluster
}

/// Plays `cluster`'s history on one shard, finishing each command before the next.
fn replay(cluster: &Cluster) {
    let mut oracle = Cluster::new(1, 0, None);

    let twins: Vec<usize> = cluster.users.iter().map(|_| oracle.connect()).collect();
    for &(user, now) in &cluster.history {
        let (original, twin) = (&cluster.users[user], twins[user]);
        let index = oracle.users[twin].requests.len();
        oracle.set_time(now);
        oracle.users[twin].send(&workload::without_delay(&original.requests[index]));
        oracle.settle();
        // A wait that ended with nothing took nothing, so it may as well have ended at once.
        let gave_up = matches!(original.replies.get(index), None | Some(Frame::NullArray));
        if gave_up && oracle.users[twin].replies.len() == index {
            let id = oracle.users[twin].id;
            oracle.ask(&format!("CLIENT UNBLOCK {id}"));
        }
    }
    for (user, (original, &twin)) in cluster.users.iter().zip(&twins).enumerate() {
        for (index, (request, reply)) in original.requests.iter().zip(&original.replies).enumerate()
        {
            let serial = oracle.users[twin]
                .replies
                .get(index)
                .map(|reply| workload::comparable(request, reply));
            let seen = Some(workload::comparable(request, reply));
            assert_eq!(
                seen, serial,
                "no serial history: user {user}, command {index}, {request}"
            );
        }
    }
}

fn seeds() -> std::ops::Range<u64> {
    let number = |name| {
        std::env::var(name)
            .ok()
            .map(|text| text.parse::<u64>().expect(name))
    };
    match (number("KEYLOOM_SEED"), number("KEYLOOM_RUNS")) {
        (Some(seed), runs) => seed..seed + runs.unwrap_or(1),
        (None, runs) => 0..runs.unwrap_or(80),
    }
}

#[test]
fn every_run_has_one_serial_history_and_leaves_nothing_behind() {
    for seed in seeds() {
        assert!(
            catch_unwind(|| run(seed, None)).is_ok(),
            "replay this with KEYLOOM_SEED={seed}"
        );
    }
}

#[test]
fn a_run_replays_exactly() {
    let transcript = |seed| {
        let Cluster { users, history, .. } = run(seed, None);
        let replies: Vec<_> = users.into_iter().map(|user| user.replies).collect();
        (history, replies)
    };
    let evicting = (0..).filter(|&seed| Mix::choose(&mut Rng::with_seed(seed)).evicts);
    for seed in (0..SHARD_COUNTS.len() as u64).chain(evicting.take(2)) {
        assert_eq!(transcript(seed), transcript(seed), "seed {seed}");
    }
}

fn is_caught(fault: Fault, symptom: &str) -> bool {
    let failures = (0..80).filter_map(|seed| catch_unwind(|| run(seed, Some(fault))).err());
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
fn dropping_a_wake_is_caught() {
    assert!(is_caught(Fault::LostWake, "is left waiting"));
}
