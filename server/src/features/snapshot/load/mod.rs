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
use std::sync::mpsc::channel;
use std::thread;

use keyloom_shard::rdb::{Fault, Input, Item, KeyRecord, Reader, Source, Version};
use keyloom_shard::{DbIndex, Encodings, Keyspace, Router, ShardId, UnixMillis};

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
}

impl Destination {
    /// `None` for a key that has expired.
    #[inline]
    fn home_of(&self, record: &KeyRecord) -> Option<ShardId> {
        let is_live = record.deadline.is_none_or(|at| at >= self.now);
        is_live.then(|| (self.router).shard_of(&record.key, self.router.hash(&record.key)))
    }
}

#[derive(Default)]
pub struct Loaded {
    pub shards: Vec<Keyspace>,
    /// The sources of function libraries, each with its offset.
    pub libraries: Vec<(u64, Vec<u8>)>,
    pub expired_keys: u64,
    /// How many keys were left out, by the name of their module's type.
    pub skipped_keys: BTreeMap<String, u64>,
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

/// `progress` is told how many bytes have been read.
pub fn load(file: File, target: &Destination, progress: impl FnMut(u64)) -> Result<Loaded, Damage> {
    let metadata = file.metadata().map_err(|error| Damage::new(0, error))?;
    let max_bytes = match metadata.is_file() {
        true => metadata.len(),
        false => u64::MAX,
    };
    let mut reader = Reader::new(&file, max_bytes, READ_BYTES);
    let header = reader.array().and_then(Version::of_header);
    let version = header.map_err(|fault| Damage::new(0, fault))?;
    let shards = target.router.shards();
    let builders: Vec<_> = shards.map(|shard| Builder::new(shard, target)).collect();
    let file = &file;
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
            pipe_builders: (!metadata.is_file()).then_some(&builders),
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
    reader: Reader<&'a File>,
    version: Version,
    target: &'a Destination,
    queues: Queues,
    /// The builders, if they cannot read the file by themselves.
    pipe_builders: Option<&'a [Builder<'a>]>,
    db: DbIndex,
    loaded: Loaded,
}

impl Splitter<'_> {
    fn run(mut self, mut progress: impl FnMut(u64)) -> Result<Loaded, Damage> {
        let mut next_report = 0;
        loop {
            self.pass_short_keys()?;
            let offset = self.reader.offset();
            if offset >= next_report {
                next_report = offset + READ_BYTES as u64;
                progress(offset);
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
                Item::Note(..) | Item::Hint => {}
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
            match self.target.home_of(&record) {
                Some(shard) => self.queues.send_short(shard, place, item, scratch_bytes)?,
                None => self.loaded.expired_keys += 1,
            }
            self.reader.advance(item.len());
        }
    }

    fn pass_long_key(&mut self, place: Position, record: &KeyRecord) -> Result<(), Damage> {
        let (home, (_, offset)) = (self.target.home_of(record), place);
        if let (Some(shard), Some(builders)) = (home, self.pipe_builders) {
            return builders[shard.index()].add_key(place, record, &mut self.reader);
        }
        let scratch_bytes = (record.skip_value(&mut self.reader))
            .map_err(|fault| Damage::in_key(offset, record, fault))?;
        let len = self.reader.offset() - offset;
        match home {
            Some(shard) => self.queues.send_long(shard, place, len, scratch_bytes)?,
            None => self.loaded.expired_keys += 1,
        }
        Ok(())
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
        Ok(self.loaded)
    }
}
