//! Building one shard's keyspace from the keys that are its own.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::mpsc::Receiver;

use keyloom_shard::rdb::{Input, KeyRecord, Reader, Source, Version};
use keyloom_shard::{Keyspace, ShardId};
use parking_lot::Mutex;

use super::queues::{Items, Parcel, Position, STREAM_BYTES};
use super::{Damage, Destination};

/// The table slots of this many keys are prefetched together.
const GROUP_KEYS: usize = 64;

pub struct Builder<'a> {
    /// Only its own thread takes it, unless the file is a pipe.
    keyspace: Mutex<Keyspace>,
    target: &'a Destination,
}

impl<'a> Builder<'a> {
    pub fn new(shard: ShardId, target: &'a Destination) -> Self {
        let keyspace = Keyspace::new(shard, target.router, target.db_count).into();
        Self { keyspace, target }
    }

    pub fn run(
        &self,
        queue: Receiver<Parcel>,
        file: Option<&File>,
        version: Version,
    ) -> Result<(), Damage> {
        for parcel in queue {
            match parcel.work {
                Items::Short(ref bundle) => {
                    let input = &mut Input::new(&bundle.items);
                    for (places, keys) in
                        (bundle.places.chunks(GROUP_KEYS)).zip(bundle.keys.chunks(GROUP_KEYS))
                    {
                        self.keyspace.lock().foresee(keys);
                        self.add_items(places, input, version)?
                    }
                }
                Items::Long { place, len } => {
                    let file = file.expect("a pipe's long items are not sent here");
                    let part = FilePart(file, place.1..place.1 + len);
                    self.add_items(&[place], &mut Reader::new(part, len, STREAM_BYTES), version)?
                }
            }
        }
        Ok(())
    }

    /// Adds a key whose value is next in `input`.
    pub fn add_key<'s>(
        &self,
        place: Position,
        record: &KeyRecord,
        input: &mut impl Source<'s>,
    ) -> Result<(), Damage> {
        self.store(&mut self.keyspace.lock(), place, record, input)
    }

    pub fn finish(self) -> Keyspace {
        self.keyspace.into_inner()
    }

    fn add_items<'s>(
        &self,
        places: &[Position],
        input: &mut impl Source<'s>,
        version: Version,
    ) -> Result<(), Damage> {
        let mut keyspace = self.keyspace.lock();
        places.iter().try_for_each(|&place| {
            let record =
                KeyRecord::read(input, version).map_err(|fault| Damage::new(place.1, fault))?;
            self.store(&mut keyspace, place, &record, input)
        })
    }

    #[inline]
    fn store<'s>(
        &self,
        keyspace: &mut Keyspace,
        (db, offset): Position,
        record: &KeyRecord,
        input: &mut impl Source<'s>,
    ) -> Result<(), Damage> {
        let Destination { encodings, now, .. } = self.target;
        let stored = match self.target.only_checks {
            true => record.check_value(input, encodings).map(|()| true),
            false => keyspace.load_key(db, record, input, encodings, *now),
        };
        if !stored.map_err(|fault| Damage::in_key(offset, record, fault))? {
            tracing::warn!("leaving out an empty collection at offset {offset}");
        }
        Ok(())
    }
}

/// Reads these offsets without moving the file's own position.
struct FilePart<'a>(&'a File, Range<u64>);

impl Read for FilePart<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(file, unread) = self;
        let wanted = (unread.end - unread.start).min(buffer.len() as u64) as usize;
        let len = file.read_at(&mut buffer[..wanted], unread.start)?;
        unread.start += len as u64;
        Ok(len)
    }
}
