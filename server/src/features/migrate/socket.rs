//! A connection to MIGRATE's target.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use keyloom_protocol::{Frame, write_request};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::SendFlags;

use super::target::Formats;
use crate::base::{Channel, Error, Result};
use crate::config::Settings;
use crate::features::outbound;
use crate::state::{Endpoint, IdleSocket, Migrations};

/// The timeout applies to each part of this size, so that a large value may take its time.
const WRITE_BYTES: usize = 64 << 10;
const MAX_REPLY_BYTES: usize = 4096;

/// The target as a migration sees it: over a [`TargetSocket`], or in the simulator.
pub trait Peer {
    /// The database that the target is known to have selected.
    fn db(&mut self) -> &mut Option<i64>;
    fn queue(&mut self, words: &[&[u8]]);
    fn queued_bytes(&self) -> usize;
    fn send(&mut self) -> Result;
    /// Reads one reply. The inner error is the target's, and leaves the socket usable.
    fn receive(&mut self) -> Result<Result>;

    fn ask(&mut self, words: &[&[u8]]) -> Result {
        self.queue(words);
        self.send()?;
        self.receive()?
    }

    /// What the target reads. No reply may be outstanding.
    fn formats(&mut self) -> Result<Formats> {
        Ok(Formats::REDIS)
    }
}

pub struct TargetSocket {
    socket: IdleSocket,
    timeout: Duration,
    /// Requests that have been queued but not written.
    unsent: Vec<u8>,
    /// Requests whose replies have not been read. A socket with any is never reused.
    unanswered: usize,
}

impl TargetSocket {
    /// Takes an idle socket, if there is a sound one. It never waits.
    pub fn reuse(
        target: &Endpoint,
        timeout: Duration,
        pool: &Migrations,
        settings: &Settings,
    ) -> Option<Self> {
        let idle = Self::over(pool.take_socket(target)?, timeout);
        let suits = idle.socket.stream.get_ref().tls.is_some() == settings.cluster.uses_tls;
        (suits && idle.is_sound()).then_some(idle)
    }

    pub fn close(self, pool: &Migrations) {
        if self.unanswered == 0 {
            pool.keep_socket(self.socket);
        }
    }

    fn over(socket: IdleSocket, timeout: Duration) -> Self {
        Self {
            socket,
            timeout,
            unsent: Vec::new(),
            unanswered: 0,
        }
    }

    pub fn connect(target: &Endpoint, timeout: Duration, settings: &Settings) -> Result<Self> {
        let addresses = (target.host.as_str(), target.port).to_socket_addrs();
        let mut addresses = addresses.or(Err(Error::MigrateConnect))?;
        // Redis connects without waiting, so it reports a refusal when it first writes.
        let stream =
            addresses.find_map(|address| TcpStream::connect_timeout(&address, timeout).ok());
        let stream = stream.filter(|stream| stream.set_nodelay(true).is_ok());
        let mut socket = stream.ok_or(Error::MigrateWrite)?;
        let tls = settings.cluster.uses_tls.then(|| {
            socket.set_read_timeout(Some(timeout)).ok()?;
            let shaken = outbound::tls::shake_hands(&mut socket, &target.host, settings);
            shaken
                .inspect_err(|error| tracing::warn!("MIGRATE cannot connect: {error}"))
                .ok()
        });
        let tls = tls
            .map(|tls| tls.map(Into::into).ok_or(Error::MigrateConnect))
            .transpose()?;
        let stream = BufReader::new(Channel { socket, tls });
        Ok(Self::over(
            IdleSocket {
                endpoint: target.clone(),
                stream,
                db: None,
            },
            timeout,
        ))
    }

    pub fn socket(&self) -> &TcpStream {
        &self.socket.stream.get_ref().socket
    }

    /// Whether the target has neither closed it nor spoken out of turn.
    fn is_sound(&self) -> bool {
        self.socket.stream.buffer().is_empty() && self.is_readable_in(Duration::ZERO) == Ok(false)
    }

    fn is_readable_in(&self, time: Duration) -> rustix::io::Result<bool> {
        let mut sockets = [PollFd::new(self.socket(), PollFlags::IN)];
        let time = Timespec::try_from(time).unwrap_or_default();
        poll(&mut sockets, Some(&time)).map(|count| count > 0)
    }

    /// Sends what the kernel takes without a wait, and returns whether that was all. Not for TLS.
    pub fn send_at_once(&mut self) -> bool {
        let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
        let sent = rustix::net::send(self.socket(), &self.unsent, flags);
        self.unsent.drain(..sent.unwrap_or(0));
        self.unsent.is_empty()
    }

    /// Whether the next reply has come whole by then. Not for TLS.
    pub fn has_reply_by(&mut self, end: Instant) -> bool {
        let left = end.saturating_duration_since(Instant::now());
        if self.socket.stream.buffer().is_empty() && self.is_readable_in(left) == Ok(true) {
            _ = self.socket.stream.fill_buf();
        }
        self.socket.stream.buffer().contains(&b'\n')
    }

    /// Appends one line to `reply`, or stops short once that is too long.
    fn read_line(&mut self, reply: &mut Vec<u8>, deadline: Instant) -> Result {
        let start = reply.len();
        while !reply[start..].ends_with(b"\n") && reply.len() < MAX_REPLY_BYTES {
            if self.socket.stream.buffer().is_empty() {
                let timed = self.socket().set_read_timeout(time_left(deadline));
                let read = timed.and_then(|()| self.socket.stream.fill_buf().map(<[u8]>::len));
                progress(read).ok_or(Error::MigrateRead)?;
            }
            let buffered = self.socket.stream.buffer().len() as u64;
            (&mut self.socket.stream)
                .take(buffered)
                .read_until(b'\n', reply)
                .or(Err(Error::MigrateRead))?;
        }
        Ok(())
    }
}

impl Peer for TargetSocket {
    fn db(&mut self) -> &mut Option<i64> {
        &mut self.socket.db
    }

    fn queue(&mut self, words: &[&[u8]]) {
        write_request(&mut self.unsent, words);
        self.unanswered += 1;
    }

    fn queued_bytes(&self) -> usize {
        self.unsent.len()
    }

    fn send(&mut self) -> Result {
        for mut part in std::mem::take(&mut self.unsent).chunks(WRITE_BYTES) {
            let deadline = Instant::now() + self.timeout;
            while !part.is_empty() {
                let timed = self.socket().set_write_timeout(time_left(deadline));
                let written = timed.and_then(|()| self.socket.stream.get_mut().write(part));
                part = &part[progress(written).ok_or(Error::MigrateWrite)?..];
            }
        }
        Ok(())
    }

    fn receive(&mut self) -> Result<Result> {
        let mut line = Vec::new();
        self.read_line(&mut line, Instant::now() + self.timeout)?;
        // Only a plain OK lets a key be deleted: the target may be no Redis server at all.
        let reply = match line.strip_suffix(b"\r\n") {
            Some(b"+OK") => Ok(()),
            Some([b'-', text @ ..]) => {
                Err(Error::MigrateRefused(String::from_utf8_lossy(text).into()))
            }
            _ => return Err(Error::MigrateRead),
        };
        self.unanswered -= 1;
        Ok(reply)
    }

    /// It asks with HELLO, which no access rule can forbid.
    fn formats(&mut self) -> Result<Formats> {
        self.queue(&[b"HELLO"]);
        self.send()?;
        let (mut reply, deadline) = (Vec::new(), Instant::now() + self.timeout);
        while reply.len() < MAX_REPLY_BYTES {
            self.read_line(&mut reply, deadline)?;
            if let Some((hello, _)) = Frame::parse(&reply).or(Err(Error::MigrateRead))? {
                self.unanswered -= 1;
                return Ok(Formats::of(&hello));
            }
        }
        Err(Error::MigrateRead)
    }
}

/// As a socket's timeout, which the socket refuses once it is zero.
fn time_left(deadline: Instant) -> Option<Duration> {
    Some(deadline.saturating_duration_since(Instant::now()))
}

/// How many bytes moved; `None` if no more ever will.
fn progress(moved: io::Result<usize>) -> Option<usize> {
    match moved {
        Err(error) if error.kind() == io::ErrorKind::Interrupted => Some(0),
        moved => moved.ok().filter(|&len| len > 0),
    }
}
