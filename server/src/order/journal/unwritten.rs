//! What has yet to reach the append-only file, and how much of the stream is on the disk.

use keyloom_shard::{Audience, Records};

use super::TickNumber;
use super::log::Log;
use crate::base::Ledger;

/// How the files stand to the data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FileStage {
    /// The data has a past that the files lack, so they take no more changes.
    NeedsBase,
    /// Changes go to an increment that counts once its base is complete.
    AwaitsBase,
    /// The files and the log together hold the data.
    Whole,
    /// Switched off. What came before that is still written.
    Closing,
}

/// A point between two ticks: its offset in the log, and the first tick after it.
#[derive(Clone, Copy, Default)]
pub struct LogPoint {
    pub offset: u64,
    pub filed: TickNumber,
}

pub struct Unwritten {
    log: Log,
    stage: FileStage,
    /// While it is closing: the first tick that it does not take.
    closes_at: TickNumber,
    written: LogPoint,
    synced: LogPoint,
    /// Where a new increment starts. Nothing after it is written until that is open.
    pub cut: Option<LogPoint>,
    /// How many changes have come, and how many there must be before the writer is woken.
    pub changes: u64,
    pub awaited_changes: u64,
    /// It stands until a write succeeds.
    pub write_error: Option<String>,
    /// It stands until there is a new base.
    sync_error: Option<String>,
}

impl Unwritten {
    pub fn new(ledger: &'static Ledger) -> Self {
        Self {
            log: Log::new(0, ledger),
            stage: FileStage::NeedsBase,
            closes_at: 0,
            written: LogPoint::default(),
            synced: LogPoint::default(),
            cut: None,
            changes: 0,
            awaited_changes: 0,
            write_error: None,
            sync_error: None,
        }
    }

    /// For files that hold the data as it is now.
    pub fn after_files(ledger: &'static Ledger) -> Self {
        Self {
            stage: FileStage::Whole,
            ..Self::new(ledger)
        }
    }

    pub fn stage(&self) -> FileStage {
        self.stage
    }

    pub fn lacks_base(&self) -> bool {
        matches!(self.stage, FileStage::NeedsBase | FileStage::AwaitsBase)
    }

    fn takes_changes(&self) -> bool {
        matches!(self.stage, FileStage::AwaitsBase | FileStage::Whole)
    }

    pub(super) fn append(&mut self, tick: TickNumber, records: &Records) {
        if self.takes_changes() || tick < self.closes_at {
            self.log.append(records, Audience::FILE);
            self.changes += records.list.len() as u64;
        }
    }

    /// The files take nothing from here on, until they have a new base.
    pub fn break_off(&mut self) {
        self.closes_at = 0;
        if self.takes_changes() {
            self.stage = FileStage::NeedsBase;
        }
    }

    /// The same, since what they took last may never reach the disk.
    pub fn note_failed_sync(&mut self, error: String) {
        self.break_off();
        self.sync_error = Some(error);
    }

    pub fn switch_on(&mut self) {
        if self.stage == FileStage::Closing {
            (self.stage, self.closes_at, self.sync_error) = (FileStage::NeedsBase, 0, None);
        }
    }

    /// The ticks before `next` may have been acknowledged, though they have yet to be filed.
    pub fn switch_off(&mut self, next: TickNumber) {
        if self.takes_changes() {
            self.closes_at = next;
        }
        self.stage = FileStage::Closing;
    }

    pub fn closes_at(&self) -> TickNumber {
        self.closes_at
    }

    /// Due at a new base's point in the stream. `None` if no increment is to follow it.
    pub fn begin_increment(&mut self, filed: TickNumber) -> Option<FileStage> {
        match self.stage {
            FileStage::Closing => return None,
            FileStage::NeedsBase => self.stage = FileStage::AwaitsBase,
            _ => {}
        }
        let offset = self.log.end();
        (self.cut, self.log.db) = (Some(LogPoint { offset, filed }), None);
        Some(self.stage)
    }

    /// The base that was awaited is on the disk, and in the manifest.
    pub fn note_base(&mut self) {
        if self.stage == FileStage::AwaitsBase {
            (self.stage, self.sync_error) = (FileStage::Whole, None);
        }
    }

    /// Why writes are refused.
    pub fn error(&self) -> Option<&String> {
        let error = self.sync_error.as_ref().or(self.write_error.as_ref());
        error.filter(|_| self.stage != FileStage::Closing)
    }

    pub fn waiting_bytes(&self) -> usize {
        (self.log.end() - self.written.offset) as usize
    }

    /// How far the open increment may be written, when the ticks before `filed` are in.
    pub fn writable_end(&self, filed: TickNumber) -> LogPoint {
        let offset = self.log.end();
        self.cut.unwrap_or(LogPoint { offset, filed })
    }

    pub fn is_worth_writing(&self) -> bool {
        self.changes >= self.awaited_changes && self.writable_end(0).offset > self.written.offset
    }

    pub fn written(&self) -> LogPoint {
        self.written
    }

    /// As [`Log::read`].
    pub fn read(&self, offset: u64, max_bytes: usize, out: &mut Vec<u8>) -> u64 {
        self.log.read(offset, max_bytes, out)
    }

    pub fn note_written(&mut self, end: LogPoint) {
        (self.written, self.write_error) = (end, None);
        self.log.forget_before(end.offset);
    }

    pub fn needs_sync(&self) -> bool {
        self.stage == FileStage::Whole && self.synced.offset < self.written.offset
    }

    /// Two threads sync, and the one that started first may be the last to report.
    pub fn note_synced(&mut self, end: LogPoint) {
        if self.stage == FileStage::Whole {
            self.synced.offset = self.synced.offset.max(end.offset);
            self.synced.filed = self.synced.filed.max(end.filed);
        }
    }

    /// Whether `everysec` and `no` let the replies of the ticks before `end` go, once those are
    /// filed. As in Redis, a write that fails holds none back.
    pub fn has_written(&self, end: TickNumber) -> bool {
        let is_promised = self.stage == FileStage::Whole && self.error().is_none();
        !is_promised || self.written.filed >= end || self.waiting_bytes() == 0
    }

    /// Whether the ticks before `end` are on the disk.
    pub fn has_synced(&self, end: TickNumber) -> bool {
        self.stage == FileStage::Whole && self.synced.filed >= end
    }

    /// Whether `appendfsync always` lets the replies of the ticks before `end` go. As in Redis, it
    /// promises nothing until the file has its first base.
    pub fn is_released(&self, end: TickNumber) -> bool {
        let is_promised = self.stage == FileStage::Whole || self.error().is_some();
        !is_promised || self.synced.filed >= end
    }

    /// Ticks that have added nothing need no disk. Returns whether those before `filed` are such.
    pub fn skip_to(&mut self, filed: TickNumber) -> bool {
        let is_synced = self.stage == FileStage::Whole && self.synced.offset == self.log.end();
        if is_synced {
            self.synced.filed = filed;
        }
        is_synced
    }
}
