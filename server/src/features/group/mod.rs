//! A server that is one of a group under Sentinels, with no operator at hand as it starts.
//!
//! The Sentinels decide every failover. This does what they leave to whoever starts the servers: it
//! asks them who the primary is, chooses the first one, and has them watch it.
//!
//! - `survey`: what the Sentinels and the other members have said lately.
//! - `peer`: the threads that ask them.
//! - `follower`, `leader`: what a replica, and a primary, makes of that.

mod follower;
mod leader;
mod peer;
mod survey;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::replication;
use crate::base::process;
use crate::order::Order;
use crate::state::{Stage, State};
use follower::Follower;
use leader::Leader;
use peer::{Peer, Request};
use survey::{MemberReport, SentinelReport, Survey};

const PERIOD: Duration = Duration::from_millis(100);
/// How often the Sentinels are asked to fail over, until one does.
const FAILOVER_PERIOD: Duration = Duration::from_secs(1);

pub struct Group {
    state: Arc<State>,
    order: Arc<Order>,
    /// This server's index among the members.
    me: usize,
    members: Vec<Arc<Peer<MemberReport>>>,
    sentinels: Vec<Arc<Peer<SentinelReport>>>,
}

/// What is to be done after a look at the group.
#[derive(Debug, PartialEq, Eq)]
enum Step {
    Wait,
    Follow(usize),
    Lead,
    /// By way of this Sentinel.
    FailOver(usize),
    /// Have these Sentinels watch this server, whatever they watch now.
    Register(Vec<usize>),
}

impl Group {
    /// `None` if the settings name no group. Call it before anything is loaded: the server is then
    /// a replica that follows no one. An error is one line for the operator.
    pub fn prepare(state: &Arc<State>, order: &Arc<Order>) -> Result<Option<Arc<Self>>, String> {
        let settings = state.settings.current();
        let group = &settings.group;
        match (group.members.is_empty(), group.sentinels.is_empty()) {
            (true, true) => return Ok(None),
            (false, false) => {}
            _ => return Err("give both `group-members` and `group-sentinels`, or neither".into()),
        }
        let me = settings.place_in_group().ok_or_else(|| {
            let (host, port) = (
                &settings.replication.announced_host,
                settings.announced_port(),
            );
            format!(
                "`group-members` lacks this server, which `replica-announce-ip` makes {host}:{port}"
            )
        })?;
        state
            .settings
            .edit(|settings| settings.replication.primary = Some(group.members[me].clone()));
        Ok(Some(Arc::new(Self {
            members: (group.members.iter().map(|it| Peer::watch(it, state)))
                .collect::<Result<_, _>>()?,
            sentinels: (group.sentinels.iter().map(|it| Peer::watch(it, state)))
                .collect::<Result<_, _>>()?,
            state: state.clone(),
            order: order.clone(),
            me,
        })))
    }

    /// Call it once the data has been loaded.
    pub fn join(self: Arc<Self>) -> Result<(), String> {
        process::spawn("group".into(), move || {
            let mut is_elected = false;
            loop {
                match self.is_primary() {
                    true => self.lead(std::mem::take(&mut is_elected)),
                    false => is_elected = self.follow(),
                }
            }
        })
    }

    fn is_primary(&self) -> bool {
        self.state.settings.current().replication.primary.is_none()
    }

    /// Returns once it is a primary: true if it has made itself one.
    fn follow(&self) -> bool {
        let (state, mut follower) = (&*self.state, None);
        let (mut in_sync_since, mut sound_primary) = (None, None);
        while !self.is_primary() {
            let now = Instant::now();
            if state.replication.is_link_up.load(Relaxed) {
                follower = None;
                self.review_link(&mut sound_primary);
                if !state.group.is_known.load(Relaxed) {
                    let waited = now - *in_sync_since.get_or_insert(now);
                    let is_known = follower::is_known(&self.survey(now - waited, false), waited);
                    state.group.is_known.store(is_known, Relaxed);
                }
            } else if !state.lifecycle.is_stopping() {
                sound_primary = None;
                let settings = state.settings.current();
                let persists = settings.aof.is_on || !settings.save.is_empty();
                let follower = follower.get_or_insert_with(|| Follower::new(now, persists));
                let step = follower.decide(&self.survey(follower.since, true), now);
                if self.take(step) {
                    return true;
                }
            }
            sleep(PERIOD);
        }
        false
    }

    /// Asks around until the member that it follows is known to be a primary, and so `sound`.
    fn review_link(&self, sound: &mut Option<usize>) {
        let primary = self.state.settings.current().replication.primary.clone();
        let followed = (self.members.iter()).position(|it| Some(&it.address) == primary.as_ref());
        if let Some(followed) = followed.filter(|&it| *sound != Some(it)) {
            let survey = self.survey(Instant::now() - 3 * PERIOD, true);
            match follower::review_link(&survey, followed) {
                Some(step) => _ = self.take(step),
                None => *sound = Some(followed),
            }
        }
    }

    /// Returns once it is a replica.
    fn lead(&self, is_elected: bool) {
        let (state, mut leader) = (&*self.state, Leader::new(Instant::now(), is_elected));
        state.group.is_known.store(true, Relaxed);
        while self.is_primary() {
            let (now, wall_time) = (Instant::now(), state.clock.now());
            let survey = self.survey(leader.since, leader.is_disputed());
            let (step, is_sure) = leader.decide(&survey, !self.live_replicas().is_empty(), now);
            if is_sure {
                state.group.renew_lease(wall_time);
            }
            self.take(step);
            sleep(PERIOD);
        }
    }

    /// Returns whether it has made this server the primary.
    fn take(&self, step: Step) -> bool {
        match step {
            Step::Wait => {}
            Step::Follow(index) => {
                let primary = Some(self.members[index].address.clone());
                // Naming the same one again would lift the guard against an empty primary.
                if self.state.settings.current().replication.primary != primary {
                    replication::change_primary(&self.state, primary);
                }
            }
            Step::Lead => {
                tracing::info!("The group has no primary, and no member has newer data than this");
                return replication::change_primary(&self.state, None);
            }
            Step::FailOver(index) => self.sentinels[index].request(Request::FailOver),
            Step::Register(indexes) => {
                (indexes.iter()).for_each(|&index| self.sentinels[index].request(Request::Register))
            }
        }
        false
    }

    /// What has been said since `since`. The peers are asked for as long as this is called.
    fn survey(&self, since: Instant, asks_members: bool) -> Survey {
        let report = |(index, member): (_, &Arc<Peer<_>>)| match index == self.me {
            true => Some(MemberReport::own(&self.state, &self.order)),
            false => asks_members.then(|| member.latest(since))?,
        };
        Survey {
            me: self.me,
            members: self.members.iter().enumerate().map(report).collect(),
            sentinels: self.sentinels.iter().map(|it| it.latest(since)).collect(),
        }
    }

    /// The members that are in sync with this server, and have just been heard from.
    fn live_replicas(&self) -> Vec<usize> {
        let replicas = self.order.journal.logs().backlog.replicas.clone();
        let live = replicas.iter().filter(|replica| {
            let progress = replica.progress.lock();
            progress.stage == Stage::Online && self.state.clock.now() - progress.heard_at < 2000
        });
        live.filter_map(|replica| {
            let (host, port) = (replica.host(), replica.introduction.port);
            self.members.iter().position(|it| it.address.is(host, port))
        })
        .collect()
    }

    /// For a primary that is to stop. Waits until a Sentinel knows a replica that could take over.
    pub fn await_successor(&self) -> bool {
        let mut is_known = false;
        self.while_leading(|survey, replicas| {
            is_known = survey.sentinel_that_can_promote(replicas).is_some();
            !is_known
        });
        is_known
    }

    /// Has the Sentinels fail over, and steps down. The replicas have all, and writes are held.
    pub fn hand_over(&self) {
        tracing::info!("Handing over to a replica");
        let mut asked_at: Option<Instant> = None;
        self.while_leading(|survey, replicas| {
            if !survey.is_failing_over()
                && survey.verdict().is_some_and(|it| it.named == Some(self.me))
                && asked_at.is_none_or(|at| at.elapsed() >= FAILOVER_PERIOD)
                && let Some(index) = survey.sentinel_that_can_promote(replicas)
            {
                asked_at = Some(Instant::now());
                self.take(Step::FailOver(index));
            }
            true
        });
    }

    /// Goes on for as long as this is a primary that has replicas, and for `shutdown-timeout` at most.
    fn while_leading(&self, mut goes_on: impl FnMut(&Survey, &[usize]) -> bool) {
        let patience = Duration::from_secs(
            self.state
                .settings
                .current()
                .shutdown_timeout_seconds
                .into(),
        );
        let start = Instant::now();
        while self.is_primary() {
            let replicas = self.live_replicas();
            let survey = self.survey(start, false);
            if (replicas.is_empty() && !survey.is_failing_over()) || !goes_on(&survey, &replicas) {
                return;
            }
            if start.elapsed() >= patience {
                return tracing::warn!("No replica has taken over within shutdown-timeout");
            }
            sleep(PERIOD / 4);
        }
    }
}
