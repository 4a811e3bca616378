//! Work that one hop cannot do: it spans shards, blocks, pauses, or needs the server's own state.
//!
//! A job takes its place in the order on each of its shards as a [`LockRequest`]. The core of one of
//! those shards runs it, once the others have lent it their keys, or their whole keyspaces.
//! A core that finds all those shards free skips the lending: see `engine::visits`.

use std::sync::Arc;

use keyloom_protocol::{Request, Span, Splices, Words};
use keyloom_shard::{Claim, DbKey, Flags, Keyspace, Loan, ShardId, UnixMillis, Waiter, Watch};

use crate::base::{Address, Charge, Permit};
use crate::catalog::Row;
use crate::order::Ticket;
use crate::state::{Pinned, Session};

pub struct Queued {
    pub row: &'static Row,
    pub request: Request,
    /// The script or function that it runs, if that was settled when it was planned.
    pub pinned: Option<Pinned>,
}

impl Queued {
    pub fn new(row: &'static Row, request: Request) -> Self {
        Self {
            row,
            request,
            pinned: None,
        }
    }
}

/// Several commands, end to end.
#[derive(Default)]
pub struct Commands {
    bytes: Vec<u8>,
    spans: Vec<Span>,
    /// Each with where its bytes start, and where its spans end.
    rows: Vec<(&'static Row, usize, usize)>,
    /// The flags that any of them has.
    pub flags: Flags,
    /// By index.
    pub pinned: Vec<(usize, Pinned)>,
}

impl Commands {
    pub fn push(&mut self, row: &'static Row, words: Words) {
        let start = self.bytes.len();
        words.append_to(&mut self.bytes, &mut self.spans);
        self.rows.push((row, start, self.spans.len()));
        self.flags |= row.spec.flags;
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn held_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&self.spans[..]) + size_of_val(&self.rows[..])
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'static Row, Words<'_>)> + Clone {
        self.rows.iter().scan(0, |first_span, &(row, start, end)| {
            let spans = &self.spans[std::mem::replace(first_span, end)..end];
            Some((row, Words::from_parts(&self.bytes[start..], spans)))
        })
    }
}

pub enum Work {
    Command(Queued),
    Watch(Queued, Arc<Watch>),
    /// Consecutive commands of a connection, which are to run on one core.
    Pipeline(Commands),
    /// MULTI to EXEC.
    Transaction {
        commands: Commands,
        watch: Option<(Arc<Watch>, Vec<DbKey>)>,
    },
}

impl Work {
    pub fn requests(&self) -> impl Iterator<Item = (&'static Row, Words<'_>)> {
        let (one, several) = match self {
            Work::Command(it) | Work::Watch(it, _) => (Some((it.row, it.request.words())), None),
            Work::Pipeline(commands) | Work::Transaction { commands, .. } => (None, Some(commands)),
        };
        one.into_iter()
            .chain(several.into_iter().flat_map(Commands::iter))
    }

    pub fn grows(&self) -> bool {
        match self {
            Work::Command(queued) | Work::Watch(queued, _) => queued.row.is(Flags::GROWS),
            Work::Pipeline(commands) | Work::Transaction { commands, .. } => {
                commands.flags.contains(Flags::GROWS)
            }
        }
    }
}

/// The slot of a job's keys is moving between two nodes.
pub enum InTransit {
    /// With the address that it goes to.
    Leaving(u16, Box<str>),
    Arriving,
}

pub struct Job {
    pub work: Work,
    pub session: Session,
    pub reply_to: Address,
    /// Its rank among the jobs of its connection's round.
    pub number: usize,
    /// Whether it runs as a task that can pause.
    pub pauses: bool,
    /// How many other shards contribute.
    pub lenders: usize,
    pub hold: Option<Permit>,
    pub now: UnixMillis,
    /// If its changes are to be recorded: where, and under which rank.
    pub ticket: Option<(Ticket, u32)>,
    pub transit: Option<InTransit>,
}

impl Job {
    pub fn is_detached(&self) -> bool {
        matches!(&self.work, Work::Command(queued) if queued.row.is(Flags::DETACHED))
    }
}

/// Names a job among all those in flight.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct JobId {
    pub origin: ShardId,
    pub serial: u64,
}

/// What a job needs of one shard.
pub enum Need {
    Keys(Loan),
    Shard,
}

impl Need {
    /// None for a whole shard.
    pub fn keys(&self) -> impl Iterator<Item = &DbKey> {
        let loan = match self {
            Need::Keys(loan) => Some(loan),
            Need::Shard => None,
        };
        loan.into_iter().flat_map(Loan::keys)
    }
}

pub enum Role {
    Runs(Box<Job>),
    Lends { to: ShardId },
}

pub struct LockRequest {
    pub job_id: JobId,
    pub need: Need,
    pub role: Role,
    /// That of its command, among those of its tick.
    pub rank: u32,
}

impl LockRequest {
    /// Whether its job needs other shards too.
    #[inline]
    pub fn spans_shards(&self) -> bool {
        !matches!(&self.role, Role::Runs(job) if job.lenders == 0)
    }
}

/// What a job has been granted by one shard, and must return.
pub enum Holding {
    Keys(LentKeys),
    Shard(Box<Keyspace>),
}

pub struct LentKeys {
    pub home: ShardId,
    pub claim: Claim,
    pub loan: Loan,
}

pub struct Answer {
    pub number: usize,
    /// Empty if the command blocked.
    pub reply: Vec<u8>,
    pub splices: Splices,
    pub _charge: Charge,
    pub waiter: Option<Arc<Waiter>>,
    /// The session as the job left it.
    pub session: Session,
}
