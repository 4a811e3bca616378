//! Sending one snapshot to the replicas that share it, straight from the shards.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::SendTimeoutError;
use keyloom_shard::rdb::{Checksum, Chunk, Dialect, Output, Version};

use super::replicas::SHORT_MEMORY_GRACE_MS;
use crate::base::{Pressure, directory, random_id};
use crate::features::snapshot::Capture;
use crate::order::{Logs, Order};
use crate::state::{Replica, Stage, State};

const PART_BYTES: usize = 192 << 10;
/// How often a replica that takes nothing is looked at.
const STALL_PERIOD: Duration = Duration::from_millis(100);

/// All that decides a snapshot's bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Format {
    dialect: Dialect,
    /// Unless field deadlines need a later one. The header goes first, so it cannot suit the keys.
    version: Version,
    /// Otherwise its length goes first, and it is written to a file to learn that.
    pub ends_in_mark: bool,
    has_keys: bool,
    has_functions: bool,
}

impl Format {
    pub fn for_replica(replica: &Replica) -> Self {
        let introduction = &replica.introduction;
        let (dialect, version) = match introduction.valkey_major {
            Some(9..) => (Dialect::Valkey, Version::VALKEY_9),
            Some(_) => (Dialect::Redis, Version::REDIS_7_2),
            None if introduction.is_redis_8 => (Dialect::Redis, Version::REDIS_7_4),
            None => (Dialect::Redis7, Version::REDIS_7),
        };
        Self {
            dialect,
            version,
            ends_in_mark: introduction.takes_marks,
            has_keys: !introduction.wants_no_keys,
            has_functions: !introduction.wants_no_functions,
        }
    }
}

/// A replica skips empty lines until its snapshot begins.
pub fn keep_alive(replica: &Replica) {
    let progress = replica.progress.lock();
    if progress.stage == Stage::AwaitsSnapshot && replica.parts.0.is_empty() {
        _ = replica.parts.0.try_send(b"\n"[..].into());
        replica.client.nudge();
    }
}

pub fn send_snapshot(replicas: &[Arc<Replica>], format: Format, state: &State, order: &Order) {
    let (started, followers) = (Instant::now(), replicas.to_vec());
    let mark = move |logs: &mut Logs| {
        for replica in followers
            .iter()
            .filter(|it| !it.introduction.wants_only_snapshot)
        {
            replica.set_sent(logs.backlog.offset(), false);
        }
    };
    let mut capture = Capture::begin((state, order), format.dialect, || {}, mark);
    if !format.has_functions {
        capture.opening.libraries.clear();
    }
    let mut group = Group { replicas, state };
    let (id, offset) =
        (capture.point.as_ref()).map_or_else(|| (random_id(), 0), |it| (it.id.clone(), it.offset));
    for replica in replicas.iter().filter(|it| it.request.is_some()) {
        group.send_to(
            replica,
            &format!("+FULLRESYNC {id} {offset}\r\n").as_bytes().into(),
        );
    }
    let sent = match format.ends_in_mark {
        true => group.send_marked(capture, format),
        false => group.send_measured(capture, format),
    };
    if let Err(error) = sent {
        return replicas
            .iter()
            .for_each(|it| it.dismiss(&format!("its snapshot failed: {error}")));
    }
    for replica in replicas {
        replica.finish_snapshot(state.clock.now());
    }
    order.journal.logs().announce();
    let elapsed_ms = started.elapsed().as_millis() as u64;
    tracing::info!(replicas = replicas.len(), elapsed_ms, "Sent a snapshot");
}

/// Writing to it sends to each replica that is still there, and fails once none is.
struct Group<'a> {
    replicas: &'a [Arc<Replica>],
    state: &'a State,
}

impl Group<'_> {
    fn send_marked(&mut self, capture: Capture, format: Format) -> io::Result<()> {
        let mark = random_id();
        self.begin(&format!("$EOF:{mark}\r\n"))?;
        let state = self.state;
        encode(capture, format, &mut *self, state)?;
        self.write_all(mark.as_bytes())
    }

    fn send_measured(&mut self, capture: Capture, format: Format) -> io::Result<()> {
        let mut file = directory::scratch_file(&self.state.settings.current().dir)?;
        encode(capture, format, &mut file, self.state)?;
        self.begin(&format!("${}\r\n", file.stream_position()?))?;
        file.rewind()?;
        self.send_file(file)
    }

    fn send_file(&mut self, mut file: File) -> io::Result<()> {
        let mut part = vec![0; PART_BYTES];
        loop {
            match file.read(&mut part)? {
                0 => return Ok(()),
                len => self.write_all(&part[..len])?,
            }
        }
    }

    fn begin(&mut self, header: &str) -> io::Result<()> {
        for replica in self.replicas {
            replica.enter(Stage::ReceivesSnapshot, self.state.clock.now());
        }
        self.write_all(header.as_bytes())
    }

    fn send_to(&self, replica: &Replica, part: &Arc<[u8]>) {
        let (state, start) = (self.state, Instant::now());
        while !replica.client.is_closing() {
            let Err(SendTimeoutError::Timeout(_)) =
                replica.parts.0.send_timeout(part.clone(), STALL_PERIOD)
            else {
                return replica.client.nudge();
            };
            if start.elapsed().as_secs()
                >= state.settings.current().replication.timeout_seconds.into()
            {
                replica.dismiss("it has taken nothing for repl-timeout");
            } else if state.memory.ledger.pressure() > Pressure::None
                && start.elapsed().as_millis() > SHORT_MEMORY_GRACE_MS as u128
            {
                // Writes would have to wait for it.
                replica.dismiss("it is slow to take its snapshot, and memory is short");
            } else if state.lifecycle.is_stopping() {
                replica.dismiss("the server is stopping");
            }
        }
    }
}

impl Write for Group<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let part: Arc<[u8]> = bytes[..bytes.len().min(PART_BYTES)].into();
        self.replicas
            .iter()
            .for_each(|replica| self.send_to(replica, &part));
        match self.replicas.iter().all(|it| it.client.is_closing()) {
            true => Err(io::ErrorKind::BrokenPipe.into()),
            false => Ok(part.len()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn encode(capture: Capture, format: Format, sink: impl Write, state: &State) -> io::Result<()> {
    let version = match format.has_keys && capture.opening.has_field_deadlines {
        true => Version::highest_of(format.dialect),
        false => format.version,
    };
    let mut out = Summed {
        sink: io::BufWriter::with_capacity(PART_BYTES, sink),
        checksum: Checksum::default(),
        error: None,
    };
    out.put(&version.header());
    let mut needed = capture.write_preamble(&mut out);
    if format.has_keys {
        let goes_on = |out: &Summed<_>| out.error.is_none() && !state.lifecycle.is_stopping();
        needed = needed.max(capture.write_keys(&mut out, goes_on));
    }
    if state.lifecycle.is_stopping() {
        return Err(io::Error::other("the server is stopping"));
    }
    if needed > version {
        return Err(io::Error::other(
            "the replica is too old for some of the data",
        ));
    }
    Chunk::end().write(&mut out);
    out.put(&out.checksum.after(&[]).to_le_bytes());
    out.error.map_or_else(|| out.sink.flush(), Err)
}

/// Keeps the first error, and drops all that follows.
struct Summed<W: Write> {
    sink: io::BufWriter<W>,
    checksum: Checksum,
    error: Option<io::Error>,
}

impl<W: Write> Output for Summed<W> {
    fn put(&mut self, bytes: &[u8]) {
        if self.error.is_none() {
            self.checksum.add(bytes);
            self.error = self.sink.write_all(bytes).err();
        }
    }
}
