//! A server's replicas: answering them, starting their snapshots, and giving up on them.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use keyloom_protocol::{Words, write_request};
use keyloom_shard::UnixMillis;

use super::transfer::{self, Format};
use crate::base::{Counter, Pressure, process};
use crate::config::Settings;
use crate::order::{Backlog, Logs, Order};
use crate::state::replication::Replication;
use crate::state::{Replica, Stage, State};

/// How often a replica that waits for its snapshot gets a sign of life.
const NEWLINE_PERIOD_MS: UnixMillis = 1000;
/// For how long a replica may keep memory that the process is short of.
pub const SHORT_MEMORY_GRACE_MS: UnixMillis = 1000;
const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";

#[derive(Default)]
pub struct Tending {
    transfers: Counter,
    pinged_at: UnixMillis,
    newline_at: UnixMillis,
    /// Since when the backlog has had no reader.
    unused_since: Option<UnixMillis>,
}

impl Tending {
    /// Returns whether there is a backlog, and so a reason to come back.
    pub fn tend(
        &mut self,
        replicas: &[Arc<Replica>],
        state: &Arc<State>,
        order: &Arc<Order>,
    ) -> bool {
        let (settings, now) = (state.settings.current(), state.clock.now());
        let sends_newline = !(0..NEWLINE_PERIOD_MS).contains(&(now - self.newline_at));
        if sends_newline {
            self.newline_at = now;
        }
        let has_backlog = order.change_logs(|logs| {
            // A pause keeps the offset still, unless it is only for the stream to catch up.
            let is_paused = state.clients.pause.at(now).is_some() && !logs.is_congested();
            let backlog = &mut logs.backlog;
            backlog.obey(&settings);
            for replica in replicas.iter().filter(|it| !it.client.is_closing()) {
                match replica.stage() {
                    Stage::Asks => answer(replica, backlog, &state.replication, now),
                    Stage::AwaitsSnapshot if sends_newline => transfer::keep_alive(replica),
                    _ => enforce_limits(
                        replica,
                        backlog.offset(),
                        state.memory.ledger.pressure(),
                        &settings,
                        now,
                    ),
                }
            }
            count_good(backlog, now, &settings, &state.replication);
            self.keep_backlog(backlog, is_paused, &settings, now);
            backlog.start().is_some()
        });
        if self.transfers.count() == 0 {
            self.start_transfer(replicas, state, order);
        }
        has_backlog
    }

    fn keep_backlog(
        &mut self,
        backlog: &mut Backlog,
        is_paused: bool,
        settings: &Settings,
        now: UnixMillis,
    ) {
        let millis = |seconds: u32| i64::from(seconds) * 1000;
        let (ttl_ms, ping_ms) = (
            millis(settings.replication.backlog_ttl_seconds),
            millis(settings.replication.ping_seconds),
        );
        if !backlog.takes_changes() {
            (self.unused_since, self.pinged_at) = (None, now);
        } else if backlog.replicas.is_empty() {
            self.pinged_at = now;
            // A group tells by it whose data is the newest.
            let is_kept = ttl_ms == 0 || !settings.group.members.is_empty();
            if !is_kept && now - *self.unused_since.get_or_insert(now) > ttl_ms {
                tracing::info!("Freeing the backlog, which no replica has used for a while");
                backlog.close();
            }
        } else if self.unused_since.take().is_some() || self.pinged_at == 0 {
            self.pinged_at = now;
        } else if !is_paused && !(0..ping_ms).contains(&(now - self.pinged_at)) {
            self.pinged_at = now;
            backlog.put(PING, None);
        }
    }

    /// Those that wait, and can read the same bytes as the one that has waited longest, share a snapshot.
    fn start_transfer(&self, replicas: &[Arc<Replica>], state: &Arc<State>, order: &Arc<Order>) {
        let waits =
            |it: &&Arc<Replica>| it.stage() == Stage::AwaitsSnapshot && !it.client.is_closing();
        let waiting = Vec::from_iter(replicas.iter().filter(waits).cloned());
        let Some(first) = waiting.first() else { return };
        let (settings, format) = (
            &state.settings.current().replication,
            Format::for_replica(first),
        );
        let waited_ms = state.clock.now() - first.asked_at;
        let has_all = (1..=waiting.len()).contains(&settings.sync_max_replicas);
        let may_get_company = format.ends_in_mark && !first.introduction.wants_only_snapshot;
        if may_get_company
            && !has_all
            && (0..i64::from(settings.sync_delay_seconds) * 1000).contains(&waited_ms)
        {
            return;
        }
        let group = Vec::from_iter(
            waiting
                .into_iter()
                .filter(|it| Format::for_replica(it) == format),
        );
        let (state, order, permit) = (state.clone(), order.clone(), self.transfers.mark());
        let spawned = process::spawn("sync".into(), move || {
            transfer::send_snapshot(&group, format, &state, &order);
            drop(permit);
            state.replication.ring();
        });
        if let Err(error) = spawned {
            tracing::error!(%error, "Cannot send a snapshot to replicas");
        }
    }
}

/// Lets a replica go on from where it is, or queues it for a snapshot.
fn answer(replica: &Replica, backlog: &mut Backlog, replication: &Replication, now: UnixMillis) {
    if backlog.is_relaying && !replication.is_link_up.load(Relaxed) {
        return replica.dismiss("this server's own primary is out of reach");
    }
    let (counts, peer) = (&replication.counts, &replica.client.peer);
    let known = (replica.request.as_ref()).and_then(|it| it.id.as_ref().zip(it.offset));
    if let Some((_, offset)) = known.filter(|(id, offset)| backlog.continues(id, *offset)) {
        let line = match replica.introduction.takes_new_id {
            true => format!("+CONTINUE {}\r\n", backlog.history.id),
            false => "+CONTINUE\r\n".into(),
        };
        _ = replica.parts.0.try_send(line.as_bytes().into());
        replica.set_sent(offset, false);
        replica.enter(Stage::Online, now);
        counts.partial_syncs.fetch_add(1, Relaxed);
        let missed_bytes = backlog.offset() - offset;
        return tracing::info!(
            replica = peer,
            missed_bytes,
            "A replica goes on from the backlog"
        );
    }
    counts
        .refused_partial_syncs
        .fetch_add(known.is_some().into(), Relaxed);
    counts.full_syncs.fetch_add(1, Relaxed);
    if !replica.introduction.wants_only_snapshot {
        backlog.open();
    }
    replica.enter(Stage::AwaitsSnapshot, now);
    tracing::info!(replica = peer, "A replica needs a snapshot");
}

fn enforce_limits(
    replica: &Replica,
    offset: u64,
    pressure: Pressure,
    settings: &Settings,
    now: UnixMillis,
) {
    let (limit, progress) = (
        settings.output_limits.replica,
        &mut *replica.progress.lock(),
    );
    let lag_bytes = offset.saturating_sub(replica.sent().unwrap_or(offset)) as usize;
    let is_over = limit.soft_bytes > 0
        && lag_bytes > limit.soft_bytes.max(settings.replication.backlog_bytes);
    progress.over_soft_limit_since = is_over.then(|| progress.over_soft_limit_since.unwrap_or(now));
    let is_costly = pressure > Pressure::None && lag_bytes > settings.replication.backlog_bytes;
    progress.costly_since = is_costly.then(|| progress.costly_since.unwrap_or(now));
    let is_expected = match progress.stage {
        Stage::Online => replica.request.is_some(),
        stage => matches!(stage, Stage::LoadsSnapshot | Stage::Leaving),
    };
    if (progress.over_soft_limit_since).is_some_and(|since| now - since > limit.soft_seconds * 1000)
    {
        replica.dismiss("it has been too far behind for too long");
    } else if progress
        .costly_since
        .is_some_and(|since| now - since > SHORT_MEMORY_GRACE_MS)
    {
        replica.dismiss("it is behind, and memory is short");
    } else if is_expected
        && now - progress.heard_at > i64::from(settings.replication.timeout_seconds) * 1000
    {
        replica.dismiss("it has been silent for repl-timeout");
    }
}

/// Counts the replicas for `min-replicas-to-write`.
pub fn count_good(
    backlog: &Backlog,
    now: UnixMillis,
    settings: &Settings,
    replication: &Replication,
) {
    let is_good = |replica: &&Arc<Replica>| {
        let progress = replica.progress.lock();
        let lag_seconds = (now - progress.heard_at) / 1000;
        progress.stage == Stage::Online
            && lag_seconds <= settings.replication.max_lag_seconds.into()
    };
    let count = backlog.replicas.iter().filter(is_good).count();
    replication.good_replicas.store(count, Relaxed);
}

/// Its connection has closed.
pub fn forget(replica: &Arc<Replica>, state: &State, order: &Order) {
    tracing::info!(replica = replica.client.peer, "A replica has gone");
    replica.outlet.lock().socket = None;
    let settings = state.settings.current();
    let backlog = &mut order.journal.logs().backlog;
    backlog
        .replicas
        .retain(|known| !Arc::ptr_eq(known, replica));
    count_good(backlog, state.clock.now(), &settings, &state.replication);
}

/// Has the replicas say how far they are, once they have all that is in the order now.
pub fn ask_for_offsets(order: &Order) {
    if let (_, Some(ticket)) = order.pass_gate(&mut []) {
        ticket.set_mark(Box::new(|logs| {
            logs.backlog.ask_for_offsets();
            // They may have acknowledged everything already, while it was held behind a slow tick.
            logs.announce();
        }));
    }
}

/// Adds a CLUSTER SETSLOT to the stream, if a replica is one that takes it: Keyloom, or Valkey from 8 on.
pub fn pass_on_setslot(order: &Order, words: Words) {
    let mut request = Vec::new();
    let arguments = words.iter().skip(2);
    let words = [&b"CLUSTER"[..], b"SETSLOT"].into_iter().chain(arguments);
    write_request(&mut request, &Vec::from_iter(words));
    if let (_, Some(ticket)) = order.pass_gate(&mut []) {
        ticket.set_mark(Box::new(move |Logs { backlog, .. }| {
            let takes_it = |it: &Arc<Replica>| it.introduction.valkey_major >= Some(8);
            if backlog.takes_changes() && backlog.replicas.iter().any(takes_it) {
                backlog.put(&request, None);
            }
        }));
    }
}

/// For a primary that is to stop, and whose writes are held. Waits for up to `shutdown-timeout`
/// until its replicas have all. Returns false if the stop is called off meanwhile.
pub fn wait_for_replicas(state: &State, order: &Order) -> bool {
    if !order.journal.logs().backlog.takes_changes()
        || state.scripts.running.refuse_if_busy().is_err()
    {
        return true;
    }
    let patience = Duration::from_secs(state.settings.current().shutdown_timeout_seconds.into());
    let (start, is_waiting) = (Instant::now(), &state.lifecycle.awaits_replicas);
    is_waiting.store(true, Release);
    order.call_roll();
    ask_for_offsets(order);
    let end = order.gate.next_number();
    while is_waiting.load(Acquire) {
        let logs = order.journal.logs();
        let lags = |replica: &&Arc<Replica>| {
            let progress = replica.progress.lock();
            matches!(progress.stage, Stage::Online | Stage::LoadsSnapshot)
                && replica.request.is_some()
                && (logs.filed < end || progress.applied < logs.backlog.offset())
        };
        let lagging = logs.backlog.replicas.iter().filter(lags).count();
        drop(logs);
        if lagging == 0 {
            break;
        } else if start.elapsed() >= patience {
            tracing::warn!(lagging, "Some replicas lack the last writes");
            break;
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    is_waiting.swap(false, AcqRel)
}
