//! What saving and loading put in the order, and what the shards send back.

use crossbeam_channel::Sender;
use keyloom_shard::rdb::{Dialect, Output, Version};
use keyloom_shard::{Keyspace, Piece};

use crate::base::{Account, Charge, Ledger};

pub type LibrarySources = Vec<Box<[u8]>>;

/// Work on a whole shard that takes its place in the order without a client.
pub enum SnapshotStep {
    /// One shard also reports the function libraries. A transaction that changes them holds every
    /// shard, so none is then half done.
    BeginSave(Feed, Dialect, Option<Sender<LibrarySources>>),
    Adopt(Box<Keyspace>),
}

pub type Feed = Sender<SavedPiece>;

/// A piece, which stands in the ledger until it is written.
pub struct SavedPiece {
    piece: Piece,
    _charge: Charge,
}

impl SavedPiece {
    pub fn new(piece: Piece, ledger: &'static Ledger) -> Self {
        let _charge = ledger.charge(Account::Snapshot).of(piece.held_bytes());
        Self { piece, _charge }
    }

    /// Returns the oldest version that holds what was written.
    pub fn write(self, out: &mut impl Output) -> Version {
        self.piece.write(out)
    }
}
