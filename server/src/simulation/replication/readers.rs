//! A replica's clients, which read many keys at once by each of the paths across shards.

use std::collections::VecDeque;

use fastrand::Rng;
use keyloom_protocol::Frame;
use keyloom_shard::DbIndex;

use super::prefixes::Sighting;
use super::probes::{PROBES, comparable};
use crate::simulation::world::World;

/// Each argument is a database's digit and a request.
const READ_ALL: &str = "local replies = {} for i, line in ipairs(ARGV) do \
    local words = {} for word in line:sub(2):gmatch('[^ ]+') do words[#words + 1] = word end \
    redis.call('select', line:sub(1, 1)) replies[i] = redis.pcall(unpack(words)) end return replies";
const PIPELINED_READS: usize = 2;

struct Read {
    /// The index of the request whose reply ends with those of the probes.
    request: usize,
    probes: Vec<usize>,
    follows_first: usize,
}

struct Reader {
    user: usize,
    db: DbIndex,
    unanswered: VecDeque<Read>,
    last_sighting: Option<usize>,
}

pub struct Readers(Vec<Reader>);

impl Readers {
    pub fn connect(replica: &mut World) -> Self {
        let readers = [0, 0, 1].map(|db| {
            let user = replica.connect();
            replica.users[user].send(&format!("SELECT {db}"));
            Reader {
                user,
                db: DbIndex(db),
                unanswered: VecDeque::new(),
                last_sighting: None,
            }
        });
        Self(readers.into())
    }

    /// Has one of them send a read, unless it has enough in flight. `sightings` are over by now.
    pub fn ask(&mut self, replica: &mut World, sightings: usize, rng: &mut Rng) {
        let reader = rng.choice(&mut self.0).unwrap();
        if reader.unanswered.len() == PIPELINED_READS {
            return;
        }
        let (user, db) = (&mut replica.users[reader.user], reader.db);
        let mut probes = Vec::from_iter(0..PROBES.len());
        let path = rng.u8(..12);
        if path == 0 {
            let lines = (PROBES.iter()).map(|it| format!(" \"{}{}\"", it.db.0, it.line));
            user.send(&format!(
                "EVAL_RO \"{READ_ALL}\" 0{}",
                String::from_iter(lines)
            ));
        } else if path < 8 {
            probes.retain(|&it| PROBES[it].db == db && PROBES[it].line.starts_with("GET "));
            let keys = probes.iter().map(|&it| format!(" {}", PROBES[it].key));
            user.send(&format!("MGET{}", String::from_iter(keys)));
        } else {
            let is_busy = |key: &str| key.starts_with(['k', 'l']);
            probes.retain(|&it| {
                PROBES[it].db == db && rng.u8(..8) < [1, 4][usize::from(is_busy(&PROBES[it].key))]
            });
            user.send("MULTI");
            // With this it is a job, to which its keys are lent. Without, it goes in one hop.
            if rng.bool() {
                user.send(&format!("SELECT {}", db.0));
            }
            probes.iter().for_each(|&it| user.send(&PROBES[it].line));
            user.send("EXEC");
        }
        reader.unanswered.push_back(Read {
            request: user.requests.len() - 1,
            probes,
            follows_first: sightings,
        });
    }

    /// Adds the reads that have been answered.
    pub fn collect(&mut self, replica: &World, sightings: &mut Vec<Sighting>) {
        for reader in &mut self.0 {
            let answers = &replica.users[reader.user].replies;
            while let Some(read) = (reader.unanswered).pop_front_if(|it| it.request < answers.len())
            {
                let Frame::Array(replies) = &answers[read.request] else {
                    panic!("a read fails: {:?}", answers[read.request]);
                };
                let replies = replies[replies.len() - read.probes.len()..].iter();
                sightings.push(Sighting {
                    replies: (read.probes.into_iter().zip(replies.map(comparable))).collect(),
                    follows_first: read.follows_first,
                    follows_own: reader.last_sighting.replace(sightings.len()),
                });
            }
        }
    }

    pub fn are_answered(&self) -> bool {
        self.0.iter().all(|reader| reader.unanswered.is_empty())
    }
}
