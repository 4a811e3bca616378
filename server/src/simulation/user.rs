//! A simulated client. Its bytes move in pieces of any size, in both directions.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;

use fastrand::Rng;
use keyloom_protocol::{Frame, split_words, write_request};

use crate::base::ConnId;
use crate::coordinator::{Received, Stream};

/// What the server can write before the user has read.
const SOCKET_BYTES: usize = 200;

#[derive(Default)]
struct Pipe {
    to_server: Vec<u8>,
    to_user: Vec<u8>,
    closed: bool,
    broken: bool,
}

struct ServerEnd(Rc<RefCell<Pipe>>);

impl Stream for ServerEnd {
    fn read(&mut self, buffer: &mut Vec<u8>) -> io::Result<Received> {
        let mut pipe = self.0.borrow_mut();
        buffer.append(&mut pipe.to_server);
        match (pipe.broken, pipe.closed) {
            (true, _) => Err(io::ErrorKind::ConnectionReset.into()),
            (_, true) => Ok(Received::Closed),
            _ => Ok(Received::Drained),
        }
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut pipe = self.0.borrow_mut();
        if pipe.broken {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        let len = bytes.len().min(SOCKET_BYTES - pipe.to_user.len());
        pipe.to_user.extend_from_slice(&bytes[..len]);
        Ok(len)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Leaving {
    /// It closes its sending side, and reads on.
    Politely,
    Abruptly,
}

pub struct User {
    pub core: usize,
    pub conn: ConnId,
    /// As CLIENT ID gives it.
    pub id: u64,
    pub requests: Vec<String>,
    pub replies: Vec<Frame>,
    pipe: Rc<RefCell<Pipe>>,
    unsent: Vec<u8>,
    unparsed: Vec<u8>,
    leaving: Option<Leaving>,
}

impl User {
    pub fn new(core: usize, id: u64) -> Self {
        Self {
            core,
            conn: ConnId(0),
            id,
            requests: Vec::new(),
            replies: Vec::new(),
            pipe: Rc::default(),
            unsent: Vec::new(),
            unparsed: Vec::new(),
            leaving: None,
        }
    }

    pub fn attach(&mut self, conn: ConnId) -> Box<dyn Stream> {
        self.conn = conn;
        Box::new(ServerEnd(self.pipe.clone()))
    }

    pub fn send(&mut self, line: &str) {
        let request = split_words(line.as_bytes()).unwrap();
        write_request(
            &mut self.unsent,
            &request.words().iter().collect::<Vec<_>>(),
        );
        self.requests.push(line.into());
    }

    /// The requests that have been answered, each with its reply.
    pub fn exchanges(&self) -> impl Iterator<Item = (&String, &Frame)> {
        self.requests.iter().zip(&self.replies)
    }

    pub fn finish(&mut self) {
        self.leaving.get_or_insert(Leaving::Politely);
    }

    /// Never abruptly with a blocking command unanswered: no one could tell what that one took.
    pub fn leave(&mut self, rng: &mut Rng) {
        let may_be_blocked = self.requests[self.replies.len()..]
            .iter()
            .any(|request| super::workload::blocks(request));
        self.leaving = Some(if may_be_blocked || rng.bool() {
            Leaving::Politely
        } else {
            Leaving::Abruptly
        });
    }

    pub fn has_left(&self) -> bool {
        self.leaving.is_some()
    }

    pub fn has_bytes_to_move(&self) -> bool {
        let pipe = self.pipe.borrow();
        !pipe.broken
            && (!self.unsent.is_empty()
                || !pipe.to_user.is_empty()
                || (self.has_left() && !pipe.closed))
    }

    pub fn move_bytes(&mut self, rng: &mut Rng) {
        let mut pipe = self.pipe.borrow_mut();
        let len = if rng.bool() {
            self.unsent.len()
        } else {
            rng.usize(..=self.unsent.len())
        };
        pipe.to_server.extend(self.unsent.drain(..len));
        pipe.closed = self.has_left() && self.unsent.is_empty();
        pipe.broken = self.leaving == Some(Leaving::Abruptly);
        self.unparsed.append(&mut pipe.to_user);
        while let Some((reply, len)) = Frame::parse(&self.unparsed).unwrap() {
            self.replies.push(reply);
            self.unparsed.drain(..len);
        }
    }
}
