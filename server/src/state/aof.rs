//! How the append-only file and its rewrites stand.

use keyloom_shard::UnixMillis;
use parking_lot::Mutex;

use crate::base::Bell;

#[derive(Default)]
pub struct Aof {
    pub status: Mutex<AofStatus>,
    /// For the threads that rewrite and close the files, write them, and sync them.
    pub keeper: Bell,
    pub writer: Bell,
    pub syncer: Bell,
}

#[derive(Default, Clone, Copy, PartialEq, Eq)]
pub enum Rewrite {
    #[default]
    Idle,
    /// It starts once no other snapshot is being made.
    Scheduled,
    RunningSince(UnixMillis),
}

#[derive(Default, Clone)]
pub struct AofStatus {
    pub rewrite: Rewrite,
    /// Those that have succeeded, and those that have failed since.
    pub rewrites: u64,
    pub failures: u32,
    /// The start and the end of the last one, whatever came of it.
    pub last_attempt: Option<(UnixMillis, UnixMillis)>,
    pub last_error: Option<String>,
    /// The size of all the files, and what it was after the last rewrite.
    pub bytes: u64,
    pub rewritten_bytes: u64,
    pub syncs: u64,
    /// Those that took over two seconds.
    pub slow_syncs: u64,
    pub is_syncing: bool,
}

impl AofStatus {
    pub fn running_since(&self) -> Option<UnixMillis> {
        match self.rewrite {
            Rewrite::RunningSince(start) => Some(start),
            _ => None,
        }
    }
}
