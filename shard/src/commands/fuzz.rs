//! Every data command, with mutated arguments and on values restored from mutated payloads.

use keyloom_fuzz::{RDB_TOKENS, Requests, Rng, blame, mutate, pick, run_reaching};
use keyloom_protocol::{Frame, Reply, Request, Version};

use crate::{
    Args, Command, Effects, Encodings, Footprint, Handler, Keyspace, Router, Settings, ShardId,
    UnixMillis, View, data_commands, rdb,
};

struct Shard<'a> {
    commands: &'a [Command<Handler>],
    requests: &'a Requests,
    keyspace: [Keyspace; 1],
    settings: Settings,
    now: UnixMillis,
    rng: Rng,
}

impl Shard<'_> {
    /// `None` if the command fails or blocks.
    fn call(&mut self, input: &[impl AsRef<[u8]>]) -> Option<Frame> {
        let input: Vec<_> = input.iter().map(|word| word.as_ref().to_vec()).collect();
        let Command { spec, handler } = self.commands[self.requests.name_of(&input).unwrap()];
        let request = Request::from_iter(&input);
        if !spec.accepts(input.len()) {
            return None;
        }
        blame(&input, || {
            let mut footprint = Footprint::default();
            spec.keys.locate(request.words(), &mut footprint);
            assert!(footprint.keys().iter().all(|key| key.word < input.len()));
            let (mut effects, mut out) = (Effects::new(self.rng.u64(..)), Vec::new());
            let mut view = View::new(&mut self.keyspace, &mut effects, &self.settings, self.now);
            let args = Args::new(request.words(), spec.name, spec.name.split('|').count());
            let version = *pick(&mut self.rng, &[Version::Resp2, Version::Resp3]);
            handler(&mut view, args, &mut Reply::new(&mut out, version)).ok()?;
            if view.take_block().is_some() {
                return None;
            }
            let (frame, len) = Frame::parse(&out).unwrap().expect("a whole reply");
            assert_eq!(len, out.len(), "more than one reply");
            Some(frame)
        })
    }

    fn dump(&mut self, key: &[u8]) -> Option<Vec<u8>> {
        match self.call(&[b"DUMP", key])? {
            Frame::Bulk(payload) => Some(payload),
            _ => None,
        }
    }

    fn restore(&mut self, key: &[u8], payload: &[u8]) -> Option<Frame> {
        self.call(&[b"RESTORE", key, b"0", payload, b"REPLACE"])
    }

    /// Returns whether the damaged value was accepted.
    fn damage(&mut self, key: &[u8]) -> bool {
        self.dump(key).is_some_and(|payload| {
            let (body, version) = rdb::unseal(&payload).unwrap();
            let mut payload = mutate(&mut self.rng, body, RDB_TOKENS);
            rdb::seal(&mut payload, version);
            self.restore(key, &payload).is_some()
        })
    }

    /// A value that could be saved but not loaded would cost a whole snapshot. Returns whether there is one.
    fn assert_reloads(&mut self, key: &[u8]) -> bool {
        let dumped = self.dump(key);
        if let Some(payload) = &dumped {
            let restored = self.restore(b"copy", payload);
            blame(&[&payload], || {
                assert!(restored.is_some(), "a dump is refused")
            });
        }
        dumped.is_some()
    }
}

/// Low thresholds, so that a short session meets each encoding.
pub(super) fn small_settings(rng: &mut Rng) -> Settings {
    let mut size = || *pick(rng, &[0, 2, 5, 128]);
    let encodings = Encodings {
        hash_max_entries: size(),
        list_max_size: size() as i64 - 1,
        set_max_intset_entries: size(),
        set_max_entries: size(),
        zset_max_entries: size(),
        hll_sparse_max_bytes: size() * 20,
        stream_node_max_entries: size(),
        ..Encodings::default()
    };
    Settings {
        encodings,
        dialect: *pick(rng, &[rdb::Dialect::Redis, rdb::Dialect::Valkey]),
        max_string_len: 20_000,
        max_random_count: 300,
        ..Settings::default()
    }
}

#[test]
fn fuzzed_commands_give_one_reply_and_leave_values_that_reload() {
    let commands: Vec<_> = data_commands().map(|(_, command)| command).collect();
    let mut requests = Requests::new(commands.iter().map(|command| command.spec.name));
    run_reaching(&["reply", "reload", "damaged value"], |rng, reached| {
        let session = requests.session(rng, 300);
        let mut shard = Shard {
            commands: &commands,
            requests: &requests,
            keyspace: [Keyspace::new(ShardId(0), Router::new(rng.u64(..), 1), 2)],
            settings: small_settings(rng),
            now: 1_800_000_000_000,
            rng: rng.fork(),
        };
        for words in &session {
            let key = words.get(1).unwrap_or(&words[0]);
            if rng.u8(..8) == 0 && shard.damage(key) {
                reached.note("damaged value");
            }
            shard.now += rng.i64(0..3);
            if shard.call(words).is_some() {
                reached.note("reply");
            }
            if blame(words, || shard.assert_reloads(key)) {
                reached.note("reload");
            }
        }
    });
}
