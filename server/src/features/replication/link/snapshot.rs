//! A full sync. The old data stays, and is served, until the snapshot is known to be readable.
//!
//! Beside little data, the snapshot is loaded as it arrives, and then takes its place. Beside much,
//! that would need room for both. So it goes to a file, is read through once, and is loaded when the
//! old data has gone.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::time::{Duration, Instant};

use keyloom_shard::Keyspace;

use super::guard::Guard;
use super::payload::Payload;
use super::wire::Wire;
use super::{Link, Outcome};
use crate::base::{Pressure, allocator, directory};
use crate::features::aof;
use crate::features::snapshot::{self, Destination, Loaded, Origin};
use crate::order::StreamPoint;

/// Under a memory limit, it is a 32nd of that at most.
const LITTLE_BYTES: usize = 32 << 20;
/// About what a key takes in memory beyond its bytes in a snapshot.
const BYTES_BESIDES_KEY: usize = 12;
const TOO_LARGE: &str = "it does not fit under memory-limit";
const NEWLINE_PERIOD: Duration = Duration::from_secs(1);

pub fn receive(wire: &mut Wire, mut point: StreamPoint, guard: &mut Guard, link: &Link) -> Outcome {
    let (state, header) = (&*link.state, wire.line()?);
    let (settings, started) = (state.settings.current(), Instant::now());
    let payload = Payload::new(&header, &mut *wire);
    let mut payload = payload.ok_or_else(|| format!("it sends {header} in place of a snapshot"))?;
    tracing::info!(primary = %link.primary, "Receiving a snapshot");
    let little_bytes = settings.memory_limit.map_or(usize::MAX, |limit| limit / 32);
    let has_much = state.stats.memory().0 > little_bytes.min(LITTLE_BYTES) as u64;
    let file = has_much.then(|| directory::scratch_file(&settings.dir)).and_then(|file| {
        file.inspect_err(|error| tracing::warn!(%error, "Loading it beside the old data, for want of a file"))
            .ok()
    });
    let (loaded, _still) = match file {
        None => {
            let loaded = read(Origin::Stream(&mut payload), false, link, || {})?;
            io::copy(&mut payload, &mut io::sink()).map_err(|error| error.to_string())?;
            guard.examine_snapshot(&point, loaded.keys, link)?;
            let still = link.hold_still()?;
            snapshot::install_libraries(&loaded, state).map_err(unreadable)?;
            aof::start_afresh(&link.order);
            (loaded, still)
        }
        Some(mut file) => {
            store(&mut payload, &mut file, link)
                .map_err(|error| format!("cannot keep its snapshot: {error}"))?;
            let checked = read_file(&file, true, wire, link)?;
            guard.examine_snapshot(&point, checked.keys, link)?;
            let least_bytes = checked.bytes as usize + checked.keys * BYTES_BESIDES_KEY;
            if state
                .memory
                .ledger
                .marks
                .is_some_and(|marks| least_bytes > marks.top_bytes)
            {
                return Err(format!("cannot load its snapshot: {TOO_LARGE}"));
            }
            let still = link.hold_still()?;
            snapshot::install_libraries(&checked, state).map_err(unreadable)?;
            aof::start_afresh(&link.order);
            drop_data(link);
            let loaded = read_file(&file, false, wire, link);
            (
                loaded.inspect_err(|_| state.saves.set_loading(false))?,
                still,
            )
        }
    };
    let keys = loaded.keys;
    point.db = loaded.notes.stream_db.unwrap_or_default();
    link.order
        .change_logs(|logs| logs.backlog.restart_at(point));
    snapshot::install_keys(loaded, state, &link.order);
    state.saves.set_loading(false);
    wire.forgive_silence();
    let elapsed_ms = started.elapsed().as_millis() as u64;
    tracing::info!(keys, elapsed_ms, "Loaded the primary's snapshot");
    Ok(())
}

fn store(payload: &mut impl Read, file: &mut File, link: &Link) -> io::Result<()> {
    let mut part = vec![0; 256 << 10];
    while let len @ 1.. = payload.read(&mut part)? {
        io::Write::write_all(file, &part[..len])?;
        link.update(|status| status.snapshot_bytes += len as u64);
    }
    Ok(())
}

/// Meanwhile the primary gets signs of life. If those fail, the stream will show it.
fn read_file(mut file: &File, only_checks: bool, wire: &mut Wire, link: &Link) -> Outcome<Loaded> {
    let mut sent_at = Instant::now();
    let len = file
        .seek(io::SeekFrom::End(0))
        .and_then(|len| file.rewind().map(|()| len));
    link.state.saves.status.lock().file_bytes = len.map_err(|error| error.to_string())?;
    read(Origin::File(file), only_checks, link, || {
        if sent_at.elapsed() >= NEWLINE_PERIOD {
            sent_at = Instant::now();
            _ = wire.send_bytes(b"\n");
        }
    })
}

fn read(
    origin: Origin,
    only_checks: bool,
    link: &Link,
    mut meanwhile: impl FnMut(),
) -> Outcome<Loaded> {
    let (state, ledger) = (&*link.state, link.state.memory.ledger);
    let target = Destination {
        keeps_expired_keys: true,
        only_checks,
        ..snapshot::destination(state)
    };
    let loaded = snapshot::load(origin, &target, |bytes| {
        meanwhile();
        state.saves.status.lock().loaded_bytes = bytes;
        link.update(|status| status.snapshot_bytes = status.snapshot_bytes.max(bytes));
        ledger.audit_if_due(state.clock.now());
        match ledger.pressure() {
            Pressure::Top if !only_checks => Err(TOO_LARGE.into()),
            _ => Ok(()),
        }
    });
    loaded.map_err(unreadable)
}

fn unreadable(damage: snapshot::Damage) -> String {
    format!("cannot load its snapshot {damage}")
}

/// Commands get LOADING from here on. It returns once the memory is free.
fn drop_data(link: &Link) {
    let (state, order) = (&*link.state, &*link.order);
    state.saves.set_loading(true);
    order.call_roll();
    // Should the load fail, no Sentinel may take it for a replica that is nearly up to date.
    order.change_logs(|logs| logs.backlog.clear());
    link.update(|status| status.has_had_current_data = false);
    let (router, databases) = (state.router, state.settings.current().databases);
    let nothing = Loaded {
        shards: router
            .shards()
            .map(|id| Keyspace::new(id, router, databases))
            .collect(),
        ..Loaded::default()
    };
    snapshot::install_keys(nothing, state, order);
    while state.memory.freer.pending() > 0 {
        std::thread::sleep(Duration::from_millis(1));
    }
    allocator::release_unused(allocator::Effort::Thorough);
    state.memory.ledger.audit();
}
