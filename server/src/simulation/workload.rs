//! What simulated users ask for. In a shape, `$k` is a string's key, `$l` a list's, `$t` a hash's,
//! `$s` a set's, `$z` a sorted set's, `$x` a stream's, `$b` that of a bulky string, `$v` a value, `$m`
//! one of a few members, and `$h` the host of a MIGRATE.

use fastrand::Rng;
use keyloom_protocol::Frame;

use crate::features::migrate::fake;

const KEYS_PER_KIND: usize = 4;
const KEYS_PER_VARIED_KIND: usize = 2;

const PLAIN: &[&str] = &[
    "GET $k",
    "SET $k $v",
    "INCR $k",
    "MGET $k $k $k",
    "MSET $k $v $k $v",
    "DEL $k $l",
    "EXISTS $k $l $k",
    "RPUSH $l $v",
    "RPUSH $l $v $v",
    "LPOP $l",
    "LRANGE $l 0 -1",
];
const SPANNING: &[&str] = &[
    "RENAME $k $k",
    "RENAME $l $l",
    "MSETNX $k $v $k $v",
    "MSETEX 2 $k $v $k $v XX",
    "MSETEX 3 $k $v $k $v $k $v KEEPTTL",
    "BITOP DIFF $k $k $k",
    "BITOP ONE $k $k $k $k",
    "COPY $k $k REPLACE",
    "LMOVE $l $l LEFT RIGHT",
    "MOVE $l 1",
    "MOVE $k 0",
    "SORT $l STORE $l",
    "SORT $l BY nosort GET k*",
    "SWAPDB 0 1",
    "SELECT 1",
    "SELECT 0",
    "SELECT 0",
    "EVAL \"return {redis.call('get', KEYS[1]), redis.call('rpush', KEYS[2], ARGV[1])}\" 2 $k $l $v",
    // It pauses between its calls, and then has to be lent its keys.
    "EVAL \"local n = redis.call('incr', KEYS[1]) for i = 1, 30000 do end return {n, redis.call('rpush', KEYS[2], n), redis.call('get', KEYS[1])}\" 2 $k $l",
    "EVAL \"return redis.call('incr', 'k' .. ARGV[1] % 4)\" 0 $v",
    // It pauses with every shard.
    "EVAL \"for i = 1, 30000 do end return redis.call('incr', 'k' .. ARGV[1] % 4)\" 0 $v",
];
const RARE: &[&str] = &[
    "FLUSHDB",
    "KEYS *",
    "DEBUG SLEEP 0.002",
    "WATCH $k $l",
    "WATCH $k",
    "UNWATCH",
    "PUBLISH news $v",
];
const BLOCKING: &[&str] = &[
    "BLPOP $l 0.02",
    "BLPOP $l $l 0.05",
    "BLMOVE $l $l LEFT RIGHT 0.05",
    "BRPOP $l $l $l 0",
    "BZPOPMIN $z $z 0.05",
];
const EXPIRING: &[&str] = &[
    "SET $k $v PX 5",
    "PEXPIRE $l 8",
    "MSETEX 2 $k $v $k $v PX 6",
    "PTTL $k",
    "EXPIRE $k 86400",
    "HEXPIRE $t 86400 FIELDS 1 a",
    "PERSIST $k",
    "HSETEX $t PX 5 FIELDS 2 a $v b $v",
    "HSETEX $t FNX PX 9 FIELDS 1 c $v",
    "HSET $t a $v",
    "HINCRBY $t b 1",
    "HPEXPIRE $t 4 LT FIELDS 2 a c",
    "HGETEX $t PX 7 FIELDS 2 b c",
    "HPERSIST $t FIELDS 1 b",
    "HGETDEL $t FIELDS 1 a",
    "HPTTL $t FIELDS 3 a b c",
    "HGETALL $t",
    "RENAME $t $t",
    "COPY $t $t REPLACE",
];
/// The other types, and commands that would do something else if they were run again.
const VARIED: &[&str] = &[
    "SADD $s $m $m",
    "SMOVE $s $s $m",
    "SUNIONSTORE $s $s $s",
    // The oracle draws other members, which must leave the same reply and the same set.
    "EVAL \"return #redis.call('spop', KEYS[1], 9)\" 1 $s",
    "EVAL \"local m = redis.call('spop', KEYS[1]) return m and redis.call('sadd', KEYS[1], m)\" 1 $s",
    "ZADD $z $v $m $v $m",
    "ZINCRBY $z 0.1 $m",
    "ZUNIONSTORE $z 2 $z $z",
    "ZMPOP 2 $z $z MAX",
    "XADD $x * f $v",
    "XADD $x MAXLEN 2 * f $v",
    "XGROUP CREATE $x g 0 MKSTREAM",
    "XREADGROUP GROUP g $m COUNT 1 STREAMS $x >",
    "XAUTOCLAIM $x g $m 0 0 COUNT 1",
    "HSET $t a $v",
    "HINCRBYFLOAT $t c 0.1",
    "INCRBYFLOAT $k 1.0",
];
const MIGRATING: &[&str] = &[
    "MIGRATE $h 1 \"\" 0 6 REPLACE KEYS $k $l $k",
    "MIGRATE $h 3 \"\" 0 6 REPLACE KEYS $l",
    "MIGRATE $h 2 \"\" 0 6 COPY KEYS $l $k",
];
/// A snapshot freezes a value of this size, rather than copying it.
const MAKE_LARGE: &str = "SETRANGE large 1100000 x";
const ON_LARGE: &[&str] = &["SETRANGE large $v $v", "MOVE large 1", "STRLEN large"];

/// What a run includes.
#[derive(Clone, Copy)]
pub struct Mix {
    blocks: bool,
    expires: bool,
    pub notifies: bool,
    migrates: bool,
    has_large_value: bool,
    varies: bool,
    pub saves: bool,
    pub evicts: bool,
}

impl Mix {
    pub fn choose(rng: &mut Rng) -> Self {
        Self {
            blocks: rng.u8(..3) > 0,
            expires: rng.bool(),
            notifies: rng.u8(..4) == 0,
            evicts: rng.u8(..4) == 0,
            migrates: rng.bool(),
            has_large_value: rng.u8(..4) == 0,
            saves: rng.bool(),
            varies: rng.bool(),
        }
    }

    pub fn setup(self, shards: usize) -> Vec<String> {
        let mut lines = Vec::new();
        if self.evicts {
            // Room for the tables whatever they hold, so that no write is refused.
            let bytes = 6000 + 150 * shards;
            let policy = ["allkeys-lru", "allkeys-random"][usize::from(self.notifies)];
            lines.push(format!(
                "CONFIG SET maxmemory {bytes} maxmemory-policy {policy}"
            ));
        } else if self.has_large_value {
            lines.push(MAKE_LARGE.into());
        }
        // The shards' notifications are how the simulator learns what was evicted.
        let events = if self.notifies { "KEA" } else { "Ee" };
        lines.push(format!("CONFIG SET notify-keyspace-events {events}"));
        lines
    }

    pub fn pipeline(self, rng: &mut Rng) -> Vec<String> {
        let mut lines = Vec::new();
        for _ in 0..rng.usize(1..6) {
            if rng.u8(..6) == 0 {
                let block = (0..rng.usize(..5))
                    .map(|_| self.command(rng))
                    .filter(|line| !line.starts_with("KEYS"));
                lines.extend(
                    ["MULTI".into()]
                        .into_iter()
                        .chain(block)
                        .chain(["EXEC".into()]),
                );
            } else {
                lines.push(self.command(rng));
            }
        }
        lines
    }

    fn command(self, rng: &mut Rng) -> String {
        let shapes = match rng.u8(..20) {
            0 => RARE,
            1..=2 if self.blocks => BLOCKING,
            3..=4 | 16..=17 if self.expires => EXPIRING,
            // DBSIZE counts expired keys until they are reclaimed, which has no set time.
            3 => &["DBSIZE"],
            11 if self.migrates => MIGRATING,
            12 if self.has_large_value => ON_LARGE,
            13..=15 if self.evicts => &["SETRANGE $b 1000 $v"],
            9..=10 | 18 if self.varies => VARIED,
            5..=10 => SPANNING,
            _ => PLAIN,
        };
        let words = shapes[rng.usize(..shapes.len())]
            .split(' ')
            .map(|word| match word {
                "$k" | "$l" | "$t" | "$b" => {
                    format!("{}{}", &word[1..], rng.usize(..KEYS_PER_KIND))
                }
                "$s" | "$z" | "$x" => {
                    format!("{}{}", &word[1..], rng.usize(..KEYS_PER_VARIED_KIND))
                }
                "$m" => rng.usize(..6).to_string(),
                "$v" => rng.usize(..1000).to_string(),
                "$h" => fake::choose_host(rng),
                word => word.into(),
            });
        words.collect::<Vec<_>>().join(" ")
    }
}

/// Commands that read all that a run has left.
pub fn inspection() -> impl Iterator<Item = String> {
    small_keys().map(|key| {
        format!(
            "EVAL \"local a = redis.call('dump', KEYS[1]) redis.call('select', 1) \
             return {{a, redis.call('dump', '{key}')}}\" 1 {key}"
        )
    })
}

pub fn all_keys() -> impl Iterator<Item = String> {
    small_keys().chain(["large".into()])
}

fn small_keys() -> impl Iterator<Item = String> {
    let keys = |kinds: &'static str, count| {
        (0..count).flat_map(move |number| kinds.chars().map(move |kind| format!("{kind}{number}")))
    };
    keys("kltb", KEYS_PER_KIND).chain(keys("szx", KEYS_PER_VARIED_KIND))
}

pub fn blocks(request: &str) -> bool {
    ["BL", "BR", "BZ"]
        .iter()
        .any(|start| request.starts_with(start))
}

/// In a replay, only the history says when time passes, waits end and keys are evicted.
pub fn for_replay(request: &str) -> String {
    match request.rsplit_once(' ') {
        Some((rest, _)) if blocks(request) => format!("{rest} 0"),
        _ if request.starts_with("CONFIG") => "CONFIG SET maxmemory 0".into(),
        _ if request.starts_with("MIGRATE") => fake::model(request),
        _ => request.into(),
    }
}

pub fn comparable(request: &str, reply: &Frame) -> Frame {
    let mut reply = reply.clone();
    if let (true, Frame::Array(keys)) = (request.starts_with("KEYS"), &mut reply) {
        keys.sort();
    }
    reply
}
