//! What has yet to reach the append-only file, and how much of the stream is on the disk.

use super::TickNumber;
use super::log::Log;
use crate::base::Ledger;

pub struct Unwritten {
    /// The writer reads it, and then has it forget what is in the file.
    pub log: Log,
    /// Every tick before this one is on the disk.
    durable: TickNumber,
    /// Where they end in the log. `None` until the file holds a base that they follow.
    synced_offset: Option<u64>,
}

impl Unwritten {
    pub fn new(ledger: &'static Ledger) -> Self {
        Self {
            log: Log::new(0, ledger),
            durable: 0,
            synced_offset: None,
        }
    }

    /// The disk has the log up to `offset`, which was its end when the ticks before `filed` were in.
    pub fn note_synced(&mut self, offset: u64, filed: TickNumber) {
        (self.synced_offset, self.durable) = (Some(offset), filed);
    }

    /// Whether the ticks before `end` are on the disk.
    pub fn has_synced(&self, end: TickNumber) -> bool {
        self.synced_offset.is_some() && self.durable >= end
    }

    /// Whether `appendfsync always` lets the replies of the ticks before `end` go. As in Redis, it
    /// promises nothing until the file has its first base.
    pub fn is_released(&self, end: TickNumber) -> bool {
        self.synced_offset.is_none() || self.durable >= end
    }

    /// Ticks that have added nothing need no disk. Returns whether those before `filed` are such.
    pub fn skip_to(&mut self, filed: TickNumber) -> bool {
        let is_synced = self.synced_offset == Some(self.log.end());
        if is_synced {
            self.durable = filed;
        }
        is_synced
    }
}
