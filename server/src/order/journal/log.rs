//! A stretch of the stream: bytes that are added at one end, and dropped from the other.

use std::collections::VecDeque;

use keyloom_protocol::write_request;
use keyloom_shard::{Audience, DbIndex, Record, Records};

use crate::base::{Account, Charge, Ledger};

const BLOCK_BYTES: usize = 16 << 10;

pub struct Log {
    /// All but the last are full.
    blocks: VecDeque<Vec<u8>>,
    /// How many bytes of the stream come before its first, and up to its last.
    start: u64,
    end: u64,
    /// The database that a reader has selected at the end. `None` has the next record select one.
    pub db: Option<DbIndex>,
    charge: Charge,
}

impl Log {
    pub fn new(offset: u64, ledger: &'static Ledger) -> Self {
        Self {
            blocks: VecDeque::new(),
            start: offset,
            end: offset,
            db: None,
            charge: ledger.charge(Account::Stream),
        }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn len(&self) -> usize {
        (self.end - self.start) as usize
    }

    /// Adds those of a tick's sorted records that are for `audience`.
    pub fn append(&mut self, records: &Records, audience: Audience) {
        let is_wanted = |record: &&Record| record.audience.contains(audience);
        let together = |a: &Record, b: &Record| a.position.shares_transaction(b.position);
        for unit in records.list.chunk_by(together) {
            let unit = unit.iter().filter(is_wanted);
            let is_transaction = unit.clone().nth(1).is_some();
            if is_transaction {
                self.put(b"*1\r\n$5\r\nMULTI\r\n");
            }
            for record in unit {
                if self.db != Some(record.db) {
                    self.select(record.db);
                }
                self.put(&records.bytes[record.request.clone()]);
            }
            if is_transaction {
                self.put(b"*1\r\n$4\r\nEXEC\r\n");
            }
        }
    }

    #[cold]
    fn select(&mut self, db: DbIndex) {
        let mut request = Vec::new();
        write_request(&mut request, &["SELECT", &db.0.to_string()]);
        self.put(&request);
        self.db = Some(db);
    }

    #[inline]
    pub fn put(&mut self, bytes: &[u8]) {
        self.end += bytes.len() as u64;
        match self.blocks.back_mut() {
            Some(last) if last.len() + bytes.len() <= BLOCK_BYTES => last.extend_from_slice(bytes),
            _ => self.spill(bytes),
        }
    }

    #[cold]
    fn spill(&mut self, mut bytes: &[u8]) {
        if let Some(last) = self.blocks.back_mut() {
            let (fitting, rest) = bytes.split_at(BLOCK_BYTES - last.len());
            last.extend_from_slice(fitting);
            bytes = rest;
        }
        for part in bytes.chunks(BLOCK_BYTES) {
            let block = self.blocks.push_back_mut(Vec::with_capacity(BLOCK_BYTES));
            block.extend_from_slice(part);
        }
        self.charge.set(self.blocks.len() * BLOCK_BYTES);
    }

    /// Appends up to `max_bytes` from `offset` on, which it must still hold. Returns where they end.
    pub fn read(&self, offset: u64, max_bytes: usize, out: &mut Vec<u8>) -> u64 {
        let mut at = (offset - self.start) as usize;
        let end = self.len().min(at.saturating_add(max_bytes));
        out.reserve(end - at);
        while at < end {
            let rest = &self.blocks[at / BLOCK_BYTES][at % BLOCK_BYTES..];
            let part = &rest[..rest.len().min(end - at)];
            out.extend_from_slice(part);
            at += part.len();
        }
        self.start + end as u64
    }

    /// Drops the whole blocks before `offset`.
    #[inline]
    pub fn forget_before(&mut self, offset: u64) {
        let count = offset.min(self.end).saturating_sub(self.start) as usize / BLOCK_BYTES;
        if count > 0 {
            self.blocks.drain(..count);
            self.start += (count * BLOCK_BYTES) as u64;
            self.charge.set(self.blocks.len() * BLOCK_BYTES);
        }
    }
}
