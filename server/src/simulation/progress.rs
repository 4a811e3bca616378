//! Under a load that never pauses, every connection, deadline and snapshot is served within a
//! bounded number of steps.

use super::world::World;

/// In each, `#` stands for the number of the user.
const LOADS: [&str; 5] = [
    "EVAL \"return redis.call('incr', 'built' .. ARGV[1])\" 0 #",
    "EVAL \"for i = 1, 40000 do end return redis.call('incr', KEYS[1])\" 1 counter#",
    "SORT hot BY w* GET v*",
    "LMOVE hot other# LEFT RIGHT",
    "LRANGE hot 0 -1",
];
const BUSY_USERS: usize = 6;
/// What each keeps in flight.
const PIPELINE: usize = 8;
/// For each shard.
const MAX_STEPS: usize = 6000;

struct Loaded {
    world: World,
    shards: usize,
    load: &'static str,
    busy: Vec<usize>,
}

impl Loaded {
    fn await_that(&mut self, what: &str, holds: impl Fn(&World) -> bool) {
        for _ in 0..MAX_STEPS * self.shards {
            for &index in &self.busy {
                let user = &mut self.world.users[index];
                while user.requests.len() < user.replies.len() + PIPELINE {
                    user.send(&self.load.replace('#', &index.to_string()));
                }
            }
            if holds(&self.world) {
                return;
            }
            self.world.stir(1);
        }
        panic!(
            "{what} starves under {} on {} shards",
            self.load, self.shards
        );
    }

    fn await_reply(&mut self, line: &str) {
        let user = self.world.connect();
        self.world.users[user].send(line);
        self.await_that(line, |world| !world.users[user].replies.is_empty());
    }
}

#[test]
fn nothing_starves_under_endless_load() {
    for (seed, load) in (0..).zip(LOADS) {
        for shards in [1, 2, 5] {
            let mut world = World::new(shards, seed, None);
            world.ask("RPUSH hot 1 2 3");
            let busy = (0..BUSY_USERS).map(|_| world.connect()).collect();
            let mut loaded = Loaded {
                world,
                shards,
                load,
                busy,
            };
            for line in [
                "PING",
                "LLEN hot",
                "DBSIZE",
                "RANDOMKEY",
                "MSET a 1 b 2 c 3",
            ] {
                loaded.await_reply(line);
            }
            for key in 0..8 {
                loaded.await_reply(&format!("SET brief{key} 1 PX 20"));
            }
            loaded.await_that("expiry", |world| world.expired_keys() == 8);
            loaded.world.save();
            loaded.await_that("a snapshot", |world| !world.is_saving());
            for user in loaded.busy.clone() {
                let replies = loaded.world.users[user].replies.len();
                loaded.await_that("a busy user", |world| {
                    world.users[user].replies.len() > replies
                });
            }
        }
    }
}

#[test]
fn a_large_key_is_read_and_written_while_a_snapshots_writer_is_stuck() {
    let mut world = World::new(2, 0, None);
    world.ask("SETRANGE large 1100000 x");
    world.is_writer_stuck = true;
    world.save();
    let user = world.connect();
    for _ in 0..20 {
        world.users[user].send("APPEND large x");
        world.users[user].send("STRLEN large");
        world.stir(200);
    }
    assert_eq!(
        (world.snapshots.len(), world.users[user].replies.len()),
        (1, 40)
    );
}
