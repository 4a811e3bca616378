//! A client's connection to one node. It keeps each request's bytes until the final reply, so that
//! the request can be sent again unchanged.

use std::collections::VecDeque;

use anyhow::Result;
use mio::event::Event;

use super::{directory::NodeId, slots::Refusal};
use crate::{
    link::Link,
    node_figures::NodeFigures,
    pipeline::{InFlight, Observer, Pipeline},
    source::{Encoded, Source},
    stats::{Tally, printable},
    workload::{Answer, Command},
};

const ASKING: &[u8] = b"*1\r\n$6\r\nASKING\r\n";

/// What a request carries from one attempt to the next.
#[derive(Clone, Copy)]
pub struct History {
    pub first_sent_ns: u64,
    /// Known once it has had to wait or be sent again.
    pub slot: Option<u16>,
    /// Redirections since it last waited.
    pub hops: u8,
}

impl History {
    pub fn new(first_sent_ns: u64) -> Self {
        Self {
            first_sent_ns,
            slot: None,
            hops: 0,
        }
    }
}

/// A request that is on no connection.
pub struct Request {
    pub flight: InFlight,
    pub encoded: Encoded,
    pub history: History,
}

/// What the router must know of the replies that were read.
#[derive(Default)]
pub struct Replies {
    pub answered: usize,
    /// Of those, the ones that were sent again or belong to a sequence of commands.
    pub notable: Vec<(InFlight, History)>,
    /// With the error's text.
    pub refused: Vec<(Request, Refusal, String)>,
}

struct Sent {
    len: usize,
    history: History,
    is_notable: bool,
    /// The reply to an ASKING comes before its own.
    is_asking: bool,
}

/// Matches the pipeline's requests, one for one.
#[derive(Default)]
struct Journal {
    sent: VecDeque<Sent>,
    /// Where the oldest starts in the pipeline's output.
    start: usize,
}

impl Journal {
    #[inline]
    fn pop(&mut self) -> Sent {
        let sent = self.sent.pop_front().expect("a request is in flight");
        self.start += sent.len;
        sent
    }

    fn take_back(&mut self, flight: InFlight, command: &Command, output: &mut Encoded) -> Request {
        let sent = self.pop();
        let start = self.start - sent.len + if sent.is_asking { ASKING.len() } else { 0 };
        let keys = if command.answer == Answer::Checked {
            command.template.key_count
        } else {
            0
        };
        let encoded = Encoded {
            bytes: output.bytes[start..self.start].to_vec(),
            keys_to_check: output.keys_to_check.drain(..keys).collect(),
        };
        Request {
            flight,
            encoded,
            history: sent.history,
        }
    }
}

struct Reader<'a> {
    journal: &'a mut Journal,
    tally: &'a mut Tally,
    replies: &'a mut Replies,
}

impl Observer for Reader<'_> {
    #[inline]
    fn expects_extra_reply(&self) -> bool {
        self.journal.sent.front().is_some_and(|sent| sent.is_asking)
    }

    fn skip_extra_reply(&mut self) {
        let sent = &mut self.journal.sent[0];
        sent.is_asking = false;
        sent.len -= ASKING.len();
        self.journal.start += ASKING.len();
    }

    fn take_back(
        &mut self,
        error: &[u8],
        flight: &InFlight,
        command: &Command,
        output: &mut Encoded,
    ) -> bool {
        let Some(refusal) = Refusal::parse(error) else {
            return false;
        };
        let request = self.journal.take_back(*flight, command, output);
        self.replies
            .refused
            .push((request, refusal, printable(error)));
        true
    }

    #[inline]
    fn answered(&mut self, flight: &InFlight, succeeded: bool, now_ns: u64) {
        let sent = self.journal.pop();
        self.replies.answered += 1;
        if sent.is_notable {
            self.replies.notable.push((*flight, sent.history));
        }
        if succeeded {
            self.tally.succeed(now_ns.saturating_sub(flight.due_ns));
        } else {
            self.tally.errors += 1;
        }
    }
}

pub struct Connection {
    pub link: Link,
    pub pipeline: Pipeline,
    journal: Journal,
    is_flushed: bool,
}

impl Connection {
    pub fn new(link: Link) -> Self {
        Self {
            link,
            pipeline: Pipeline::new(),
            journal: Journal::default(),
            is_flushed: true,
        }
    }

    /// Encodes a new request in place, and returns its length.
    #[inline(always)]
    pub fn write(
        &mut self,
        flight: InFlight,
        source: &mut Source,
        is_notable: bool,
        now_ns: u64,
    ) -> usize {
        let start = self.begin(now_ns);
        self.pipeline.push(flight, source);
        let len = self.pipeline.output.bytes.len() - start;
        self.journal.sent.push_back(Sent {
            len,
            history: History::new(now_ns),
            is_notable,
            is_asking: false,
        });
        len
    }

    /// Adds a request that is encoded already.
    #[inline]
    pub fn copy(&mut self, request: &Request, is_notable: bool, is_asking: bool, now_ns: u64) {
        let start = self.begin(now_ns);
        let output = &mut self.pipeline.output;
        if is_asking {
            output.bytes.extend_from_slice(ASKING);
        }
        output.bytes.extend_from_slice(&request.encoded.bytes);
        if !request.encoded.keys_to_check.is_empty() {
            output.keys_to_check.extend(&request.encoded.keys_to_check);
        }
        let len = output.bytes.len() - start;
        self.pipeline.in_flight.push_back(request.flight);
        self.journal.sent.push_back(Sent {
            len,
            history: request.history,
            is_notable,
            is_asking,
        });
    }

    #[inline(always)]
    fn begin(&mut self, now_ns: u64) -> usize {
        if !self.pipeline.is_waiting() {
            self.pipeline.heard_ns = now_ns;
        }
        self.is_flushed = false;
        self.pipeline.output.bytes.len()
    }

    /// Returns how many bytes still wait to be written.
    pub fn flush(&mut self) -> Result<usize> {
        if !self.is_flushed {
            self.is_flushed = self.pipeline.flush(&mut self.link)?;
        }
        Ok(self.unwritten_bytes())
    }

    pub fn unwritten_bytes(&self) -> usize {
        self.pipeline.output.bytes.len() - self.pipeline.written_bytes()
    }

    /// Returns the time.
    pub fn handle(
        &mut self,
        event: &Event,
        clock: impl Fn() -> u64,
        source: &mut Source,
        tallies: &mut [Tally],
        node: &mut NodeFigures,
        replies: &mut Replies,
    ) -> Result<u64> {
        let mut reader = Reader {
            journal: &mut self.journal,
            tally: &mut node.tally,
            replies,
        };
        let now_ns =
            self.pipeline
                .handle(event, &mut self.link, clock, source, tallies, &mut reader)?;
        // Waiting for half keeps the bytes that are moved fewer than those that are dropped.
        let done = self.journal.start.min(self.pipeline.written_bytes());
        if done * 2 >= self.pipeline.output.bytes.len() {
            self.pipeline.forget(done);
            self.journal.start -= done;
        }
        Ok(now_ns)
    }

    pub fn histories(&self) -> impl Iterator<Item = History> {
        self.journal.sent.iter().map(|sent| sent.history)
    }

    /// Whether the oldest request is here because of an ASK, and not because of the map.
    pub fn is_asking(&self) -> bool {
        self.journal.sent.front().is_some_and(|sent| sent.is_asking)
    }

    /// Closes it, and returns the requests that had no final reply.
    pub fn abandon(mut self, commands: &[Command]) -> Vec<Request> {
        let Pipeline {
            in_flight, output, ..
        } = &mut self.pipeline;
        let take_back = |&flight: &InFlight| {
            self.journal
                .take_back(flight, &commands[flight.command], output)
        };
        in_flight.iter().map(take_back).collect()
    }
}

/// One client's, by node.
#[derive(Default)]
pub struct Connections(Vec<Option<Connection>>);

impl Connections {
    #[inline]
    pub fn get(&mut self, node: NodeId) -> Option<&mut Connection> {
        self.0.get_mut(node)?.as_mut()
    }

    pub fn has(&self, node: NodeId) -> bool {
        matches!(self.0.get(node), Some(Some(_)))
    }

    pub fn insert(&mut self, node: NodeId, connection: Connection) {
        self.0.resize_with(self.0.len().max(node + 1), || None);
        self.0[node] = Some(connection);
    }

    pub fn remove(&mut self, node: NodeId) -> Option<Connection> {
        self.0.get_mut(node)?.take()
    }

    pub fn each(&mut self) -> impl Iterator<Item = (NodeId, &mut Connection)> {
        let places = self.0.iter_mut().enumerate();
        places.filter_map(|(node, connection)| Some((node, connection.as_mut()?)))
    }
}
