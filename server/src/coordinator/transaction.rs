//! A connection's open transaction, and the keys that it watches.

use std::sync::Arc;

use hashbrown::HashSet;
use keyloom_protocol::Words;
use keyloom_shard::{DbKey, Flags, Watch};

use super::connection::Connection;
use crate::catalog::Row;
use crate::order::Commands;

/// The commands between MULTI and EXEC.
#[derive(Default)]
pub struct Transaction {
    pub commands: Commands,
    /// One of them was refused.
    pub doomed: bool,
}

impl Transaction {
    pub fn queue(&mut self, row: &'static Row, words: Words) {
        if !self.doomed {
            self.commands.push(row, words);
        }
    }

    /// The bytes that it holds, if any of its commands may need more memory.
    pub fn growth(&self) -> Option<usize> {
        self.commands
            .flags
            .contains(Flags::GROWS)
            .then(|| self.bytes())
    }

    pub fn commands(&self) -> &Commands {
        &self.commands
    }

    pub fn doom(&mut self) {
        *self = Self {
            doomed: true,
            ..Self::default()
        };
    }

    pub fn bytes(&self) -> usize {
        self.commands.held_bytes()
    }
}

#[derive(Default)]
pub struct Watched {
    pub watch: Arc<Watch>,
    pub keys: HashSet<DbKey>,
    bytes: usize,
}

impl Watched {
    pub fn add(&mut self, key: &DbKey) {
        if self.keys.insert(key.clone()) {
            self.bytes += key.bytes.len() + size_of::<DbKey>();
        }
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn is_tripped(&self) -> bool {
        self.watch.is_tripped()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Connection {
    pub(super) fn unwatch(&mut self) {
        if let Some(watched) = self.watched.take() {
            watched.watch.trip();
            self.finished_observing.extend(watched.keys);
        }
    }

    pub(super) fn discard(&mut self) {
        self.transaction = None;
        self.unwatch();
    }
}
