//! Under a load that never pauses, every connection, deadline and snapshot is served within a
//! bounded number of steps.

use super::cluster::Cluster;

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
    cluster: Cluster,
    shards: usize,
    load: &'static str,
    busy: Vec<usize>,
}

impl Loaded {
    fn await_that(&mut self, what: &str, holds: impl Fn(&Cluster) -> bool) {
        for _ in 0..MAX_STEPS * self.shards {
            for &index in &self.busy {
                let user = &mut self.cluster.users[index];
                while user.requests.len() < user.replies.len() + PIPELINE {
                    user.send(&self.load.replace('#', &index.to_string()));
                }
            }
            if holds(&self.cluster) {
                return;
            }
            self.cluster.stir(1);
        }
        panic!(
            "{what} starves under {} on {} shards",
            self.load, self.shards
        );
    }

    fn await_reply(&mut self, line: &str) {
        let user = self.cluster.connect();
        self.cluster.users[user].send(line);
        self.await_that(line, |cluster| !cluster.users[user].replies.is_empty());
    }
}

#[test]
fn nothing_starves_under_endless_load() {
    for (seed, load) in (0..).zip(LOADS) {
        for shards in [1, 2, 5] {
            let mut cluster = Cluster::new(shards, seed, None);
            cluster.ask("RPUSH hot 1 2 3");
            let busy = (0..BUSY_USERS).map(|_| cluster.connect()).collect();
            let mut loaded = Loaded {
                cluster,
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
            loaded.await_that("expiry", |cluster| cluster.expired_keys() == 8);
            loaded.cluster.save();
            loaded.await_that("a snapshot", |cluster| !cluster.is_saving());
            for user in loaded.busy.clone() {
                let replies = loaded.cluster.users[user].replies.len();
                loaded.await_that("a busy user", |cluster| {
                    cluster.users[user].replies.len() > replies
                });
            }
        }
    }
}

#[test]
fn a_large_key_is_read_and_written_while_a_snapshots_writer_is_stuck() {
    let mut cluster = Cluster::new(2, 0, None);
    cluster.ask("SETRANGE large 1100000 x");
    cluster.is_writer_stuck = true;
    cluster.save();
    let user = cluster.connect();
    for _ in 0..20 {
        cluster.users[user].send("APPEND large x");
        cluster.users[user].send("STRLEN large");
        cluster.stir(200);
    }
    assert_eq!(
        (cluster.snapshots.len(), cluster.users[user].replies.len()),
        (1, 40)
    );
}
