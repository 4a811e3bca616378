//! The connections that have sent MONITOR, and the lines that they get.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use keyloom_protocol::Words;
use keyloom_shard::{DbIndex, Flags};
use parking_lot::RwLock;

use super::redaction;
use crate::client::Client;
use crate::command_table::Row;
use crate::shared::Shared;

#[derive(Default)]
pub struct Monitors {
    any: AtomicBool,
    clients: RwLock<Vec<Arc<Client>>>,
}

impl Monitors {
    #[inline]
    pub fn any(&self) -> bool {
        self.any.load(Ordering::Acquire)
    }

    pub fn add(&self, client: Arc<Client>) {
        let mut clients = self.clients.write();
        clients.push(client);
        self.any.store(true, Ordering::Release);
    }

    pub fn remove(&self, client: &Client) {
        let mut clients = self.clients.write();
        clients.retain(|other| other.id != client.id);
        self.any.store(!clients.is_empty(), Ordering::Release);
    }
}

/// A command as a monitor sees it; empty if it is not to be seen.
pub fn line(shared: &Shared, db: DbIndex, source: &str, row: &Row, words: Words) -> Vec<u8> {
    if !shared.monitors.any() || row.is(Flags::ADMIN) {
        return Vec::new();
    }
    let now = shared.clock.now_micros();
    let (seconds, micros) = (now / 1_000_000, now % 1_000_000);
    let mut line = format!("+{seconds}.{micros:06} [{} {source}]", db.0).into_bytes();
    for word in redaction::shown(row, words) {
        line.extend(b" \"");
        for &byte in word {
            match byte {
                b'\'' => line.push(byte),
                7 => line.extend(b"\\a"),
                8 => line.extend(b"\\b"),
                _ => line.extend(byte.escape_ascii()),
            }
        }
        line.push(b'"');
    }
    line.extend(b"\r\n");
    line
}

pub fn feed(shared: &Shared, lines: &[u8]) {
    if !lines.is_empty() {
        let settings = shared.settings.current();
        for client in shared.monitors.clients.read().iter() {
            client.push(lines, None, shared, &settings);
        }
    }
}
