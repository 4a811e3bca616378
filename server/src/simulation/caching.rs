//! Whatever races with them, readers that cache are never left with a stale value.

use std::collections::BTreeMap;

use fastrand::Rng;
use keyloom_protocol::Frame;

use super::user::User;
use super::workload::Mix;
use super::world::{Fault, World};

const MODES: [&str; 4] = ["", " BCAST", " BCAST PREFIX k PREFIX l", " OPTIN"];
const READS: [&str; 8] = [
    "GET k0",
    "GET k1",
    "GET k2",
    "GET k3",
    "LRANGE l0 0 -1",
    "LRANGE l1 0 -1",
    "LLEN l2",
    "STRLEN b0",
];

/// What a client's cache holds, by request, once it has read all that has come. Also counts the
/// entries that invalidations have removed.
fn cache_of(user: &User) -> (BTreeMap<&str, &Frame>, usize) {
    let (mut cache, mut removed, mut requests) =
        (BTreeMap::<&str, _>::new(), 0, user.requests.iter());
    for frame in &user.replies {
        let before = cache.len();
        match frame {
            Frame::Push(push) => {
                cache.retain(|request, _| match &push[1] {
                    Frame::Array(keys) => {
                        !keys.contains(&Frame::Bulk(request.split(' ').nth(1).unwrap().into()))
                    }
                    _ => false,
                });
                removed += before - cache.len();
            }
            reply => {
                let request = requests.next().unwrap();
                cache.extend(READS.contains(&&**request).then_some((&**request, reply)));
            }
        }
    }
    (cache, removed)
}

/// Returns how many cached values were checked, and how many were invalidated.
fn run(seed: u64, fault: Option<Fault>) -> (usize, usize) {
    let mut rng = Rng::with_seed(seed);
    let (mix, shards) = (Mix::choose(&mut rng), [4, 4, 2, 1, 8][seed as usize % 5]);
    let mut world = World::new(shards, seed, fault);
    mix.setup(shards)
        .iter()
        .for_each(|line| _ = world.ask(line));
    world.ask(&format!(
        "CONFIG SET tracking-table-max-keys {}",
        [3, 100][rng.usize(..2)]
    ));
    let [writers, readers] = [(); 2].map(|()| [(); 4].map(|()| world.connect()));
    let judge = world.connect();
    world.users[judge].send("HELLO 3");
    for (&reader, mode) in readers.iter().zip(MODES) {
        world.users[reader].send("HELLO 3");
        world.users[reader].send(&format!("CLIENT TRACKING ON{mode}"));
    }
    let mut checked = 0;
    for _ in 0..6 {
        for (&writer, (&reader, mode)) in writers.iter().zip(readers.iter().zip(MODES)) {
            mix.pipeline(&mut rng)
                .iter()
                .for_each(|line| world.users[writer].send(line));
            for _ in 0..rng.usize(1..6) {
                let read = READS[rng.usize(..READS.len() - usize::from(mode.contains("PREFIX")))];
                if mode == " OPTIN" {
                    world.users[reader].send("CLIENT CACHING YES");
                }
                world.users[reader].send(read);
            }
            world.stir(rng.usize(..80));
        }
        world.settle();
        READS.iter().for_each(|read| world.users[judge].send(read));
        world.settle();
        let truth = &world.users[judge].replies;
        let truth = BTreeMap::from_iter(READS.into_iter().zip(&truth[truth.len() - READS.len()..]));
        for &reader in &readers {
            for (request, cached) in cache_of(&world.users[reader]).0 {
                assert_eq!(
                    cached, truth[request],
                    "{request} is stale, with seed {seed}"
                );
                checked += 1;
            }
        }
    }
    (
        checked,
        readers.iter().map(|&it| cache_of(&world.users[it]).1).sum(),
    )
}

#[test]
fn no_cache_is_left_with_a_stale_value() {
    let counts = super::seeds().map(|seed| run(seed, None));
    let (checked, invalidated) = counts.fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
    let runs = super::seeds().count();
    assert!(
        checked > 10 * runs && invalidated > 5 * runs,
        "{checked} {invalidated}"
    );
}

#[test]
#[should_panic(expected = "is stale")]
fn a_lost_invalidation_is_caught() {
    super::DEFAULT_SEEDS.for_each(|seed| _ = run(seed, Some(Fault::LostNudge)));
}
