//! Applying the primary's stream, whole transactions at a time, and telling it how far that is.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::wire::Wire;
use super::{Link, Outcome, POLL};
use crate::base::Pressure;
use crate::features::replay::{Framer, Replayer};
use crate::order::TickNumber;
use crate::state::replication::LinkStage;

const ACK_PERIOD: Duration = Duration::from_secs(1);
/// Takes the place of `POLL` while a pause lasts, or the primary may be waiting for this disk.
const EAGER_POLL: Duration = Duration::from_millis(2);
/// For how long it waits for clients to be closed, or values to be freed.
const MEMORY_PATIENCE: Duration = Duration::from_secs(3);
const MAX_UNSYNCED_OFFSETS: usize = 1024;

/// Ends only in an error. It sets `needs_snapshot` if the same stream would fail again.
pub fn follow(wire: &mut Wire, link: &Link, needs_snapshot: &mut bool) -> Outcome<Infallible> {
    let (state, order) = (&*link.state, &*link.order);
    let point = order
        .journal
        .logs()
        .backlog
        .point()
        .ok_or("the primary has changed")?;
    let replayer = Replayer::open(wire.names(), point.db, &state.clients, order);
    let mut framer = Framer::new(state.settings.current().databases);
    let mut acks = Acks::new(point.offset);
    acks.send(wire, link)?;
    link.enter(LinkStage::Up);
    loop {
        if replayer.client().is_killed() {
            return Err("its connection was killed".into());
        }
        let read = wire.poll(|stream| framer.fill(stream));
        let len = read.map_err(|error| error.to_string())?.unwrap_or(0);
        state
            .replication
            .counts
            .bytes_in
            .fetch_add(len as u64, Relaxed);
        let framed = framer.frame(&state.commands);
        let whole = framer.whole();
        if whole.bytes > 0 {
            while state.clients.pause.at(state.clock.now()).is_some()
                || state.lifecycle.is_stopping()
            {
                link.check()?;
                acks.send_if_due(wire, link)?;
                std::thread::sleep(EAGER_POLL);
                wire.forgive_silence();
            }
            let full_since = Instant::now();
            while state.memory.ledger.pressure() == Pressure::Top {
                if full_since.elapsed() > MEMORY_PATIENCE {
                    return Err("its data does not fit under this server's memory-limit".into());
                }
                acks.send_if_due(wire, link)?;
                std::thread::sleep(EAGER_POLL);
            }
            let _still = link.hold_still()?;
            if let Err(error) = replayer.apply(&framer) {
                // The data is now in no state that the stream ever had.
                order.change_logs(|logs| logs.backlog.close());
                *needs_snapshot = true;
                return Err(format!("a command in its stream has failed here: {error}"));
            }
            order
                .journal
                .logs()
                .backlog
                .put(framer.whole_bytes(), whole.selected);
            acks.applied += whole.bytes as u64;
            framer.consume();
        }
        if let Err(flaw) = framed {
            *needs_snapshot = true;
            return Err(format!("at offset {} of its stream, {flaw}", acks.applied));
        }
        if whole.asks_for_offset {
            acks.asked_at = acks.applied;
            acks.send(wire, link)?;
        } else {
            acks.send_if_due(wire, link)?;
        }
    }
}

struct Acks {
    applied: u64,
    /// While there is an append-only file: the offset that is on the disk, and later ones, each with
    /// the tick before which it was applied.
    synced: Option<u64>,
    unsynced: VecDeque<(TickNumber, u64)>,
    /// The offset at which the primary last asked.
    asked_at: u64,
    is_eager: bool,
    sent_at: Instant,
}

impl Acks {
    fn new(applied: u64) -> Self {
        Self {
            applied,
            synced: None,
            unsynced: VecDeque::new(),
            asked_at: 0,
            is_eager: false,
            sent_at: Instant::now(),
        }
    }

    fn send_if_due(&mut self, wire: &mut Wire, link: &Link) -> Outcome {
        let before = self.synced;
        self.look_at_disk(link);
        match self.sent_at.elapsed() >= ACK_PERIOD || (self.is_eager && self.synced != before) {
            true => self.send(wire, link),
            false => Ok(()),
        }
    }

    fn send(&mut self, wire: &mut Wire, link: &Link) -> Outcome {
        self.look_at_disk(link);
        let is_eager = !self.unsynced.is_empty() && self.synced < Some(self.asked_at);
        if std::mem::replace(&mut self.is_eager, is_eager) != is_eager {
            wire.set_patience(if is_eager { EAGER_POLL } else { POLL })?;
        }
        self.sent_at = Instant::now();
        let (applied, synced) = (
            self.applied.to_string(),
            self.synced.unwrap_or(0).to_string(),
        );
        let words = ["REPLCONF", "ACK", &applied, "FACK", &synced];
        wire.send(&words[..if self.synced.is_some() { 5 } else { 3 }])
    }

    fn look_at_disk(&mut self, link: &Link) {
        if !link.order.gate.is_recording() {
            self.unsynced.clear();
            return self.synced = None;
        }
        let last = self.unsynced.back().map(|&(_, offset)| offset);
        if last.or(self.synced) != Some(self.applied) {
            self.unsynced.truncate(MAX_UNSYNCED_OFFSETS - 1);
            self.unsynced
                .push_back((link.order.gate.next_number(), self.applied));
        }
        if let Some(unwritten) = &link.order.journal.logs().unwritten {
            while let Some((_, offset)) = self
                .unsynced
                .pop_front_if(|(end, _)| unwritten.has_synced(*end))
            {
                self.synced = Some(offset);
            }
        }
    }
}
