//! Loading a file on all cores. One thread reads it, checks its sum and finds where each key's
//! item ends; a thread for each shard builds that shard's keyspace.
//!
//! No item is ever held whole unless it is short. Short ones are copied to their builders in
//! bundles. A long one is only stepped over, and its builder streams it from the file by itself, so
//! that it holds up no other shard. A pipe cannot be read twice, so there the first thread builds it.
//!
//! - `builder`: one shard's part.
//! - `queues`: the work on its way to the builders, and the bound on its memory.

mod builder;
mod queues;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::sync::mpsc::channel;
use std::thread;

use keyloom_protocol::parse_integer;
use keyloom_shard::rdb::{Fault, Input, Item, KeyRecord, Reader, Source, Version};
use keyloom_shard::{DbIndex, Encodings, KeyHash, Keyspace, Router, ShardId, UnixMillis};

use crate::order::{History, StreamPoint};
use builder::Builder;
use queues::{Position, Queues};

/// An item that takes at most half of this is short. The fuzzer's files are small, and need both kinds.
const READ_BYTES: usize = if cfg!(test) { 128 } else { 256 << 10 };

/// What the keys are loaded into.
pub struct Destination {
    pub router: Router,
    pub db_count: usize,
    pub encodings: Encodings,
    pub now: UnixMillis,
    pub skips_module_keys: bool,
    /// A stream follows, which will say when they go.
    pub keeps_expired_keys: bool,
    /// Each value is read and dropped.
    pub only_checks: bool,
}

/// What a snapshot is read from.
pub enum Origin<'a> {
    /// From its start.
    File(&'a File),
    Stream(&'a mut dyn Read),
}

#[derive(Default)]
pub struct Loaded {
    pub shards: Vec<Keyspace>,
    /// The sources of function libraries, each with its offset.
    pub libraries: Vec<(u64, Vec<u8>)>,
    pub keys: usize,
    pub expired_keys: u64,
    /// How much was read, up to the end of the checksum.
    pub bytes: u64,
    pub notes: Notes,
    /// How many keys were left out, by the name of their module's type.
    pub skipped_keys: BTreeMap<String, u64>,
}

impl Loaded {
    /// Counts a key. `None` if it has expired, and no replica needs to be told so.
    #[inline]
    fn home_of(&mut self, record: &KeyRecord, target: &Destination) -> Option<(ShardId, KeyHash)> {
        if record.deadline.is_some_and(|at| at < target.now)
            && !target.keeps_expired_keys
            && self.notes.stream_id.is_none()
        {
            self.expired_keys += 1;
            return None;
        }
        self.keys += 1;
        let hash = target.router.hash(&record.key);
        Some((target.router.shard_of(&record.key, hash), hash))
    }
}

/// What the writer has noted of itself.
#[derive(Default)]
pub struct Notes {
    pub written_at: Option<UnixMillis>,
    /// When a replica whose link was down had last heard from its primary.
    pub followed_until: Option<UnixMillis>,
    stream_id: Option<String>,
    stream_offset: Option<u64>,
    pub stream_db: Option<DbIndex>,
}

impl Notes {
    fn add(&mut self, name: &[u8], value: &[u8], db_count: usize) {
        let number = parse_integer(value);
        match name {
            b"ctime" => self.written_at = number.and_then(|seconds| seconds.checked_mul(1000)),
            b"keyloom-followed-until" => self.followed_until = number.filter(|&time| time >= 0),
            b"repl-id" => self.stream_id = History::parse_id(value),
            b"repl-offset" => self.stream_offset = number.and_then(|it| it.try_into().ok()),
            b"repl-stream-db" => {
                let index = number.filter(|index| (0..db_count as i64).contains(index));
                self.stream_db = index.map(|index| DbIndex(index as u16));
            }
            _ => {}
        }
    }

    /// Where the snapshot stands in a stream to replicas.
    pub fn point(&self) -> Option<StreamPoint> {
        Some(StreamPoint {
            id: self.stream_id.clone()?,
            offset: self.stream_offset?,
            db: self.stream_db?,
        })
    }
}

/// Why a file cannot be loaded.
#[derive(Debug, thiserror::Error)]
#[error("at offset {offset}: {cause}")]
pub struct Damage {
    pub offset: u64,
    pub cause: String,
}

impl Damage {
    pub fn new(offset: u64, cause: impl ToString) -> Self {
        Self {
            offset,
            cause: cause.to_string(),
        }
    }

    #[cold]
    fn in_key(offset: u64, record: &KeyRecord, fault: Fault) -> Self {
        let shown = record.key[..record.key.len().min(128)].escape_ascii();
        Self::new(offset, format!("key \"{shown}\": {fault}"))
    }
}

/// `progress` is told how many bytes have been read, and may give a reason to stop.
pub fn load(
    origin: Origin,
    target: &Destination,
    progress: impl FnMut(u64) -> Result<(), String>,
) -> Result<Loaded, Damage> {
    let mut whole_file;
    let (stream, file): (&mut dyn Read, _) = match origin {
        Origin::File(file) => {
            let metadata = file.metadata().map_err(|error| Damage::new(0, error))?;
            whole_file = file;
            (
                &mut whole_file,
                metadata.is_file().then_some((file, metadata.len())),
            )
        }
        Origin::Stream(stream) => (stream, None),
    };
    let (file, len) = file.unzip();
    let mut reader = Reader::new(stream, len.unwrap_or(u64::MAX), READ_BYTES);
    let header = reader.array().and_then(Version::of_header);
    let version = header.map_err(|fault| Damage::new(0, fault))?;
    let shards = target.router.shards();
    let builders: Vec<_> = shards.map(|shard| Builder::new(shard, target)).collect();
    let loaded = thread::scope(|scope| {
        let (queues, threads): (Vec<_>, Vec<_>) = (builders.iter())
            .map(|builder| {
                let (queue, work) = channel();
                (queue, scope.spawn(move || builder.run(work, file, version)))
            })
            .unzip();
        let splitter = Splitter {
            reader,
            version,
            target,
            queues: Queues::new(queues),
            pipe_builders: file.is_none().then_some(&builders),
            db: DbIndex(0),
            loaded: Loaded::default(),
        };
        let loaded = splitter.run(progress);
        // A builder's fault comes earlier in the file than the reader's.
        for thread in threads {
            thread.join().expect("a builder panicked")?;
        }
        loaded
    })?;
    let shards = builders.into_iter().map(Builder::finish).collect();
    Ok(Loaded { shards, ..loaded })
}

/// The thread that reads the whole file.
struct Splitter<'a> {
    reader: Reader<&'a mut dyn Read>,
    version: Version,
    target: &'a Destination,
    queues: Queues,
    /// The builders, if they cannot read the file by themselves.
    pipe_builders: Option<&'a [Builder<'a>]>,
    db: DbIndex,
    loaded: Loaded,
}

impl Splitter<'_> {
    fn run(
        mut self,
        mut progress: impl FnMut(u64) -> Result<(), String>,
    ) -> Result<Loaded, Damage> {
        let mut next_report = 0;
        loop {
            self.pass_short_keys()?;
            let offset = self.reader.offset();
            if offset >= next_report {
                next_report = offset + READ_BYTES as u64;
                progress(offset).map_err(|reason| Damage::new(offset, reason))?;
            }
            let damage = |fault| Damage::new(offset, fault);
            if self.reader.buffered().len() < READ_BYTES / 2
                && self.reader.refill().map_err(damage)?
            {
                continue;
            }
            match Item::read(&mut self.reader, self.version).map_err(damage)? {
                Item::Key(record) if record.is_of_module() => {
                    self.skip_module_key(offset, &record)?
                }
                Item::Key(record) => self.pass_long_key((self.db, offset), &record)?,
                Item::Select(number) if number < self.target.db_count as u64 => {
                    self.db = DbIndex(number as u16)
                }
                Item::Select(number) => {
                    let cause = format!(
                        "it holds database {number}, but `databases` is {}",
                        self.target.db_count
                    );
                    return Err(Damage::new(offset, cause));
                }
                Item::Library(source) => self.loaded.libraries.push((offset, source.into())),
                Item::ModuleState(name) => {
                    tracing::warn!(
                        "leaving out the state of module {name}, which belongs to no key"
                    );
                }
                Item::Note(name, value) => {
                    self.loaded.notes.add(&name, &value, self.target.db_count)
                }
                Item::Hint => {}
                Item::End => return self.finish(),
            }
        }
    }

    /// Goes on for as long as the next item is a sound key that is buffered whole.
    fn pass_short_keys(&mut self) -> Result<(), Damage> {
        loop {
            let (place, bytes) = ((self.db, self.reader.offset()), self.reader.buffered());
            let mut input = Input::new(bytes);
            let Ok(Item::Key(record)) = Item::read(&mut input, self.version) else {
                return Ok(());
            };
            let Ok(scratch_bytes) = record.skip_value(&mut input) else {
                return Ok(());
            };
            let item = &bytes[..bytes.len() - input.rest().len()];
            if let Some(home) = self.loaded.home_of(&record, self.target) {
                self.queues.send_short(home, place, item, scratch_bytes)?;
            }
            self.reader.advance(item.len());
        }
    }

    fn pass_long_key(&mut self, place: Position, record: &KeyRecord) -> Result<(), Damage> {
        let (home, (_, offset)) = (self.loaded.home_of(record, self.target), place);
        if let (Some((shard, _)), Some(builders)) = (home, self.pipe_builders) {
            return builders[shard.index()].add_key(place, record, &mut self.reader);
        }
        let scratch_bytes = (record.skip_value(&mut self.reader))
            .map_err(|fault| Damage::in_key(offset, record, fault))?;
        let len = self.reader.offset() - offset;
        home.map_or(Ok(()), |(shard, _)| {
            self.queues.send_long(shard, place, len, scratch_bytes)
        })
    }

    fn skip_module_key(&mut self, offset: u64, record: &KeyRecord) -> Result<(), Damage> {
        let in_key = |fault| Damage::in_key(offset, record, fault);
        let name = record.skip_module_value(&mut self.reader).map_err(in_key)?;
        if !self.target.skips_module_keys {
            let lacking = format!(
                "the module type {name}. `skip-module-keys yes` loads the file without such keys"
            );
            return Err(in_key(Fault::Unsupported(lacking.into())));
        }
        *self.loaded.skipped_keys.entry(name).or_default() += 1;
        Ok(())
    }

    fn finish(mut self) -> Result<Loaded, Damage> {
        let offset = self.reader.offset();
        (self.reader.verify(self.version)).map_err(|fault| Damage::new(offset, fault))?;
        self.queues.finish()?;
        self.loaded.bytes = self.reader.offset();
        Ok(self.loaded)
    }
}
