//! What stands in for the thread that writes a snapshot, and the check of what it wrote.

use std::collections::BTreeMap;

use crossbeam_channel::{Receiver, TryRecvError};
use keyloom_protocol::Frame;
use keyloom_shard::rdb::{self, Checksum, Chunk, Dialect, Input, Item, KeyRecord, Version};
use keyloom_shard::{DbIndex, Effects, Keyspace, Router, Settings, ShardId, UnixMillis, View};

use super::workload;
use super::world::World;
use crate::features::snapshot::{self, Destination, Origin};
use crate::order::{Opening, Order, SavedPiece, StreamPoint};
use crate::state::State;

/// No command changes a value beyond this many bytes, so only they are compared.
const COMPARED_BYTES: usize = 1100;
const HEADER: [u8; 9] = *b"REDIS0012";

/// By database and key: the value as it is encoded, and the deadline.
type Contents = BTreeMap<(u64, String), (Vec<u8>, Option<UnixMillis>)>;

pub struct Snapshot {
    /// The length of the history when it began, and when it was finished.
    pub begun_at: usize,
    pub finished_at: Option<usize>,
    pub large_keys: usize,
    /// Once it is finished: where it stands in the stream, if there is one.
    pub point: Option<StreamPoint>,
    reported_point: Receiver<Option<StreamPoint>>,
    now: UnixMillis,
    file: Vec<u8>,
    pieces: Receiver<SavedPiece>,
    /// The shards report to this.
    _openings: Receiver<Opening>,
}

impl Snapshot {
    pub fn begin(order: &Order, now: UnixMillis, steps: usize) -> Self {
        let (pieces, openings, reported_point) = snapshot::place(order, Dialect::Redis, |_| {});
        Self {
            begun_at: steps,
            finished_at: None,
            large_keys: 0,
            point: None,
            reported_point,
            now,
            file: Vec::new(),
            pieces,
            _openings: openings,
        }
    }

    /// Writes one piece, if there is one.
    pub fn write(&mut self, steps: usize) {
        match self.pieces.try_recv() {
            Ok(piece) => {
                let before = self.file.len();
                piece.write(&mut self.file);
                self.large_keys += usize::from(self.file.len() - before > 1 << 20);
            }
            Err(TryRecvError::Empty) => {}
            Err(TryRecvError::Disconnected) => {
                if let Ok(point) = self.reported_point.try_recv() {
                    (self.point, self.finished_at) = (point, Some(steps));
                }
            }
        }
    }

    /// The keyspaces that a replica makes of it.
    pub fn load(&self, replica: &State) -> Vec<Keyspace> {
        let mut file = [&HEADER[..], &self.file].concat();
        Chunk::end().write(&mut file);
        file.extend(Checksum::default().after(&file).to_le_bytes());
        let destination = Destination {
            keeps_expired_keys: true,
            ..snapshot::destination(replica)
        };
        let loaded = snapshot::load(Origin::Stream(&mut &file[..]), &destination, |_| Ok(()));
        loaded.unwrap().shards
    }

    /// `oracle` has played the history up to this snapshot's place.
    pub fn assert_matches(&self, oracle: &mut World, history: impl Fn() -> String) {
        oracle.set_time(self.now);
        let [saved, serial] = [self.contents(), contents_of(oracle)].map(|mut contents| {
            contents.retain(|_, (_, deadline)| deadline.is_none_or(|at| at > self.now));
            contents
        });
        assert_eq!(
            saved,
            serial,
            "a snapshot is not of its place in\n{}",
            history()
        );
    }

    fn contents(&self) -> Contents {
        let (mut input, mut db, mut contents) = (Input::new(&self.file), 0, Contents::new());
        let version = Version::of_header(HEADER).unwrap();
        while !input.rest().is_empty() {
            match Item::read(&mut input, version).unwrap() {
                Item::Select(number) => db = number,
                Item::Key(record) => {
                    let rest = input.rest();
                    record.skip_value(&mut input).unwrap();
                    let saved = &rest[..rest.len() - input.rest().len()];
                    let value = match record.key[0] {
                        b't' => without_expired_fields(&record, saved, self.now),
                        _ => Some(saved[..COMPARED_BYTES.min(saved.len())].into()),
                    };
                    let Some(value) = value else { continue };
                    let key = String::from_utf8_lossy(&record.key).into();
                    let earlier = contents.insert((db, key), (value, record.deadline));
                    assert!(earlier.is_none(), "a key is saved twice");
                }
                _ => panic!("shards write only keys"),
            }
        }
        contents
    }
}

/// A saved hash as DUMP would give it at `now`, if anything is left of it.
fn without_expired_fields(record: &KeyRecord, saved: &[u8], now: UnixMillis) -> Option<Vec<u8>> {
    let (mut effects, settings) = (Effects::new(0), Settings::default());
    let mut scratch = [Keyspace::new(ShardId(0), Router::new(0, 1), 1)];
    let (input, encodings) = (&mut Input::new(saved), &settings.encodings);
    scratch[0]
        .load_key(DbIndex(0), record, input, encodings, now)
        .unwrap();
    let mut view = View::new(&mut scratch, &mut effects, &settings, now);
    let payload = rdb::dump(view.get(&record.key)?.value(), Dialect::Redis);
    Some(rdb::unseal(&payload)?.0[1..].into())
}

fn contents_of(oracle: &mut World) -> Contents {
    let keys: Vec<_> = workload::all_keys().collect();
    // A payload has a byte of type before the value, and ten of version and checksum after it.
    let script = format!(
        "EVAL \"local found = {{}} for db = 0, 1 do redis.call('select', db) \
         for _, key in ipairs(ARGV) do local payload = redis.call('dump', key) \
         if payload then found[#found + 1] = {{db, key, \
         payload:sub(2, -11):sub(1, {COMPARED_BYTES}), redis.call('pexpiretime', key)}} end \
         end end return found\" 0 {}",
        keys.join(" ")
    );
    let Frame::Array(rows) = oracle.ask(&script) else {
        panic!("the script fails");
    };
    let entry = |row: Frame| {
        use Frame::{Array, Bulk, Integer};
        if let Array(row) = row
            && let [Integer(db), Bulk(key), Bulk(value), Integer(at)] = &row[..]
        {
            let key = String::from_utf8_lossy(key).into();
            return (
                (*db as u64, key),
                (value.clone(), (*at >= 0).then_some(*at)),
            );
        }
        panic!("the script fails");
    };
    rows.into_iter().map(entry).collect()
}

#[test]
fn a_snapshot_names_no_stream_that_began_after_it() {
    for is_reopened in [false, true] {
        let mut world = World::new(2, 0, None);
        world.order.change_logs(|logs| logs.backlog.open());
        world.save();
        while world.snapshots.is_empty() {
            world.stir(1);
        }
        if is_reopened {
            world.order.change_logs(|logs| logs.backlog.close());
            world.order.change_logs(|logs| logs.backlog.open());
        }
        world.settle();
        assert_eq!(world.snapshots[0].point.is_none(), is_reopened);
    }
}
