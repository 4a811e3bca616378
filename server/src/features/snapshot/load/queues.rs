//! The way from the thread that reads the file to the builders. It bounds the memory that work on its
//! way holds, however many shards there are.

use std::sync::mpsc::{Receiver, Sender, channel};

use keyloom_shard::{DbIndex, ShardId};

use super::Damage;

/// The buffer through which a builder reads a long item.
pub const STREAM_BYTES: usize = if cfg!(test) { 0 } else { 64 << 10 };
const MAX_BATCH_BYTES: usize = 64 << 10;
/// A batch has a place for each so many of its bytes.
const USUAL_ITEM_BYTES: usize = 32;
/// What the batches that are being filled may hold together.
const MAX_FILLING_BYTES: usize = 1 << 20;
/// What the work that has been sent may take together. Work that needs more runs alone.
const MAX_SENT_BYTES: u64 = 3 << 20;

/// An item's database, and its offset in the file.
pub type Position = (DbIndex, u64);

pub enum Work {
    Short(Batch),
    /// One item, which is left in the file.
    Long {
        place: Position,
        len: u64,
    },
}

#[derive(Default)]
pub struct Batch {
    pub items: Vec<u8>,
    pub places: Vec<Position>,
    /// The most that reading any one of them takes besides its value.
    scratch_bytes: u64,
}

impl Batch {
    /// A batch never grows, so the allocator can reuse the same few blocks for all of them.
    fn with_room(bytes: usize) -> Self {
        Self {
            items: Vec::with_capacity(bytes),
            places: Vec::with_capacity(bytes.min(MAX_BATCH_BYTES) / USUAL_ITEM_BYTES),
            scratch_bytes: 0,
        }
    }

    #[inline]
    fn has_room(&self, item: &[u8]) -> bool {
        self.items.len() + item.len() <= self.items.capacity()
            && self.places.len() < self.places.capacity()
    }
}

/// Work that goes back to its sender on drop, done or not. A builder that freed a batch itself would
/// take over the allocator's page that it lies in, and each shard would come to hold one.
pub struct Order {
    pub work: Work,
    bytes: u64,
    sender: Sender<(Work, u64)>,
}

impl Drop for Order {
    fn drop(&mut self) {
        let work = std::mem::replace(&mut self.work, Work::Short(Batch::default()));
        // The sender may have reached the end of the file.
        _ = self.sender.send((work, self.bytes));
    }
}

pub struct Queues {
    queues: Vec<Sender<Order>>,
    batches: Vec<Batch>,
    batch_bytes: usize,
    sent_bytes: u64,
    way_back: Sender<(Work, u64)>,
    returned: Receiver<(Work, u64)>,
}

impl Queues {
    pub fn new(queues: Vec<Sender<Order>>) -> Self {
        let (way_back, returned) = channel();
        Self {
            batches: queues.iter().map(|_| Batch::default()).collect(),
            batch_bytes: MAX_BATCH_BYTES.min(MAX_FILLING_BYTES / queues.len()),
            queues,
            sent_bytes: 0,
            way_back,
            returned,
        }
    }

    #[inline]
    pub fn send_short(
        &mut self,
        shard: ShardId,
        place: Position,
        item: &[u8],
        scratch_bytes: u64,
    ) -> Result<(), Damage> {
        let index = shard.index();
        if !self.batches[index].has_room(item) {
            self.flush(index)?;
            self.batches[index] = Batch::with_room(self.batch_bytes.max(item.len()));
        }
        let batch = &mut self.batches[index];
        batch.items.extend_from_slice(item);
        batch.places.push(place);
        batch.scratch_bytes = batch.scratch_bytes.max(scratch_bytes);
        // An item too long for a usual batch does not wait, or every shard could have one waiting.
        if item.len() > self.batch_bytes {
            self.flush(index)?;
        }
        Ok(())
    }

    pub fn send_long(
        &mut self,
        shard: ShardId,
        place: Position,
        len: u64,
        scratch_bytes: u64,
    ) -> Result<(), Damage> {
        let bytes = scratch_bytes.saturating_add(STREAM_BYTES as u64);
        self.send(shard.index(), Work::Long { place, len }, bytes)
    }

    pub fn finish(mut self) -> Result<(), Damage> {
        (0..self.queues.len()).try_for_each(|index| self.flush(index))
    }

    fn flush(&mut self, index: usize) -> Result<(), Damage> {
        let batch = std::mem::take(&mut self.batches[index]);
        if batch.places.is_empty() {
            return Ok(());
        }
        let own_bytes = batch.items.capacity() + batch.places.capacity() * size_of::<Position>();
        let bytes = batch.scratch_bytes.saturating_add(own_bytes as u64);
        self.send(index, Work::Short(batch), bytes)
    }

    fn send(&mut self, index: usize, work: Work, bytes: u64) -> Result<(), Damage> {
        let bytes = bytes.min(MAX_SENT_BYTES);
        self.sent_bytes -= self
            .returned
            .try_iter()
            .map(|(_, bytes)| bytes)
            .sum::<u64>();
        while self.sent_bytes + bytes > MAX_SENT_BYTES {
            self.sent_bytes -= self.returned.recv().expect("`way_back` is open").1;
        }
        self.sent_bytes += bytes;
        let sender = self.way_back.clone();
        let sent = self.queues[index].send(Order {
            work,
            bytes,
            sender,
        });
        // A builder that has gone reports its own fault, in place of this one.
        sent.map_err(|_| Damage::new(0, "a shard stopped loading"))
    }
}
