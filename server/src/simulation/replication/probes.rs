//! The reads that tell one state of the data from another, and their replies.

use std::sync::LazyLock;

use keyloom_protocol::{Frame, Reply, Request, Version, split_words};
use keyloom_shard::{DbIndex, DbKey, Effects, Expiry, Keyspace, Settings, UnixMillis, View};

use crate::catalog::Body;
use crate::simulation::workload;
use crate::simulation::world::{START, World};

/// When the probes are read: after every brief deadline of a run, and before every long one. So no
/// reply depends on when a key was found to have expired.
pub const READ_AT: UnixMillis = START + 3_600_000;

/// By the first letters of the keys that they suit. `$` is the key.
const READS: [(&str, &str); 13] = [
    ("", "PEXPIRETIME $"),
    ("k", "GET $"),
    ("b", "GETRANGE $ 1000 -1"),
    ("large", "GETRANGE $ 0 1010"),
    ("large", "STRLEN $"),
    ("l", "LRANGE $ 0 -1"),
    ("t", "HMGET $ a b c"),
    ("t", "HPEXPIRETIME $ FIELDS 3 a b c"),
    ("s", "SMEMBERS $"),
    ("z", "ZRANGE $ 0 -1 WITHSCORES"),
    ("x", "XRANGE $ - +"),
    ("x", "XINFO GROUPS $"),
    ("x", "XPENDING $ g"),
];

pub struct Probe {
    pub db: DbIndex,
    pub key: String,
    pub line: String,
    request: Request,
}

pub static PROBES: LazyLock<Vec<Probe>> = LazyLock::new(|| {
    let mut probes = Vec::new();
    for db in [0, 1].map(DbIndex) {
        for key in workload::all_keys() {
            let kind = key.trim_end_matches(|it: char| it.is_ascii_digit());
            for (_, read) in READS.iter().filter(|it| it.0.is_empty() || it.0 == kind) {
                let line = read.replace('$', &key);
                probes.push(Probe {
                    db,
                    key: key.clone(),
                    request: split_words(line.as_bytes()).unwrap(),
                    line,
                });
            }
        }
    }
    probes
});

impl Probe {
    pub fn reads(&self, key: &DbKey) -> bool {
        self.db == key.db && *self.key.as_bytes() == *key.bytes
    }

    fn run(&self, world: &World, keyspace: &mut Keyspace, expiry: Expiry) -> Frame {
        let (mut effects, settings) = (Effects::new(0), &*DEFAULTS);
        let shards = std::slice::from_mut(keyspace);
        let mut view = View::new(shards, &mut effects, settings, READ_AT);
        (view.db, view.expiry, view.touches) = (self.db, expiry, false);
        let (words, mut out) = (self.request.words(), Vec::new());
        let row = world.state.commands.resolve(words).unwrap();
        let Body::Data(handler) = row.body else {
            panic!("{} is no data command", self.line);
        };
        let mut reply = Reply::new(&mut out, Version::Resp2);
        match handler(&mut view, row.args(words), &mut reply) {
            Ok(()) => comparable(&Frame::parse(&out).unwrap().unwrap().0),
            Err(_) => Frame::Null,
        }
    }
}

static DEFAULTS: LazyLock<Settings> = LazyLock::new(Settings::default);

/// Evens out what a script changes in a reply. An error says that a stream or group is missing.
pub fn comparable(reply: &Frame) -> Frame {
    match reply {
        Frame::Error(_) | Frame::NullArray => Frame::Null,
        Frame::Array(items) => Frame::Array(items.iter().map(comparable).collect()),
        other => other.clone(),
    }
}

/// Each probe's reply in a world that is at rest, and is left as it was.
pub fn read_all(world: &World, expiry: Expiry) -> Vec<Frame> {
    let router = world.state.router;
    let read = |probe: &Probe| {
        let key = probe.key.as_bytes();
        let shard = router.shard_of(key, router.hash(key));
        (world.server).with_keyspace(shard, |it| probe.run(world, it.unwrap(), expiry))
    };
    PROBES.iter().map(read).collect()
}
