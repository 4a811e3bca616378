//! What saving and loading put in the order, and what the shards send back.

use crossbeam_channel::Sender;
use crossbeam_utils::sync::WaitGroup;
use keyloom_shard::rdb::{Dialect, Output, Version};
use keyloom_shard::{Piece, View};

use crate::base::{Account, Charge, Ledger};

/// Work on a whole shard that takes its place in the order without a client.
pub enum SnapshotStep {
    BeginSave(Feed, Dialect, Sender<Opening>),
    /// The group is kept until it is done.
    Run(ShardWork, WaitGroup),
}

/// It gets a view of the one shard, with no key on loan.
pub type ShardWork = Box<dyn FnOnce(&mut View) + Send>;

/// What a shard reports as its snapshot begins.
#[derive(Default)]
pub struct Opening {
    /// From the first shard only. Whatever changes them holds every shard, so none is half done.
    pub libraries: Vec<Box<[u8]>>,
    pub has_field_deadlines: bool,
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
