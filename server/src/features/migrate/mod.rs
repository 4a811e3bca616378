//! MIGRATE. Its keys are lent to its task, and a thread of its own talks to the target, unless
//! that is `near`.

#[cfg(test)]
pub mod fake;
mod near;
mod socket;
mod target;

use std::net::TcpStream;
use std::time::Duration;

use keyloom_protocol::Words;
use keyloom_shard::{Footprint, UnixMillis, ValueRef, rdb};

use crate::engine::prelude::*;
use near::NearTarget;
use socket::{Peer, TargetSocket};
use target::Formats;

use crate::base::Clock;
use crate::catalog::{Body, redaction};
use crate::config::Settings;
use crate::state::Endpoint;

/// Each has a thread and a socket.
const MAX_MIGRATIONS: usize = 256;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
/// Replies are read after this much has been sent, so neither side's buffers grow far.
const WINDOW_BYTES: usize = 256 << 10;
/// The words before the options.
const FIXED_WORDS: usize = 6;

pub fn commands() -> Vec<Command> {
    let flags = Flags::WRITE | Flags::DANGEROUS | Flags::PAUSES | Flags::HOLDS_LONG;
    let row = Command::with_handler(
        "migrate",
        -6,
        flags,
        Keys::Custom(locate_keys),
        Body::Server(migrate as _),
    );
    vec![
        row.secrets(is_login)
            .syntax(
                "host port:int (key|\"\") db:int timeout:int [COPY] [REPLACE] [AUTH \
                 password|AUTH2 username password] [KEYS key...]",
            )
            .access(KeyAccess::Take)
            .places(&[KeyPlace::THIRD, KeyPlace::AllAfter("KEYS")])
            .tips(&[tips::VARIES])
            .about("Moves keys to another server."),
    ]
}

fn is_login(words: Words, index: usize) -> bool {
    redaction::follows(words, index, "auth", 1) || redaction::follows(words, index, "auth2", 2)
}

fn locate_keys(words: Words, footprint: &mut Footprint) {
    let mut at = FIXED_WORDS;
    while let Some(option) = words.get(at) {
        at += 1;
        match &option.to_ascii_uppercase()[..] {
            b"AUTH" => at += 1,
            b"AUTH2" => at += 2,
            b"KEYS" => return (at..words.len()).for_each(|word| footprint.key(word)),
            _ => {}
        }
    }
    footprint.key(3);
}

struct Migration<'a> {
    target: Endpoint,
    db: i64,
    timeout: Duration,
    /// The AUTH command, or nothing.
    login: Vec<&'a [u8]>,
    replace: bool,
    /// RESTORE, or its kin for a slot that is on its way.
    restore: &'static [u8],
}

struct Outgoing<'a> {
    key: &'a [u8],
    value: ValueRef<'a>,
    deadline: Option<UnixMillis>,
    used_bytes: usize,
}

fn migrate(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let (host, port, mut keys) = (args.bytes()?, args.bytes()?, vec![args.bytes()?]);
    let mut numbers = args.split_off(2)?;
    let (mut copy, mut replace, mut login) = (false, false, Vec::new());
    while let Some(option) = args.keyword() {
        match &*option {
            b"COPY" => copy = true,
            b"REPLACE" => replace = true,
            b"AUTH" => login = vec![b"AUTH", args.bytes()?],
            b"AUTH2" => login = vec![b"AUTH", args.bytes()?, args.bytes()?],
            b"KEYS" if keys[0].is_empty() => keys = args.by_ref().collect(),
            b"KEYS" => return Err(Error::MigrateKeyGiven),
            _ => return Err(Error::SYNTAX),
        }
    }
    let (db, timeout_ms) = (numbers.integer()?, numbers.integer()?);
    keys.retain(|key| call.view.get(key).is_some());
    if keys.is_empty() {
        reply.simple("NOKEY");
        return Ok(());
    }
    let port = str::from_utf8(port).ok().and_then(|port| port.parse().ok());
    let migration = Migration {
        target: Endpoint {
            host: String::from_utf8_lossy(host).into(),
            port: port.ok_or(Error::MigrateWrite)?,
            logs_in: !login.is_empty(),
        },
        db,
        timeout: match timeout_ms {
            ..=0 => DEFAULT_TIMEOUT,
            millis => Duration::from_millis(millis.min(u32::MAX.into()) as u64),
        },
        login,
        replace,
        restore: match call.settings.cluster.map {
            Some(_) => b"RESTORE-ASKING",
            None => b"RESTORE",
        },
    };

    let state = call.state;
    let _under_way = state.migrations.under_way.mark();
    if state.migrations.under_way.count() > MAX_MIGRATIONS {
        return Err(Error::TooManyMigrations(MAX_MIGRATIONS));
    }
    let item = |&key| {
        let entry = call.view.peek(key)?;
        Some(Outgoing {
            key,
            value: entry.value(),
            deadline: entry.deadline(),
            used_bytes: entry.used_bytes(),
        })
    };
    let outgoing: Vec<_> = keys.iter().filter_map(item).collect();
    let mut confirmed = Vec::new();
    let outcome = migration.deliver(call, &outgoing, &mut confirmed);
    for index in confirmed.into_iter().filter(|_| !copy) {
        call.view.delete(keys[index]);
    }
    outcome.map(|()| reply.ok())
}

impl Migration<'_> {
    /// Adds to `confirmed` the index of each key that the target has taken.
    fn deliver(&self, call: &Call, outgoing: &[Outgoing], confirmed: &mut Vec<usize>) -> Result {
        let (state, settings) = (&**call.state, call.settings);
        #[cfg(test)]
        if let Clock::Virtual { .. } = state.clock {
            let Endpoint { host, port, .. } = &self.target;
            let mut target = fake::FakeTarget::new(host, *port, self.timeout, call);
            return self.send(&mut target, outgoing, &state.clock, confirmed);
        }
        let mut idle = TargetSocket::reuse(&self.target, self.timeout, &state.migrations, settings);
        // Several in a row, or side by side, would add up to a long wait.
        let is_brief = state.migrations.under_way.count() == 1
            && !call.in_transaction
            && !settings.cluster.uses_tls
            && outgoing.iter().map(|it| it.used_bytes).sum::<usize>() <= near::MAX_BYTES;
        if let Some(mut socket) = idle.take_if(|_| is_brief) {
            let mut peer = NearTarget::new(&mut socket, call);
            let outcome = self.send(&mut peer, outgoing, &state.clock, confirmed);
            socket.close(&state.migrations);
            return outcome;
        }
        call.off_core(|| {
            let connect = || TargetSocket::connect(&self.target, self.timeout, settings);
            let mut peer = idle.map_or_else(connect, Ok)?;
            // Redis cannot answer itself, so it times out. Sending nothing ends the same way, sooner.
            if leads_here(peer.socket(), settings) {
                return Err(Error::MigrateRead);
            }
            let outcome = self.send(&mut peer, outgoing, &state.clock, confirmed);
            peer.close(&state.migrations);
            outcome
        })?
    }

    fn send(
        &self,
        peer: &mut impl Peer,
        outgoing: &[Outgoing],
        clock: &Clock,
        confirmed: &mut Vec<usize>,
    ) -> Result {
        // No key is sent until these have succeeded, or it could land in the wrong database.
        if self.target.logs_in {
            peer.ask(&self.login)?;
        }
        if *peer.db() != Some(self.db) {
            peer.ask(&[b"SELECT", self.db.to_string().as_bytes()])?;
            *peer.db() = Some(self.db);
        }
        let disputes = Vec::from_iter(outgoing.iter().map(|item| rdb::dispute(item.value)));
        let formats = match disputes.iter().any(Option::is_some) {
            true => peer.formats()?,
            false => Formats::REDIS,
        };
        let (mut readable, mut answered, mut first_refusal) = (Vec::new(), 0, None);
        for (index, (item, dispute)) in outgoing.iter().zip(disputes).enumerate() {
            match formats.dialect_for(dispute) {
                Some(dialect) => readable.push((index, item, dialect)),
                None => {
                    _ = first_refusal.get_or_insert(Error::MigrateFieldDeadlines(item.key.into()))
                }
            }
        }
        for (&(_, item, dialect), queued) in readable.iter().zip(1..) {
            let left_ms = |deadline: UnixMillis| deadline.saturating_sub(clock.now()).max(1);
            let (ttl, payload) = (
                item.deadline.map_or(0, left_ms).to_string(),
                rdb::dump(item.value, dialect),
            );
            let restore = [self.restore, item.key, ttl.as_bytes(), &payload, b"REPLACE"];
            peer.queue(&restore[..4 + usize::from(self.replace)]);
            if peer.queued_bytes() < WINDOW_BYTES && queued < readable.len() {
                continue;
            }
            peer.send()?;
            for &(index, ..) in &readable[std::mem::replace(&mut answered, queued)..queued] {
                match peer.receive()? {
                    Ok(()) => confirmed.push(index),
                    Err(refusal) => _ = first_refusal.get_or_insert(refusal),
                }
            }
        }
        first_refusal.map_or(Ok(()), Err)
    }
}

/// Whether the other end is one of this server's own listeners.
fn leads_here(socket: &TcpStream, settings: &Settings) -> bool {
    let (Ok(local), Ok(peer)) = (socket.local_addr(), socket.peer_addr()) else {
        return false;
    };
    let on_this_host = local.ip() == peer.ip() || peer.ip().is_loopback();
    let listens = settings.bind.iter().any(|bind| {
        bind.ip == peer.ip() || (bind.ip.is_unspecified() && bind.ip.is_ipv4() == peer.is_ipv4())
    });
    peer.port() == settings.port && on_this_host && listens
}
