//! Electing a replica. It takes the next epoch and asks the primaries, each of which votes once in
//! an epoch. Two majorities share a voter, so no epoch has two winners.
//!
//! Replicas wait in turn, that with the most data first, so that votes are seldom split.

use std::collections::BTreeSet;

use super::Cluster;
use crate::Millis;
use crate::id::Id;
use crate::node::{Node, NodeFlags};
use crate::wire::{Body, Header};

pub(super) enum Election {
    /// From when its turn is counted.
    Waiting(Millis),
    Asking {
        since: Millis,
        epoch: u64,
        votes: BTreeSet<Id>,
    },
}

impl Cluster {
    /// Whether its data is recent enough to be elected with. The time that it takes to notice a
    /// failure does not count.
    pub fn has_fresh_data(&self) -> bool {
        self.in_step_at.is_some_and(|time| {
            let age = self.since(time) - self.options.node_timeout;
            self.options.max_data_age.is_none_or(|most| age <= most)
        })
    }

    fn is_candidate(&self) -> bool {
        let Some(primary) = self.topology.my_primary() else {
            return false;
        };
        let is_needed = primary.is(NodeFlags::FAILED) || self.progress.is_primary_empty;
        let may_stand = || primary.votes() && !self.options.never_fails_over;
        self.is_ordered_to_stand() || (is_needed && may_stand() && self.has_fresh_data())
    }

    /// How long votes are counted for. The next try comes after as long again.
    fn polling_time(&self) -> Millis {
        (2 * self.options.node_timeout).max(2000)
    }

    /// Long enough for the news of a failure, or of a winner, to get round.
    fn turn_time(&self) -> Millis {
        (self.options.node_timeout / 30).clamp(Self::TICK, 500)
    }

    pub(super) fn advance_election(&mut self) {
        if !self.is_candidate() {
            self.election = None;
            return;
        }
        match &self.election {
            Some(Election::Waiting(start)) => {
                if self.is_ordered_to_stand() || self.is_undisputed() || self.is_my_turn(*start) {
                    self.ask_for_votes();
                }
            }
            Some(Election::Asking {
                since,
                epoch,
                votes,
            }) => {
                let age = self.since(*since);
                if age <= self.polling_time() && votes.len() >= self.topology.majority() {
                    self.succeed_primary(*epoch);
                } else if age > 2 * self.polling_time() {
                    self.election = None;
                }
            }
            None => {
                let jitter = self.rng.i64(0..self.turn_time());
                self.election = Some(Election::Waiting(self.now + jitter));
                let primary = self.topology.me().primary;
                self.announce(|node| node.primary == primary);
                self.advance_election();
            }
        }
    }

    fn rivals(&self) -> impl Iterator<Item = &Node> {
        let me = self.topology.me();
        (self.topology.nodes()).filter(|node| node.primary == me.primary && node.id != me.id)
    }

    /// The turns that come first: better replicas, and other shards whose primaries have failed.
    fn turns_ahead(&self) -> Millis {
        let me = self.topology.me();
        let replicas = self.rivals().filter(|rival| {
            !rival.is(NodeFlags::NO_FAILOVER | NodeFlags::FAILED)
                && (rival.offset, me.id) > (me.offset, rival.id)
        });
        let shards = self.topology.voters().filter(|node| {
            node.is(NodeFlags::FAILED)
                && node.shard < me.shard
                && self.since(node.times.failed) < self.polling_time()
                && self.topology.replicas(node.id).next().is_some()
        });
        (2 * replicas.count() + shards.count()) as Millis
    }

    fn is_my_turn(&self, start: Millis) -> bool {
        self.since(start) >= (1 + self.turns_ahead()) * self.turn_time()
    }

    /// Every rival has given its last offset, and none is ahead, so there is nothing to wait for.
    fn is_undisputed(&self) -> bool {
        self.rivals().all(|it| it.is(NodeFlags::PRIMARY_FAILED)) && self.turns_ahead() == 0
    }

    fn ask_for_votes(&mut self) {
        // The request may overtake the news that the primary has failed.
        let is_forced =
            self.is_ordered_to_stand() || self.progress.is_primary_empty || self.is_undisputed();
        let epoch = self.next_epoch();
        self.election = Some(Election::Asking {
            since: self.now,
            epoch,
            votes: BTreeSet::new(),
        });
        self.note(format!("Asking for votes in epoch {epoch}"));
        self.broadcast(Body::VoteRequest { is_forced });
    }

    pub(super) fn count_vote(&mut self, header: &Header) {
        let may_vote = self.node(header.sender).votes();
        if let Some(Election::Asking { epoch, votes, .. }) = &mut self.election
            && may_vote
            && header.current_epoch >= *epoch
        {
            votes.insert(header.sender);
        }
    }

    /// Once another node has this election's epoch, or a later one, it is better to start again.
    pub(super) fn note_winner(&mut self, its_epoch: u64) {
        (self.election)
            .take_if(|it| matches!(it, Election::Asking { epoch, .. } if *epoch <= its_epoch));
    }

    pub(super) fn consider_voting(&mut self, request: &Header, is_forced: bool) {
        let (topology, epoch) = (&self.topology, request.current_epoch);
        if !topology.me().votes() {
            return;
        }
        let primary = self.node(request.sender).primary.map(|id| self.node(id));
        let refusal = match primary {
            _ if epoch < topology.current_epoch => "that epoch is over",
            _ if epoch <= topology.last_vote_epoch => "the vote is given",
            None => "it is no replica",
            Some(primary) if !is_forced && !primary.is(NodeFlags::FAILED) => "its primary is up",
            Some(_) if self.better_claimant(request).is_some() => "its slots have a newer owner",
            Some(_) => {
                self.topology.last_vote_epoch = epoch;
                self.commit();
                self.note(format!("Voting for {} in epoch {epoch}", request.sender));
                return self.send_to(request.sender, Body::Vote);
            }
        };
        self.correct(request);
        let sender = request.sender;
        self.note(format!("No vote for {sender} in epoch {epoch}: {refusal}"));
    }
}

#[cfg(test)]
impl Cluster {
    /// The fault that the simulation plants.
    pub(crate) fn forget_vote(&mut self) {
        self.topology.last_vote_epoch = 0;
    }
}
