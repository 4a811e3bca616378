//! The connection to the primary. Reading it waits for up to `repl-timeout`, or until the link's
//! epoch is over.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use keyloom_protocol::write_request;

use super::{Link, Outcome, POLL};
use crate::features::outbound::{self, Duplex};

const MAX_LINE_BYTES: u64 = 4096;

pub struct Wire<'a> {
    link: &'a Link,
    stream: BufReader<Box<dyn Duplex>>,
    socket: TcpStream,
    heard_at: Instant,
}

impl<'a> Wire<'a> {
    pub fn connect(link: &'a Link) -> Outcome<Self> {
        let settings = link.state.settings.current();
        let timeout = Duration::from_secs(settings.replication.timeout_seconds.into());
        let (stream, socket) = outbound::connect(&link.primary, timeout, &settings)?;
        let wire = Self {
            link,
            stream: BufReader::new(stream),
            socket,
            heard_at: Instant::now(),
        };
        wire.set_patience(POLL).map(|()| wire)
    }

    /// Those of the primary's end, and of this one.
    pub fn names(&self) -> (String, String) {
        let name = |address: io::Result<_>| {
            address.map_or(String::new(), |it: std::net::SocketAddr| it.to_string())
        };
        (
            name(self.socket.peer_addr()),
            name(self.socket.local_addr()),
        )
    }

    /// How long [`Self::poll`] waits.
    pub fn set_patience(&self, patience: Duration) -> Outcome {
        self.socket
            .set_read_timeout(Some(patience))
            .map_err(|error| error.to_string())
    }

    pub fn send(&mut self, words: &[&str]) -> Outcome {
        let mut request = Vec::new();
        write_request(&mut request, words);
        self.send_bytes(&request)
    }

    pub fn send_bytes(&mut self, bytes: &[u8]) -> Outcome {
        let stream = self.stream.get_mut();
        (stream.write_all(bytes).and_then(|()| stream.flush()))
            .map_err(|error| format!("cannot send: {error}"))
    }

    /// Sends a request, and reads the first line of its reply.
    pub fn ask(&mut self, words: &[&str]) -> Outcome<String> {
        self.send(words)?;
        self.line()
    }

    /// The next line that is not empty, made fit for the log.
    pub fn line(&mut self) -> Outcome<String> {
        let mut line = Vec::new();
        while line.trim_ascii().is_empty() {
            line.clear();
            let read = self
                .by_ref()
                .take(MAX_LINE_BYTES)
                .read_until(b'\n', &mut line);
            read.map_err(|error| error.to_string())?;
            if !line.ends_with(b"\n") {
                return Err("it does not speak Redis's protocol".into());
            }
        }
        let shown = |&byte: &u8| {
            if (b' '..=b'~').contains(&byte) {
                byte as char
            } else {
                '?'
            }
        };
        Ok(line.trim_ascii().iter().map(shown).collect())
    }

    /// Lets `read` try once. `None` if nothing came in time.
    pub fn poll(
        &mut self,
        read: impl FnOnce(&mut BufReader<Box<dyn Duplex>>) -> io::Result<usize>,
    ) -> io::Result<Option<usize>> {
        let (link, state) = (self.link, &self.link.state);
        link.check().map_err(io::Error::other)?;
        match read(&mut self.stream) {
            Ok(0) => Err(io::Error::other("the primary has closed the connection")),
            Ok(len) => {
                self.heard_at = Instant::now();
                link.update(|status| status.heard_at = state.clock.now());
                Ok(Some(len))
            }
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                let timeout_seconds = state.settings.current().replication.timeout_seconds;
                match self.heard_at.elapsed().as_secs() < timeout_seconds.into() {
                    true => Ok(None),
                    false => Err(io::Error::other(
                        "the primary has been silent for repl-timeout",
                    )),
                }
            }
            Err(error) => Err(error),
        }
    }

    /// For after a time in which it was not read.
    pub fn forgive_silence(&mut self) {
        self.heard_at = Instant::now();
    }
}

impl Read for Wire<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if let Some(len) = self.poll(|stream| stream.read(buffer))? {
                self.link
                    .state
                    .replication
                    .counts
                    .bytes_in
                    .fetch_add(len as u64, Relaxed);
                return Ok(len);
            }
        }
    }
}

impl BufRead for Wire<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self
            .poll(|stream| stream.fill_buf().map(<[u8]>::len))?
            .is_none()
        {}
        Ok(self.stream.buffer())
    }

    fn consume(&mut self, len: usize) {
        self.stream.consume(len);
    }
}
