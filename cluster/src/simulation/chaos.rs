//! Random faults. `KEYLOOM_SEED` gives the first seed, and `KEYLOOM_CLUSTER_RUNS` the number of runs.

use keyloom_fuzz::setting;

use super::world::{TIMEOUT, World};
use crate::Failover;

fn disturb(world: &mut World) {
    let count = world.hosts.len();
    let host = world.rng.usize(..count);
    let is_running = world.hosts[host].cluster.is_some();
    match world.rng.u8(..12) {
        0 => {
            let share = world.rng.f64() / 2.0;
            for host in &mut world.hosts {
                host.side = (world.rng.f64() < share).into();
            }
        }
        1 => world.hosts[host].side = 2,
        2 => world.hosts.iter_mut().for_each(|host| host.side = 0),
        3 => {
            world.max_delay = *keyloom_fuzz::pick(&mut world.rng, &[5, 50, 400]);
            world.loss = *keyloom_fuzz::pick(&mut world.rng, &[0.0, 0.01, 0.1]);
        }
        4..=6 if is_running => world.crash(host),
        7 if is_running => _ = world.order(host, |it| it.fail_over(Failover::Orderly)),
        8 if is_running => {
            // All the replicas of one primary stand at once.
            let primary = world.cluster(host).topology().me().primary;
            for rival in 0..count {
                let cluster = world.hosts[rival].cluster.as_ref();
                if cluster.is_some_and(|it| it.topology().me().primary == primary) {
                    _ = world.order(rival, |it| it.fail_over(Failover::Force));
                }
            }
        }
        _ => restart_one(world),
    }
}

/// It may come back at a new address, while the first host keeps its own as a point to meet at.
fn restart_one(world: &mut World) {
    if let Some(host) = world.hosts.iter().position(|it| it.cluster.is_none()) {
        if host != 0 && world.rng.bool() {
            world.hosts[host].ip = world.new_ip();
        }
        world.start(host);
    }
}

/// Returns the number of elections that were won.
fn run(seed: u64, (primaries, replicas): (usize, usize), faults: usize, is_planted: bool) -> usize {
    println!("seed {seed}: {primaries} primaries and {replicas} replicas");
    let mut world = World::formed(seed, primaries, replicas);
    world.voters_forget = is_planted;
    for _ in 0..faults {
        disturb(&mut world);
        let pause = world.rng.i64(0..2 * TIMEOUT) >> world.rng.u8(..4);
        world.run_for(pause);
    }
    (world.max_delay, world.loss) = (5, 0.0);
    for host in 0..world.hosts.len() {
        world.hosts[host].side = 0;
        restart_one(&mut world);
    }
    world.settle();
    world.run_for(TIMEOUT);
    world.settle();
    world.winners.len()
}

fn seeds(default_runs: u64) -> std::ops::Range<u64> {
    let first = setting("KEYLOOM_SEED", 0);
    first..first + setting("KEYLOOM_CLUSTER_RUNS", default_runs)
}

#[test]
fn simulated_small_clusters_settle_with_one_owner_for_each_slot() {
    let shapes = [(3, 0), (3, 3), (3, 6), (1, 2), (4, 5), (5, 7), (2, 4)];
    let runs = seeds(42).map(|seed| run(seed, shapes[seed as usize % shapes.len()], 30, false));
    let runs = Vec::from_iter(runs);
    assert!(runs.len() < shapes.len() || runs.iter().sum::<usize>() > runs.len());
}

#[test]
fn simulated_large_clusters_settle_with_one_owner_for_each_slot() {
    for seed in seeds(2).take(20) {
        run(seed, [(40, 60), (10, 20)][seed as usize % 2], 8, false);
    }
}

#[test]
#[should_panic(expected = "two winners in epoch")]
fn voters_that_forget_their_votes_are_caught() {
    for seed in 0..50 {
        run(seed, (3, 6), 30, true);
    }
}
