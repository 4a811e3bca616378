//! Connections to MIGRATE's targets, and the cache that keeps them between commands.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use keyloom_protocol::{Frame, write_request};
use keyloom_shard::rdb::Dialect;
use parking_lot::Mutex;

use crate::error::{Error, Result};

const MAX_IDLE_LINKS: usize = 64;
const MAX_IDLE_TIME: Duration = Duration::from_secs(10);
/// The timeout applies to each part of this size, so that a large value may take its time.
const WRITE_BYTES: usize = 64 << 10;
const MAX_REPLY_BYTES: usize = 4096;

#[derive(Clone, PartialEq, Eq)]
pub struct Target {
    pub host: String,
    pub port: u16,
    /// A command without a password must not get a connection that another has logged in.
    pub logs_in: bool,
}

/// The target as a migration sees it: over a [`Link`], or in the simulator.
pub trait Peer {
    /// The database that the target is known to have selected.
    fn db(&mut self) -> &mut Option<i64>;
    fn queue(&mut self, words: &[&[u8]]);
    fn queued_bytes(&self) -> usize;
    fn send(&mut self) -> Result;
    /// Reads one reply. The inner error is the target's, and leaves the link usable.
    fn receive(&mut self) -> Result<Result>;

    fn ask(&mut self, words: &[&[u8]]) -> Result {
        self.queue(words);
        self.send()?;
        self.receive()?
    }

    /// The dialect that the target reads. No reply may be outstanding.
    fn dialect(&mut self) -> Result<Dialect> {
        Ok(Dialect::Redis)
    }
}

pub struct Link {
    target: Target,
    stream: BufReader<TcpStream>,
    pub timeout: Duration,
    db: Option<i64>,
    /// Requests that have been queued but not written.
    unsent: Vec<u8>,
    /// Requests whose replies have not been read. A link with any is never reused.
    unanswered: usize,
}

impl Link {
    fn connect(target: &Target, timeout: Duration) -> Result<Self> {
        let addresses = (target.host.as_str(), target.port).to_socket_addrs();
        let mut addresses = addresses.or(Err(Error::MigrateConnect))?;
        // Redis connects without waiting, so it reports a refusal when it first writes.
        let stream =
            addresses.find_map(|address| TcpStream::connect_timeout(&address, timeout).ok());
        let stream = stream.filter(|stream| stream.set_nodelay(true).is_ok());
        let stream = BufReader::new(stream.ok_or(Error::MigrateWrite)?);
        Ok(Self {
            target: target.clone(),
            stream,
            timeout,
            db: None,
            unsent: Vec::new(),
            unanswered: 0,
        })
    }

    pub fn socket(&self) -> &TcpStream {
        self.stream.get_ref()
    }

    /// Whether the target has neither closed it nor spoken out of turn.
    fn is_sound(&self) -> bool {
        let socket = self.socket();
        let quiet = |error: io::Error| error.kind() == io::ErrorKind::WouldBlock;
        self.stream.buffer().is_empty()
            && socket.set_nonblocking(true).is_ok()
            && socket.peek(&mut [0]).is_err_and(quiet)
            && socket.set_nonblocking(false).is_ok()
    }

    /// Appends one line to `reply`, or stops short once that is too long.
    fn read_line(&mut self, reply: &mut Vec<u8>, deadline: Instant) -> Result {
        let start = reply.len();
        while !reply[start..].ends_with(b"\n") && reply.len() < MAX_REPLY_BYTES {
            if self.stream.buffer().is_empty() {
                let timed = self.socket().set_read_timeout(time_left(deadline));
                let read = timed.and_then(|()| self.stream.fill_buf().map(<[u8]>::len));
                progress(read).ok_or(Error::MigrateRead)?;
            }
            let buffered = self.stream.buffer().len() as u64;
            (&mut self.stream)
                .take(buffered)
                .read_until(b'\n', reply)
                .or(Err(Error::MigrateRead))?;
        }
        Ok(())
    }
}

impl Peer for Link {
    fn db(&mut self) -> &mut Option<i64> {
        &mut self.db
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
                let mut socket = self.socket();
                let written = socket
                    .set_write_timeout(time_left(deadline))
                    .and_then(|()| socket.write(part));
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
    fn dialect(&mut self) -> Result<Dialect> {
        self.queue(&[b"HELLO"]);
        self.send()?;
        let (mut reply, deadline) = (Vec::new(), Instant::now() + self.timeout);
        while reply.len() < MAX_REPLY_BYTES {
            self.read_line(&mut reply, deadline)?;
            if let Some((hello, _)) = Frame::parse(&reply).or(Err(Error::MigrateRead))? {
                self.unanswered -= 1;
                return Ok(dialect_of(&hello));
            }
        }
        Err(Error::MigrateRead)
    }
}

/// Valkey read listpacks as Redis does until 9.1. So does any server too old to know HELLO.
fn dialect_of(hello: &Frame) -> Dialect {
    if let Frame::Array(fields) = hello
        && let [_, Frame::Bulk(server), _, Frame::Bulk(version), ..] = &fields[..]
        && server == b"valkey"
        && (String::from_utf8_lossy(version).split('.'))
            .map_while(|number| number.parse::<u32>().ok())
            .ge([9, 1])
    {
        return Dialect::Valkey;
    }
    Dialect::Redis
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

/// Idle links, the longest idle first.
#[derive(Default)]
pub struct Links(Mutex<Vec<(Instant, Link)>>);

impl Links {
    pub fn idle_count(&self) -> usize {
        self.0.lock().len()
    }

    pub fn open(&self, target: &Target, timeout: Duration) -> Result<Link> {
        let cached = self
            .0
            .lock()
            .extract_if(.., |(_, link)| link.target == *target)
            .next();
        match cached {
            Some((_, link)) if link.is_sound() => Ok(Link { timeout, ..link }),
            _ => Link::connect(target, timeout),
        }
    }

    pub fn keep(&self, link: Link) {
        if link.unanswered == 0 {
            let mut idle = self.0.lock();
            if idle.len() == MAX_IDLE_LINKS {
                idle.remove(0);
            }
            idle.push((Instant::now(), link));
        }
    }

    pub fn close_stale(&self) {
        self.0
            .lock()
            .retain(|(since, _)| since.elapsed() < MAX_IDLE_TIME);
    }
}
