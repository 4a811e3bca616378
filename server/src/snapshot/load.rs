//! Loading a file on all cores. One thread reads it, checks its sum and finds where each key's
//! item ends; a thread for each shard builds that shard's keyspace from the items that it is sent.

use std::fs::File;
use std::io::{self, Read};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;

use keyloom_shard::rdb::{Checksum, Fault, HEADER_BYTES, Input, Item, KeyRecord, Version};
use keyloom_shard::{DbIndex, Encodings, Keyspace, Router, ShardId, UnixMillis};

const READ_BYTES: usize = 256 << 10;
const BATCH_BYTES: usize = 64 << 10;
const QUEUED_BATCHES: usize = 4;

/// What the keys are loaded into.
pub struct Target {
    pub router: Router,
    pub db_count: usize,
    pub encodings: Encodings,
    pub now: UnixMillis,
}

#[derive(Default)]
pub struct Loaded {
    pub shards: Vec<Keyspace>,
    /// The sources of function libraries, each with its offset.
    pub libraries: Vec<(u64, Vec<u8>)>,
    pub expired_keys: u64,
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

    /// Names the key too, if `item` starts with one.
    fn in_item(offset: u64, item: &[u8], version: Version, fault: Fault) -> Self {
        match Item::read(&mut Input::new(item), version) {
            Ok(Item::Key(record)) => {
                Self::new(offset, format!("key \"{}\": {fault}", shown(&record)))
            }
            _ => Self::new(offset, fault),
        }
    }
}

fn shown(record: &KeyRecord) -> String {
    record.key[..record.key.len().min(128)]
        .escape_ascii()
        .to_string()
}

/// Keys' items for one shard.
#[derive(Default)]
struct Batch {
    items: Vec<u8>,
    /// Each item's database, and its offset in the file.
    places: Vec<(DbIndex, u64)>,
}

/// `progress` is told how many bytes have been read.
pub fn load(file: File, target: &Target, progress: impl FnMut(u64)) -> Result<Loaded, Damage> {
    let mut window = Window::new(file);
    window.extend().map_err(|error| Damage::new(0, error))?;
    let header = Input::new(window.rest())
        .array()
        .and_then(Version::of_header);
    let version = header.map_err(|fault| Damage::new(0, fault))?;
    window.start = HEADER_BYTES;
    thread::scope(|scope| {
        let (queues, builders): (Vec<_>, Vec<_>) = (target.router.shards())
            .map(|shard| {
                let (queue, batches) = sync_channel(QUEUED_BATCHES);
                (
                    queue,
                    scope.spawn(move || build(shard, batches, version, target)),
                )
            })
            .unzip();
        let loaded = split(window, version, target, queues, progress);
        // A builder's fault comes earlier in the file than the reader's.
        let built = builders
            .into_iter()
            .map(|builder| builder.join().expect("a builder panicked"));
        let shards = built.collect::<Result<_, _>>()?;
        Ok(Loaded { shards, ..loaded? })
    })
}

fn split(
    mut window: Window,
    version: Version,
    target: &Target,
    queues: Vec<SyncSender<Batch>>,
    mut progress: impl FnMut(u64),
) -> Result<Loaded, Damage> {
    let mut batches: Vec<_> = queues.iter().map(|_| Batch::default()).collect();
    let (mut loaded, mut db) = (Loaded::default(), DbIndex(0));
    let stated_sum = loop {
        let (offset, bytes) = (window.offset(), window.rest());
        let mut input = Input::new(bytes);
        let item = Item::read(&mut input, version).and_then(|item| match &item {
            Item::Key(record) => record.skip_value(&mut input).map(|()| item),
            _ => Ok(item),
        });
        let len = bytes.len() - input.rest().len();
        match item {
            Ok(Item::Key(record)) if record.deadline.is_some_and(|at| at < target.now) => {
                loaded.expired_keys += 1;
            }
            Ok(Item::Key(record)) => {
                let shard = target
                    .router
                    .shard_of(&record.key, target.router.hash(&record.key));
                let batch = &mut batches[shard.index()];
                batch.items.extend_from_slice(&bytes[..len]);
                batch.places.push((db, offset));
                if batch.items.len() >= BATCH_BYTES {
                    let sent = queues[shard.index()].send(std::mem::take(batch));
                    sent.map_err(|_| Damage::new(offset, "a shard stopped loading"))?;
                }
            }
            Ok(Item::Select(number)) if number < target.db_count as u64 => {
                db = DbIndex(number as u16)
            }
            Ok(Item::Select(number)) => {
                let cause = format!(
                    "it holds database {number}, but `databases` is {}",
                    target.db_count
                );
                return Err(Damage::new(offset, cause));
            }
            Ok(Item::Library(source)) => loaded.libraries.push((offset, source.into())),
            Ok(Item::ModuleState(name)) => {
                tracing::warn!("leaving out the state of module {name}, which belongs to no key");
            }
            Ok(Item::Hint) => {}
            Ok(Item::End(sum)) => break sum,
            Err(Fault::Truncated) if !window.is_last => {
                window
                    .extend()
                    .map_err(|error| Damage::new(offset, error))?;
                progress(offset);
                continue;
            }
            Err(fault) => return Err(Damage::in_item(offset, bytes, version, fault)),
        }
        window.start += len;
    };
    // The sum covers the byte that marks the end.
    window.start += 1;
    window.forget_read();
    if stated_sum.is_some_and(|sum| sum != window.checksum.after(&[])) {
        return Err(Damage::new(
            window.offset(),
            "the checksum does not match the content",
        ));
    }
    for (queue, batch) in queues.iter().zip(batches) {
        // A builder that has gone reports its own fault.
        _ = queue.send(batch);
    }
    Ok(loaded)
}

fn build(
    shard: ShardId,
    batches: Receiver<Batch>,
    version: Version,
    target: &Target,
) -> Result<Keyspace, Damage> {
    let mut keyspace = Keyspace::new(shard, target.router, target.db_count);
    for batch in batches {
        let mut input = Input::new(&batch.items);
        for (db, offset) in batch.places {
            let item = input.rest();
            match keyspace.load_key(db, &mut input, version, &target.encodings, target.now) {
                Ok(true) => {}
                Ok(false) => tracing::warn!("leaving out an empty collection at offset {offset}"),
                Err(fault) => return Err(Damage::in_item(offset, item, version, fault)),
            }
        }
    }
    Ok(keyspace)
}

/// The part of the file that is in memory.
struct Window {
    file: File,
    bytes: Vec<u8>,
    /// Where in `bytes` the next item starts.
    start: usize,
    is_last: bool,
    /// Of all that came before `bytes`.
    checksum: Checksum,
    forgotten_bytes: u64,
}

impl Window {
    fn new(file: File) -> Self {
        Self {
            file,
            bytes: Vec::new(),
            start: 0,
            is_last: false,
            checksum: Checksum::default(),
            forgotten_bytes: 0,
        }
    }

    fn rest(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    fn offset(&self) -> u64 {
        self.forgotten_bytes + self.start as u64
    }

    fn forget_read(&mut self) {
        self.checksum.add(&self.bytes[..self.start]);
        self.forgotten_bytes = self.offset();
        self.bytes.drain(..std::mem::take(&mut self.start));
    }

    /// At least doubles what is unread, so that retrying a long item takes linear time in all.
    fn extend(&mut self) -> io::Result<()> {
        self.forget_read();
        let wanted = self.bytes.len().max(READ_BYTES);
        self.bytes.shrink_to(4 * wanted);
        let got = (&self.file)
            .take(wanted as u64)
            .read_to_end(&mut self.bytes)?;
        self.is_last = got < wanted;
        Ok(())
    }
}
