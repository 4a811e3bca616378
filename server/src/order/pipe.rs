//! The way in for changes that are replayed: a connection whose other end is a thread of this
//! server. That thread hands over whole transactions, and waits until all have been answered.

use std::sync::{Arc, OnceLock};

use keyloom_protocol::Token;
use keyloom_shard::DbIndex;
use parking_lot::{Condvar, Mutex};

use crate::state::Client;

pub struct Pipe {
    /// Of the source, and of this server.
    pub names: (String, String),
    /// What is selected at the start.
    pub db: DbIndex,
    /// Set by the core that serves it.
    pub client: OnceLock<Arc<Client>>,
    exchange: Mutex<Exchange>,
    answered: Condvar,
}

#[derive(Default)]
struct Exchange {
    requests: Vec<u8>,
    /// The start of a reply's element that has come in part.
    partial: Vec<u8>,
    /// Replies, and elements of those begun, that have yet to come.
    awaited: usize,
    first_error: Option<String>,
    is_closed: bool,
}

impl Pipe {
    pub fn new(names: (String, String), db: DbIndex) -> Self {
        Self {
            names,
            db,
            client: OnceLock::new(),
            exchange: Mutex::default(),
            answered: Condvar::new(),
        }
    }

    /// Has `count` requests run. Call [`Self::wait`] before the next are handed over.
    pub fn submit(&self, requests: &[u8], count: usize) {
        let mut exchange = self.exchange.lock();
        (exchange.requests, exchange.awaited) = (requests.to_vec(), count);
        drop(exchange);
        self.client.wait().nudge();
    }

    /// An error is the first that any of the requests got. The others have run all the same.
    pub fn wait(&self) -> Result<(), String> {
        let mut exchange = self.exchange.lock();
        (self.answered).wait_while(&mut exchange, |it| it.awaited > 0 && !it.is_closed);
        match exchange.first_error.take() {
            None if exchange.awaited > 0 => Err("the server had no memory for it".into()),
            error => error.map_or(Ok(()), Err),
        }
    }

    #[cfg(test)]
    pub fn would_wait(&self) -> bool {
        let exchange = self.exchange.lock();
        exchange.awaited > 0 && !exchange.is_closed
    }

    /// For either end.
    pub fn close(&self) {
        self.exchange.lock().is_closed = true;
        self.answered.notify_one();
    }

    /// For the core. Returns false once it is closed.
    pub fn take_requests(&self, buffer: &mut Vec<u8>) -> bool {
        let exchange = &mut *self.exchange.lock();
        buffer.extend_from_slice(&std::mem::take(&mut exchange.requests));
        !exchange.is_closed
    }

    /// For the core, which writes RESP2.
    pub fn add_replies(&self, bytes: &[u8]) {
        let exchange = &mut *self.exchange.lock();
        let mut joined = std::mem::take(&mut exchange.partial);
        let mut rest = bytes;
        if !joined.is_empty() {
            joined.extend_from_slice(bytes);
            rest = &joined;
        }
        loop {
            if let Some(after) = rest.strip_prefix(b"+OK\r\n") {
                (rest, exchange.awaited) = (after, exchange.awaited - 1);
                continue;
            }
            let Ok(Some((token, len))) = Token::parse(rest) else {
                break;
            };
            match token {
                Token::Array(len) => exchange.awaited += len,
                Token::Error(text) if exchange.first_error.is_none() => {
                    exchange.first_error = Some(text.escape_ascii().to_string());
                }
                _ => {}
            }
            (rest, exchange.awaited) = (&rest[len..], exchange.awaited - 1);
        }
        exchange.partial = rest.to_vec();
        if exchange.awaited == 0 {
            self.answered.notify_one();
        }
    }
}
