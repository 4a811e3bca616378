//! The way from the thread that reads the file to the builders. It bounds the memory that work on its
//! way holds, however many shards there are.

use std::sync::mpsc::{Receiver, Sender, channel};

use keyloom_shard::{DbIndex, KeyHash, ShardId};

use super::Damage;

/// The buffer through which a builder reads a long item.
pub const STREAM_BYTES: usize = if cfg!(test) { 0 } else { 64 << 10 };
const MAX_BUNDLE_BYTES: usize = 64 << 10;
/// A bundle has a place for each so many of its bytes.
const USUAL_ITEM_BYTES: usize = 32;
/// What the bundles that are being filled may hold together.
const MAX_FILLING_BYTES: usize = 1 << 20;
/// What the work that has been sent may take together. Work that needs more runs alone.
const MAX_SENT_BYTES: u64 = 3 << 20;

/// An item's database, and its offset in the file.
pub type Position = (DbIndex, u64);

pub enum Items {
    Short(Bundle),
    /// One item, which is left in the file.
    Long {
        place: Position,
        len: u64,
    },
}

#[derive(Default)]
pub struct Bundle {
    pub items: Vec<u8>,
    pub places: Vec<Position>,
    pub keys: Vec<(DbIndex, KeyHash)>,
    /// The most that reading any one of them takes besides its value.
    scratch_bytes: u64,
}

impl Bundle {
    /// A bundle never grows, so the allocator can reuse the same few blocks for all of them.
    fn with_room(bytes: usize) -> Self {
        let count = bytes.min(MAX_BUNDLE_BYTES) / USUAL_ITEM_BYTES;
        Self {
            items: Vec::with_capacity(bytes),
            places: Vec::with_capacity(count),
            keys: Vec::with_capacity(count),
            scratch_bytes: 0,
        }
    }

    #[inline]
    fn has_room(&self, item: &[u8]) -> bool {
        self.items.len() + item.len() <= self.items.capacity()
            && self.places.len() < self.places.capacity()
    }
}

/// Work that goes back to its sender on drop, done or not. A builder that freed a bundle itself would
/// take over the allocator's page that it lies in, and each shard would come to hold one.
pub struct Parcel {
    pub work: Items,
    bytes: u64,
    sender: Sender<(Items, u64)>,
}

impl Drop for Parcel {
    fn drop(&mut self) {
        let work = std::mem::replace(&mut self.work, Items::Short(Bundle::default()));
        // The sender may have reached the end of the file.
        _ = self.sender.send((work, self.bytes));
    }
}

pub struct Queues {
    queues: Vec<Sender<Parcel>>,
    bundles: Vec<Bundle>,
    bundle_bytes: usize,
    sent_bytes: u64,
    way_back: Sender<(Items, u64)>,
    returned: Receiver<(Items, u64)>,
}

impl Queues {
    pub fn new(queues: Vec<Sender<Parcel>>) -> Self {
        let (way_back, returned) = channel();
        Self {
            bundles: queues.iter().map(|_| Bundle::default()).collect(),
            bundle_bytes: MAX_BUNDLE_BYTES.min(MAX_FILLING_BYTES / queues.len()),
            queues,
            sent_bytes: 0,
            way_back,
            returned,
        }
    }

    #[inline]
    pub fn send_short(
        &mut self,
        (shard, hash): (ShardId, KeyHash),
        place: Position,
        item: &[u8],
        scratch_bytes: u64,
    ) -> Result<(), Damage> {
        let index = shard.index();
        if !self.bundles[index].has_room(item) {
            self.flush(index)?;
            self.bundles[index] = Bundle::with_room(self.bundle_bytes.max(item.len()));
        }
        let bundle = &mut self.bundles[index];
        bundle.items.extend_from_slice(item);
        bundle.places.push(place);
        bundle.keys.push((place.0, hash));
        bundle.scratch_bytes = bundle.scratch_bytes.max(scratch_bytes);
        // An item too long for a usual bundle does not wait, or every shard could have one waiting.
        if item.len() > self.bundle_bytes {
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
        self.send(shard.index(), Items::Long { place, len }, bytes)
    }

    pub fn finish(mut self) -> Result<(), Damage> {
        (0..self.queues.len()).try_for_each(|index| self.flush(index))
    }

    fn flush(&mut self, index: usize) -> Result<(), Damage> {
        let bundle = std::mem::take(&mut self.bundles[index]);
        if bundle.places.is_empty() {
            return Ok(());
        }
        let each_bytes = size_of::<Position>() + size_of::<(DbIndex, KeyHash)>();
        let own_bytes = bundle.items.capacity() + bundle.places.capacity() * each_bytes;
        let bytes = bundle.scratch_bytes.saturating_add(own_bytes as u64);
        self.send(index, Items::Short(bundle), bytes)
    }

    fn send(&mut self, index: usize, work: Items, bytes: u64) -> Result<(), Damage> {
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
        let sent = self.queues[index].send(Parcel {
            work,
            bytes,
            sender,
        });
        // A builder that has gone reports its own fault, in place of this one.
        sent.map_err(|_| Damage::new(0, "a shard stopped loading"))
    }
}
