//! The state after each prefix of the serial history, and the check that replicas show no other.

use keyloom_protocol::Frame;
use keyloom_shard::{DbKey, Expiry};

use super::probes::{self, PROBES};
use crate::simulation::world::World;

/// What one atomic read has shown.
pub struct Sighting {
    /// By the index of the probe.
    pub replies: Vec<(usize, Frame)>,
    /// The earlier sightings that it must not be older than: those that were over before it was
    /// asked for, and the one before it on its connection.
    pub follows_first: usize,
    pub follows_own: Option<usize>,
}

struct Prefix {
    steps: usize,
    replies: Vec<Frame>,
    /// The keys of waiters that are being served, each in a transaction of its own.
    unsettled: Vec<String>,
}

/// The history has an eviction as early as it can stand, and the stream may have it up to its
/// shard's next tick.
struct Straggler {
    steps: std::ops::RangeInclusive<usize>,
    probe: usize,
    reply: Frame,
}

#[derive(Default)]
pub struct Prefixes {
    list: Vec<Prefix>,
    stragglers: Vec<Straggler>,
}

impl Prefixes {
    /// `oracle` has played that many steps, of which the last has ended the `served` requests' waits.
    pub fn add(&mut self, oracle: &World, steps: usize, served: &[&str]) {
        let replies = probes::read_all(oracle, Expiry::Hides);
        if !served.is_empty() {
            let words = served.iter().flat_map(|request| request.split(' '));
            self.list.push(Prefix {
                steps,
                replies: replies.clone(),
                unsettled: words.map(String::from).collect(),
            });
        }
        self.list.push(Prefix {
            steps,
            replies,
            unsettled: Vec::new(),
        });
    }

    /// Due before the state without the key is added.
    pub fn add_eviction(&mut self, key: &DbKey, latest_steps: usize) {
        let last = self.list.last().expect("the empty prefix comes first");
        let probes = (0..PROBES.len()).filter(|&probe| PROBES[probe].reads(key));
        self.stragglers.extend(probes.map(|probe| Straggler {
            steps: last.steps..=latest_steps,
            probe,
            reply: last.replies[probe].clone(),
        }));
    }

    fn explains(&self, prefix: &Prefix, (probe, reply): &(usize, Frame)) -> bool {
        let straggles = |it: &Straggler| {
            it.probe == *probe && it.steps.contains(&prefix.steps) && it.reply == *reply
        };
        prefix.replies[*probe] == *reply
            || prefix.unsettled.contains(&PROBES[*probe].key)
            || self.stragglers.iter().any(straggles)
    }

    /// Gives each sighting the shortest prefix that it can have, which leaves the most for the rest.
    /// An error describes the first that has none.
    pub fn explain(&self, sightings: &[Sighting]) -> Result<(), String> {
        // For each sighting: its prefix, and the longest of those before it.
        let (mut found, mut longest) = (Vec::new(), vec![0]);
        for (number, sighting) in sightings.iter().enumerate() {
            let own = sighting.follows_own.map_or(0, |earlier| found[earlier]);
            let least = longest[sighting.follows_first].max(own);
            let fits = |&index: &usize| {
                (sighting.replies.iter()).all(|reply| self.explains(&self.list[index], reply))
            };
            let index = (least..self.list.len()).find(fits);
            let index = index.ok_or_else(|| self.describe(sighting, least))?;
            found.push(index);
            longest.push(longest[number].max(index));
        }
        Ok(())
    }

    fn describe(&self, sighting: &Sighting, least: usize) -> String {
        let misfits = |prefix: &Prefix| {
            let replies = sighting.replies.iter();
            Vec::from_iter(replies.filter(|reply| !self.explains(prefix, reply)))
        };
        let later = self.list[least..].iter();
        let nearest = later.min_by_key(|prefix| misfits(prefix).len()).unwrap();
        let mut text = format!(
            "no prefix of {} steps or more. The nearest has {}:",
            self.list[least].steps, nearest.steps
        );
        for (probe, reply) in misfits(nearest) {
            let (line, db, serial) = (&PROBES[*probe].line, PROBES[*probe].db.0, &nearest.replies);
            text += &format!("\n{line} in {db} is {reply:?}, not {:?}", serial[*probe]);
        }
        text
    }
}
