//! Blocking commands. A handler that finds nothing writes the reply that it would give inside
//! MULTI, and calls [`View::block`]. Where blocking is allowed, the server discards that reply and
//! queues a [`Waiter`] on each key. After any command or transaction that changes such a key, the
//! waiters' handlers are run again, oldest first, in the same view, until the key is gone. One that
//! blocks again keeps its place, and the next is tried.
//!
//! So that view must hold all of a waiter's keys. The server sees to it by widening every write to
//! one of them into a claim on them all.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use keyloom_protocol::{Reply, Request, Version};

use super::{DbKey, View};
use crate::UnixMillis;
use crate::value::{Kind, Typed};

/// What a handler would wait for.
#[derive(Debug)]
pub struct Block {
    pub keys: Vec<DbKey>,
    kind: Kind,
    /// `None` is for ever.
    pub deadline: Option<UnixMillis>,
    /// What to run on waking, if not the original request.
    pub(crate) rewritten: Option<Request>,
    /// Losing a key, to deletion or to another type, ends the wait too.
    pub needs_keys: bool,
}

impl Block {
    /// Whether it takes nothing from its key: a stream's reader that is in no group.
    pub fn only_reads(&self) -> bool {
        self.kind == Kind::Stream && !self.needs_keys
    }
}

#[derive(Debug)]
pub struct Waiter {
    pub block: Block,
    /// The server's numbers for the connection that waits, and for its command.
    pub address: u64,
    pub command: usize,
    request: Request,
    pub version: Version,
    /// Held while the command runs again, so that a timeout falls wholly before or after that.
    finished: Mutex<bool>,
}

impl Waiter {
    /// The request that waits.
    pub fn words(&self) -> keyloom_protocol::Words<'_> {
        self.request.words()
    }

    /// Ends the wait. Returns false if it had ended already, and an [`Outcome`] is on its way.
    pub fn cancel(&self) -> bool {
        !std::mem::replace(&mut self.finished(), true)
    }

    pub fn is_finished(&self) -> bool {
        *self.finished()
    }

    fn finished(&self) -> MutexGuard<'_, bool> {
        self.finished.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Debug)]
pub enum Outcome {
    Served(Vec<u8>),
    /// A key was lost, perhaps to expiry, where its fellows are not at hand: send the request anew.
    Retry(Request),
}

type Rerun<'a> = dyn FnMut(&mut View, &Waiter, &mut Reply) + 'a;

impl View<'_> {
    /// Asks to be run again when one of `keys` holds a `T`.
    pub fn block<'k, T: Typed>(
        &mut self,
        keys: impl IntoIterator<Item = &'k [u8]>,
        deadline: Option<UnixMillis>,
    ) -> &mut Block {
        let keys = keys
            .into_iter()
            .map(|key| DbKey::new(self.router(), self.db, key))
            .collect();
        self.block.insert(Box::new(Block {
            keys,
            kind: T::KIND,
            deadline,
            rewritten: None,
            needs_keys: false,
        }))
    }

    /// What the last handler would wait for, if anything.
    #[inline]
    /// Whether the last command has asked to wait.
    pub fn would_block(&self) -> bool {
        self.block.is_some()
    }

    pub fn take_block(&mut self) -> Option<Box<Block>> {
        self.block.take()
    }

    pub fn add_waiter(
        &mut self,
        mut block: Block,
        command: usize,
        request: Request,
        version: Version,
        address: u64,
    ) -> Arc<Waiter> {
        let request = block.rewritten.take().unwrap_or(request);
        let waiter = Arc::new(Waiter {
            block,
            address,
            command,
            request,
            version,
            finished: Mutex::new(false),
        });
        for key in &waiter.block.keys {
            let (shard, key) = self.locate(&key.bytes);
            let waiters = &mut self.shards[shard]
                .observers
                .get_or_add(self.db, key)
                .waiters;
            if !waiters
                .back()
                .is_some_and(|last| Arc::ptr_eq(last, &waiter))
            {
                waiters.push_back(waiter.clone());
            }
        }
        waiter
    }

    /// Call after each command or transaction. `run` runs a waiter's command again.
    #[inline]
    pub fn serve_waiters(&mut self, mut run: impl FnMut(&mut View, &Waiter, &mut Reply)) {
        if !self.effects.ready.is_empty() {
            self.serve_ready_keys(Some(&mut run));
        }
    }

    /// Call after keys have only been removed, which can end a wait but serves none.
    pub(super) fn release_waiters(&mut self) {
        self.serve_ready_keys(None);
    }

    #[inline(never)]
    fn serve_ready_keys(&mut self, mut run: Option<&mut Rerun>) {
        let db = self.db;
        while let Some(key) = self.effects.ready.pop_front() {
            self.db = key.db;
            let mut place = 0;
            while let Some(waiter) = self.next_waiter(&key, &mut place) {
                if let Some(outcome) = self.offer(&waiter, &key, run.as_deref_mut()) {
                    self.effects.outcomes.push((waiter, outcome));
                }
            }
        }
        self.db = db;
    }

    /// Once the key is gone, only the waiters that need their keys have anything to learn.
    fn next_waiter(&mut self, key: &DbKey, place: &mut usize) -> Option<Arc<Waiter>> {
        let exists = self.peek(&key.bytes).is_some();
        let (shard, _) = self.locate(&key.bytes);
        let waiters = &mut self.shards[shard].observers.get(key.db, key.key())?.waiters;
        while *place == 0 && waiters.len() > 1 && waiters[0].is_finished() {
            waiters.pop_front();
        }
        let mut rest = waiters.iter().enumerate().skip(*place);
        let (found, waiter) = rest.find(|(_, waiter)| exists || waiter.block.needs_keys)?;
        *place = found + 1;
        Some(waiter.clone())
    }

    fn offer(&mut self, waiter: &Waiter, key: &DbKey, run: Option<&mut Rerun>) -> Option<Outcome> {
        let usable = self
            .peek(&key.bytes)
            .is_some_and(|entry| entry.kind() == waiter.block.kind);
        if !usable {
            let lost = waiter.block.needs_keys && waiter.cancel();
            return lost.then(|| Outcome::Retry(waiter.request.clone()));
        }
        let mut finished = waiter.finished();
        if *finished {
            return None;
        }
        let mut out = Vec::new();
        run?(self, waiter, &mut Reply::new(&mut out, waiter.version));
        *finished = self.block.take().is_none();
        finished.then_some(Outcome::Served(out))
    }
}
