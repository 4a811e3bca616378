//! The connections that have sent MONITOR, and the lines that they get.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use keyloom_protocol::Words;
use keyloom_shard::{DbIndex, Flags};
use parking_lot::RwLock;

use crate::base::Clock;
use crate::catalog::{Row, redaction};
use crate::config::Settings;
use crate::state::Client;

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

    /// A command as a monitor sees it; empty if it is not to be seen.
    pub fn line(
        &self,
        clock: &Clock,
        db: DbIndex,
        source: &str,
        row: &Row,
        words: Words,
    ) -> Vec<u8> {
        if !self.any() || row.is(Flags::ADMIN) {
            return Vec::new();
        }
        let now = clock.now_micros();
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

    pub fn feed(&self, lines: &[u8], settings: &Settings) {
        if !lines.is_empty() {
            for client in self.clients.read().iter() {
                client.push(lines, None, settings);
            }
        }
    }
}
