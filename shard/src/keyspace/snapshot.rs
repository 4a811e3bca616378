//! A shard's part in saving a snapshot, and in loading one. `store::walk` says why it is right.

use super::Keyspace;
use crate::rdb::{self, Chunk, Decoded, Dialect, Fault, KeyRecord, Output, Version};
use crate::store::{Db, FrozenKey, Key, Stop};
use crate::{DbIndex, Encodings, UnixMillis};

/// About how much one slice of a snapshot writes.
const SLICE_BYTES: usize = 64 << 10;

/// A part of a snapshot, for another thread to write. Parts may be written in any order.
pub struct Piece(Source);

enum Source {
    Written(Chunk),
    /// A database that was flushed before the walk was through with it.
    Flushed(Box<Db>),
    Frozen(Box<FrozenKey>),
}

impl Piece {
    pub(super) fn flushed(db: Db) -> Self {
        Self(Source::Flushed(Box::new(db)))
    }

    /// The memory that it keeps until it is written.
    pub fn held_bytes(&self) -> usize {
        match &self.0 {
            Source::Written(chunk) => chunk.bytes.len(),
            Source::Flushed(db) => db.used_bytes(),
            Source::Frozen(key) => key.value.heap_bytes(),
        }
    }

    /// Returns the oldest version that holds what was written.
    pub fn write(self, out: &mut impl Output) -> Version {
        match self.0 {
            Source::Written(chunk) => chunk.write(out),
            Source::Flushed(mut db) => {
                let saved = take_saved(&mut db).map(|piece| piece.write(out));
                let mut version = saved.fold(Version::PLAIN, Version::max);
                rdb::write_select(out, db.walk_index().unwrap_or_default());
                let dialect = db.walk_dialect().expect("its walk was under way");
                for entry in db.iter().filter(|&entry| db.is_unsaved(entry)) {
                    let (key, value) = (entry.key(), entry.value());
                    version =
                        version.max(rdb::write_key(out, key, value, entry.deadline(), dialect));
                }
                version
            }
            Source::Frozen(key) => {
                rdb::write_select(out, key.db);
                rdb::write_frozen_key(out, &key.name, &key.value, key.deadline, key.dialect)
            }
        }
    }
}

fn take_saved(db: &mut Db) -> impl Iterator<Item = Piece> + use<> {
    let written = db.take_written().map(Source::Written);
    let frozen = db
        .take_frozen()
        .into_iter()
        .map(Box::new)
        .map(Source::Frozen);
    written.into_iter().chain(frozen).map(Piece)
}

impl Keyspace {
    /// Fixes the snapshot's content. No key may be on loan.
    pub fn begin_snapshot(&mut self, dialect: Dialect) {
        for index in self.dbs.indexes().to_vec() {
            self.open_db(index).0.begin_walk(index, dialect);
        }
    }

    /// Hands `emit` what changes have saved since the last call.
    pub fn take_saved(&mut self, mut emit: impl FnMut(Piece)) {
        self.flushed.drain(..).for_each(&mut emit);
        for at in 0..self.dbs.indexes().len() {
            if let Some(db) = self.dbs.get_mut(self.dbs.indexes()[at]) {
                take_saved(db).for_each(&mut emit);
            }
        }
    }

    /// Saves a little more, and hands it to `emit`. Returns false once all has been handed over.
    pub fn snapshot_slice(&mut self, mut emit: impl FnMut(Piece)) -> bool {
        self.flushed.drain(..).for_each(&mut emit);
        // SWAPDB may have moved a database that is yet to be walked to an earlier number.
        let (all, has_walk) = (self.dbs.indexes(), |&&index: &&DbIndex| {
            self.db(index).is_some_and(|db| db.walk_index().is_some())
        });
        let (earlier, later) = all.split_at(all.partition_point(|&index| index < self.walked));
        let Some(&index) = later.iter().chain(earlier).find(has_walk) else {
            return false;
        };
        self.walked = index;
        let (router, (db, _)) = (self.router, self.open_db(index));
        let stop = db.walk_on(SLICE_BYTES);
        let is_end = matches!(stop, Stop::End);
        if let Stop::Large(entry) = stop {
            let (bytes, hash) = (&entry.key().to_vec(), router.hash(entry.key()));
            db.key_ref(Key { bytes, hash }).preserve();
        }
        take_saved(db).for_each(emit);
        if is_end {
            db.end_walk();
        }
        true
    }

    /// Stores the key whose value is next in `input`. Returns false if it was an empty collection.
    pub fn load_key<'a>(
        &mut self,
        db: DbIndex,
        record: &KeyRecord,
        input: &mut impl rdb::Source<'a>,
        encodings: &Encodings,
        now: UnixMillis,
    ) -> Decoded<bool> {
        let Some(stored) = record.read_value(input, encodings, now)? else {
            return Ok(false);
        };
        let (bytes, hash) = (&*record.key, self.router.hash(&record.key));
        let mut place = self.open_db(db).0.key_ref(Key { bytes, hash });
        if place.entry().is_some() {
            return Err(Fault::Corrupt("the key occurs twice"));
        }
        place.put(stored);
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::keyspace::{Event, Freeing, Ttl};
    use crate::rdb::{Input, Item, Source as _};
    use crate::{DbKey, Effects, Loan, Router, Settings, ShardId, View};

    type Model = BTreeMap<(u64, Vec<u8>), (Vec<u8>, Option<UnixMillis>)>;

    fn contents(keyspace: &Keyspace) -> Model {
        let dbs = keyspace.dbs.iter();
        let entries =
            dbs.flat_map(|(index, db)| db.iter().map(move |entry| (index.0.into(), entry)));
        entries
            .map(|(db, entry)| {
                (
                    (db, entry.key().into()),
                    (entry.string().unwrap().into(), entry.deadline()),
                )
            })
            .collect()
    }

    fn parse(file: &[u8]) -> Model {
        let (mut input, mut db, mut model) = (Input::new(file), 0, Model::new());
        while !input.rest().is_empty() {
            match Item::read(&mut input, Version::PLAIN).unwrap() {
                Item::Select(number) => db = number,
                Item::Key(record) => {
                    let value = (input.string().unwrap().into(), record.deadline);
                    assert!(
                        model.insert((db, record.key.into()), value).is_none(),
                        "saved twice"
                    );
                }
                _ => panic!("only keys were written"),
            }
        }
        model
    }

    fn change_at_random(keyspace: &mut Keyspace, rng: &mut fastrand::Rng) {
        let (mut effects, settings) = (Effects::new(0), Settings::default());
        let (db, name) = (
            DbIndex(rng.u16(..3)),
            rng.u16(..1000).to_string().into_bytes(),
        );
        if rng.u8(..10) == 0 {
            let mut loan = Loan::default();
            loan.add(DbKey::new(keyspace.router, db, &name));
            keyspace.lend(&mut loan);
            return keyspace.take_back(loan);
        }
        let mut view = View::new(std::slice::from_mut(keyspace), &mut effects, &settings, 0);
        let mut key = view.open_in(db, &name);
        match rng.u16(..4000) {
            0 => view.flush(db, Freeing::Now),
            1..10 => view.swap(db, DbIndex(rng.u16(..4))),
            10..20 => key.set(&vec![0; 2 << 20][..], Ttl::Clear, Event::SET),
            20..500 => _ = key.delete(Event::DEL),
            500..800 => key.expire_at(rng.i64(1..)),
            800..1000 => {
                let mut edit = key.edit_or_create::<Vec<u8>>().unwrap();
                edit.change("append", |string| string.push(0));
            }
            _ => key.set(
                &vec![rng.u8(..); [8, 900][rng.usize(..2)]][..],
                Ttl::Keep,
                Event::SET,
            ),
        }
    }

    #[test]
    fn each_snapshot_holds_the_keys_as_they_were_when_it_began() {
        let mut rng = fastrand::Rng::with_seed(3);
        let mut keyspace = Keyspace::new(ShardId(0), Router::new(1, 1), 4);
        for _ in 0..20 {
            (0..1000).for_each(|_| change_at_random(&mut keyspace, &mut rng));
            let (expected, mut file) = (contents(&keyspace), Vec::new());
            keyspace.begin_snapshot(Dialect::Redis);
            loop {
                (0..60).for_each(|_| change_at_random(&mut keyspace, &mut rng));
                keyspace.tidy();
                if rng.bool() {
                    keyspace.take_saved(|piece| _ = piece.write(&mut file));
                }
                if !keyspace.snapshot_slice(|piece| _ = piece.write(&mut file)) {
                    break;
                }
            }
            assert!(parse(&file) == expected);
        }
    }
}
