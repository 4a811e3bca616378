//! A replica: a world of its own, which keeps up with the primary as best it can.

use crossbeam_utils::sync::WaitGroup;
use fastrand::Rng;
use keyloom_shard::Expiry;

use super::link::Link;
use super::prefixes::Sighting;
use super::probes::{self, PROBES, READ_AT};
use super::readers::Readers;
use crate::config::HostPort;
use crate::features::replication;
use crate::order::{SnapshotStep, StreamPoint};
use crate::simulation::world::{Fault, World};

/// That of the shortest request, so no two transactions end within this many bytes.
const SHORTEST_REQUEST_BYTES: u64 = 14;

/// How a replica's states are seen.
enum Witness {
    /// It is stopped after each transaction, and all of it is read.
    Inspector,
    /// They race with the stream, whose link breaks now and then.
    Readers(Readers),
}

pub struct Follower {
    world: World,
    link: Option<Link>,
    witness: Witness,
    rng: Rng,
    pub sightings: Vec<Sighting>,
    /// How often it has loaded a snapshot, and lost its link inside a request or a transaction.
    pub full_syncs: usize,
    pub torn_links: usize,
}

impl Follower {
    pub fn inspected() -> Self {
        Self::new(World::new(1, 0, None), Witness::Inspector, 0)
    }

    pub fn with_readers(shards: usize, seed: u64, fault: Option<Fault>) -> Self {
        let mut world = World::new(shards, seed, fault);
        let readers = Readers::connect(&mut world);
        Self::new(world, Witness::Readers(readers), seed)
    }

    fn new(mut world: World, witness: Witness, seed: u64) -> Self {
        world.state.settings.edit(|settings| {
            let (host, port) = ("primary".into(), 1);
            settings.replication.primary = Some(HostPort { host, port });
        });
        replication::prepare(&world.state, &world.order);
        // Most deadlines have then passed before they arrive, which must make no difference.
        world.set_time(READ_AT);
        Self {
            world,
            link: None,
            witness,
            rng: Rng::with_seed(seed),
            sightings: Vec::new(),
            full_syncs: 0,
            torn_links: 0,
        }
    }

    pub fn name(&self) -> &'static str {
        match self.witness {
            Witness::Inspector => "the replay on one shard",
            Witness::Readers(_) => "a replica's reader",
        }
    }

    /// Says where its data stands in the stream.
    pub fn start_at(&self, point: StreamPoint) {
        (self.world.order).change_logs(|logs| logs.backlog.restart_at(point));
    }

    /// Goes on until it has applied all that is in the backlog, or for that many steps.
    pub fn stir(&mut self, primary: &mut World, steps: usize) {
        for _ in 0..steps {
            if !self.advance_link(primary) {
                break;
            }
            match &mut self.witness {
                Witness::Inspector if self.link.as_ref().is_some_and(Link::is_waiting) => {
                    self.world.settle();
                    self.inspect();
                }
                Witness::Inspector => {}
                Witness::Readers(readers) => {
                    if self.rng.u8(..6) == 0 {
                        readers.ask(&mut self.world, self.sightings.len(), &mut self.rng);
                    }
                    self.world.stir(4);
                    readers.collect(&self.world, &mut self.sightings);
                }
            }
        }
    }

    fn inspect(&mut self) {
        let replies = probes::read_all(&self.world, Expiry::Hides);
        self.sightings.push(Sighting {
            replies: replies.into_iter().enumerate().collect(),
            follows_first: self.sightings.len(),
            follows_own: None,
        });
    }

    /// Returns false if there is nothing to do until the primary has moved.
    fn advance_link(&mut self, primary: &mut World) -> bool {
        let Some(link) = &mut self.link else {
            self.link = Link::open(primary, &mut self.world, &mut self.rng);
            return self.link.is_some() || self.resync(primary);
        };
        if link.is_waiting() {
            return true;
        }
        link.finish_applying(&self.world);
        let (breaks, max_bytes) = match self.witness {
            Witness::Inspector => (false, SHORTEST_REQUEST_BYTES),
            Witness::Readers(_) => {
                let most = [20, 200, 2000][self.rng.usize(..3)];
                (self.rng.u8(..12) == 0, self.rng.u64(1..most))
            }
        };
        if let Some(link) = self.link.take_if(|link| breaks || link.is_dismissed()) {
            self.torn_links += usize::from(link.is_midway());
            link.close(primary, &mut self.world);
            return true;
        }
        self.link.as_mut().is_some_and(|link| {
            link.feed(primary, &mut self.rng);
            link.receive(&mut self.world, max_bytes)
        })
    }

    /// Loads the primary's last snapshot if its backlog continues from there, or else asks for one.
    fn resync(&mut self, primary: &mut World) -> bool {
        primary.order.change_logs(|logs| logs.backlog.open());
        let last = (primary.snapshots.last()).filter(|_| !primary.is_saving());
        let usable = last.and_then(|snapshot| {
            let (point, logs) = (snapshot.point.clone()?, primary.order.journal.logs());
            (logs.backlog.continues(&point.id, point.offset)).then_some((snapshot, point))
        });
        let Some((snapshot, point)) = usable else {
            primary.save();
            return false;
        };
        let shards = snapshot.load(&self.world.state).into_iter();
        let steps = shards.map(|shard| {
            SnapshotStep::Run(Box::new(|view| view.replace_all(shard)), WaitGroup::new())
        });
        self.world.order.send_to_shards(steps, Box::new(|_| {}));
        self.world.collect_outside_mail();
        self.start_at(point);
        self.full_syncs += 1;
        true
    }

    /// Brings both to rest, at the same point of the stream.
    pub fn catch_up(&mut self, primary: &mut World) {
        let is_level = |replica: &World, primary: &World| {
            let [own, wanted] =
                [replica, primary].map(|it| it.order.journal.logs().backlog.point());
            own.zip(wanted)
                .is_some_and(|(own, wanted)| (own.id, own.offset) == (wanted.id, wanted.offset))
        };
        let has_caught_up = (0..1000).any(|_| {
            primary.settle();
            self.stir(primary, 1000);
            is_level(&self.world, primary) && !primary.is_saving()
        });
        assert!(has_caught_up, "{} is left behind", self.name());
        self.world.settle();
        if let Witness::Readers(readers) = &mut self.witness {
            readers.collect(&self.world, &mut self.sightings);
            assert!(readers.are_answered(), "a reader is left waiting");
        }
    }

    /// An error describes a difference. Expired keys count too, as only the stream removes them.
    pub fn compare_with(&self, primary: &World) -> Result<(), String> {
        let worlds = [&self.world, primary];
        let [own, wanted] = worlds.map(|world| probes::read_all(world, Expiry::Ignores));
        for (probe, (own, wanted)) in PROBES.iter().zip(own.iter().zip(&wanted)) {
            if own != wanted {
                let (line, db) = (&probe.line, probe.db.0);
                return Err(format!("{line} in {db} as {own:?}, not {wanted:?}"));
            }
        }
        match worlds.map(World::key_count) {
            [own, wanted] if own != wanted => Err(format!("{own} keys, not {wanted}")),
            _ => Ok(()),
        }
    }
}
