//! What commands record, and what a follower makes of it.
//!
//! - `forms`: the form of each kind of command.
//! - `expiry`: hiding and ignoring deadlines.
//! - `random`: random sessions, replayed.

mod expiry;
mod forms;
mod random;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::LazyLock;

use keyloom_protocol::{Frame, Reply, Request, Version, split_words};

use crate::store::Entry;
use crate::value::stream::{Stream, StreamId};
use crate::value::{Hash, Kind, List, Set, SortedSet};
use crate::{
    Args, Command, DbIndex, Effects, Expiry, Footprint, Handler, Keyspace, Position, Router,
    Settings, ShardId, UnixMillis, View, data_commands,
};

type Words = Vec<Vec<u8>>;

static COMMANDS: LazyLock<HashMap<&[u8], Command<Handler>>> = LazyLock::new(|| {
    let rows = data_commands().map(|(_, row)| (row.spec.name.as_bytes(), row));
    rows.collect()
});

fn command(words: &Words) -> Command<Handler> {
    let find = |name: &[u8]| COMMANDS.get(&*name.to_ascii_lowercase()).copied();
    let found = find(&words[0]).or_else(|| find(&words[..2].join(&b'|')));
    found.expect("a data command")
}

fn split(line: &str) -> Words {
    let request = split_words(line.as_bytes()).unwrap();
    request.words().iter().map(<[u8]>::to_vec).collect()
}

fn text(bytes: impl AsRef<[u8]>) -> String {
    bytes.as_ref().escape_ascii().to_string()
}

fn line(words: &Words) -> String {
    Vec::from_iter(words.iter().map(text)).join(" ")
}

/// A reply's strings and numbers, in order.
fn leaves(frame: Frame) -> Words {
    match frame {
        Frame::Array(items) => items.into_iter().flat_map(leaves).collect(),
        Frame::Bulk(bytes) => vec![bytes],
        Frame::Simple(text) => vec![text.into()],
        Frame::Integer(number) => vec![number.to_string().into()],
        _ => vec![b"nil".into()],
    }
}

fn parse(bytes: &[u8]) -> Words {
    leaves(Frame::parse(bytes).unwrap().unwrap().0)
}

/// A keyspace that runs commands as the server does.
struct Node {
    keyspace: [Keyspace; 1],
    effects: Effects,
    settings: Settings,
    now: UnixMillis,
    db: DbIndex,
}

impl Node {
    fn new(seed: u64, now: UnixMillis) -> Self {
        Self {
            keyspace: [Keyspace::new(ShardId(0), Router::new(seed, 1), 2)],
            effects: Effects::new(seed),
            settings: Settings::default(),
            now,
            db: DbIndex(0),
        }
    }

    fn view(&mut self, expiry: Expiry) -> View<'_> {
        self.effects.recording.begin(true, Position::default());
        let mut view = View::new(
            &mut self.keyspace,
            &mut self.effects,
            &self.settings,
            self.now,
        );
        (view.expiry, view.db) = (expiry, self.db);
        view
    }

    fn call(&mut self, expiry: Expiry, words: &Words) -> crate::Result<Words> {
        let (Command { spec, handler }, request) = (command(words), Request::from_iter(words));
        if !spec.accepts(words.len()) {
            return Err(crate::Error::Arity(spec.name));
        }
        let (mut view, mut out) = (self.view(expiry), Vec::new());
        let args = Args::new(request.words(), spec.name, spec.name.split('|').count());
        let outcome = handler(&mut view, args, &mut Reply::new(&mut out, Version::Resp2));
        if outcome.is_ok() && view.effects().recording.end_command() {
            view.record_as_sent(spec.name, request.words());
        } else if view.effects().recording.end_failed_command() {
            let mut footprint = Footprint::default();
            spec.keys.locate(request.words(), &mut footprint);
            for key in footprint.keys() {
                view.record_whole(key.db.unwrap_or(view.db), &words[key.word]);
            }
        }
        outcome.map(|()| parse(&out))
    }

    /// Runs commands that are joined by `; `, and returns the last one's reply.
    fn run(&mut self, expiry: Expiry, lines: &str) -> String {
        let replies = lines
            .split("; ")
            .map(|one| self.call(expiry, &split(one)).expect(one));
        line(&replies.reduce(|_, last| last).unwrap())
    }

    fn take_records(&mut self) -> Vec<(DbIndex, Words)> {
        let records = std::mem::take(&mut self.effects.recording.records);
        let list = records.list.into_iter();
        list.map(|record| (record.db, parse(&records.bytes[record.request])))
            .collect()
    }

    fn take_lines(&mut self) -> String {
        Vec::from_iter(self.take_records().iter().map(|(_, words)| line(words))).join("; ")
    }

    fn replay(&mut self, records: &[(DbIndex, Words)]) {
        for (db, words) in records {
            self.db = *db;
            if let Err(error) = self.call(Expiry::Ignores, words) {
                panic!("{} is refused: {error}", line(words));
            }
        }
        self.take_records();
    }

    /// All that is stored, expired or not.
    fn contents(&self) -> BTreeMap<(u16, String), String> {
        let entries = (0..2).flat_map(|index| {
            let db = self.keyspace[0].db(DbIndex(index));
            db.into_iter().flat_map(|db| db.iter()).map(move |entry| {
                let held = format!(
                    "{:?} {:?} {}",
                    entry.kind(),
                    entry.deadline(),
                    describe(entry)
                );
                ((index, text(entry.key())), held)
            })
        });
        entries.collect()
    }
}

fn describe(entry: Entry) -> String {
    let items: Vec<_> = match entry.kind() {
        Kind::String => vec![text(entry.string().unwrap())],
        Kind::List => entry.typed::<List>().unwrap().iter().map(text).collect(),
        Kind::Set => {
            let set = entry.typed::<Set>().unwrap();
            Vec::from_iter(BTreeSet::from_iter(set.iter().map(text)))
        }
        Kind::SortedSet => {
            let set = entry.typed::<SortedSet>().unwrap();
            // A small set drops the sign of a zero.
            let members = set
                .iter()
                .map(|(name, score)| format!("{} {}", text(name), score + 0.0));
            members.collect()
        }
        Kind::Hash => {
            let hash = entry.typed::<Hash>().unwrap();
            let fields = hash.iter().map(|(field, value)| {
                let deadline = hash.deadline(&field).map(|time| time.min((1 << 46) - 1));
                format!("{} {} {deadline:?}", text(field), text(value))
            });
            Vec::from_iter(BTreeSet::from_iter(fields))
        }
        Kind::Stream => describe_stream(&entry.typed().unwrap()),
    };
    items.join(", ")
}

/// Leaves out what no command can set: when consumers were seen, and counts beyond 63 bits.
fn describe_stream(stream: &Stream) -> Vec<String> {
    let log = stream.log();
    let deleted = log.max_deleted_id.max(StreamId::new(0, 1));
    let added = log.entries_added.min(i64::MAX as u64);
    let mut items = vec![format!("{:?} {deleted:?} {added}", log.last_id)];
    for entry in log.range(StreamId::MIN, StreamId::MAX) {
        let words = entry.fields().flatten();
        items.push(entry.id.text().to_string());
        items.extend(words.map(|word| text(word.text(&mut itoa::Buffer::new()))));
    }
    for (name, group) in stream.groups() {
        let read = group.entries_read.filter(|&read| read <= i64::MAX as u64);
        items.push(format!("{} {:?} {read:?}", text(name), group.last_id));
        items.extend(group.consumers().keys().map(text));
        items.extend(group.pending().iter().map(|(id, pending)| {
            let (owner, count) = (
                text(&pending.consumer),
                pending.deliveries.min(i64::MAX as u64),
            );
            format!("{id:?} {owner} {} {count}", pending.delivered_at)
        }));
    }
    items
}
