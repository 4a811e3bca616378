//! What stands in for the thread that writes a snapshot, and the check of what it wrote.

use std::collections::BTreeMap;

use crossbeam_channel::{Receiver, TryRecvError};
use keyloom_protocol::Frame;
use keyloom_shard::rdb::Dialect;
use keyloom_shard::UnixMillis;
use keyloom_shard::rdb::{Input, Item, Version};

use super::workload;
use super::world::World;
use crate::features::snapshot;
use crate::order::{LibrarySources, Order, SavedPiece};

/// No command changes a value beyond this many bytes, so only they are compared.
const COMPARED_BYTES: usize = 1100;

/// By database and key: the value as it is encoded, and the deadline.
type Contents = BTreeMap<(u64, String), (Vec<u8>, Option<UnixMillis>)>;

pub struct Snapshot {
    /// The length of the history when it began, and when it was finished.
    pub begun_at: usize,
    pub finished_at: Option<usize>,
    pub large_keys: usize,
    now: UnixMillis,
    file: Vec<u8>,
    pieces: Receiver<SavedPiece>,
    /// A shard reports to this.
    _libraries: Receiver<LibrarySources>,
}

impl Snapshot {
    pub fn begin(order: &Order, now: UnixMillis, steps: usize) -> Self {
        let (pieces, libraries) = snapshot::place(order, Dialect::Redis);
        Self {
            begun_at: steps,
            finished_at: None,
            large_keys: 0,
            now,
            file: Vec::new(),
            pieces,
            _libraries: libraries,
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
            Err(TryRecvError::Disconnected) => self.finished_at = Some(steps),
        }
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
        while !input.rest().is_empty() {
            match Item::read(&mut input, Version::PLAIN).unwrap() {
                Item::Select(number) => db = number,
                Item::Key(record) => {
                    let rest = input.rest();
                    record.skip_value(&mut input).unwrap();
                    let value = rest[..COMPARED_BYTES.min(rest.len() - input.rest().len())].into();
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
