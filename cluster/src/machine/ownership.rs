//! Roles, epochs and slots. A slot goes to the claim with the highest epoch. An election gives a
//! unique one; a node may also take the next one unasked, and if two do, the lower id takes another.

use super::{Action, Cluster};
use crate::id::Id;
use crate::node::NodeFlags;
use crate::slots::SlotSet;
use crate::topology::OpenSlot;
use crate::wire::{Body, Claim, Header};

impl Cluster {
    pub(super) fn next_epoch(&mut self) -> u64 {
        self.topology.current_epoch = self.topology.current_epoch.saturating_add(1);
        self.commit();
        self.topology.current_epoch
    }

    pub(super) fn take_next_epoch(&mut self) {
        self.topology.me_mut().epoch = self.next_epoch();
        self.has_news |= self.topology.me().votes();
    }

    /// Takes a heartbeat's word on what its sender is and owns.
    pub(super) fn take_role(&mut self, header: &Header) {
        let node = self.node(header.sender);
        // Messages on a node's two links can overtake each other.
        let is_stale = node.votes()
            && header.epoch < node.epoch
            && self.since(node.times.risen) < 2 * self.options.node_timeout;
        match header.primary {
            _ if is_stale => {}
            // A replica whose primary has been forgotten names none.
            None if header.flags.contains(NodeFlags::REPLICA) => {}
            None => self.take_primary(header),
            Some(primary) => self.take_replica(header, primary),
        }
        self.skip_middleman();
    }

    fn take_primary(&mut self, header: &Header) {
        let id = header.sender;
        if !self.node(id).is(NodeFlags::PRIMARY) {
            self.promote(id);
            if header.slots.is_empty() && !self.node(id).is(NodeFlags::EXTENSIONS) {
                let shard = Id::random(&mut self.rng);
                self.topology.set_shard(id, shard);
            }
        }
        if header.slots != self.node(id).slots || !self.topology.disowned.is_empty() {
            self.take_claim(id, header.epoch, &header.slots);
            self.correct(header);
        }
        let me = self.topology.me();
        if me.is(NodeFlags::PRIMARY) && me.epoch == header.epoch && me.id < id {
            self.take_next_epoch();
        }
    }

    fn take_replica(&mut self, header: &Header, primary: Id) {
        let (id, node) = (header.sender, self.node(header.sender));
        let named = self.topology.get(primary);
        let named = named.filter(|it| !it.is(NodeFlags::HANDSHAKE) && it.id != id);
        let is_known = node.is(NodeFlags::REPLICA) && node.primary == named.map(|it| it.id);
        if is_known {
            return;
        }
        let Some(named) = named else {
            self.topology.make_replica(id, id);
            return self.changed();
        };
        // It has swapped roles with its replica, whose own word has yet to come.
        if node.votes() && named.primary == Some(id) && header.epoch > node.epoch && named.is_peer()
        {
            let slots = node.slots.clone();
            self.take_update(Claim {
                owner: primary,
                epoch: header.epoch,
                slots,
            });
        }
        self.topology.make_replica(id, primary);
        self.changed();
    }

    fn promote(&mut self, id: Id) {
        self.topology.make_primary(id);
        self.topology.node(id).times.risen = self.now;
        self.changed();
    }

    pub(super) fn take_update(&mut self, claim: Claim) {
        let owner = self.topology.get(claim.owner);
        if owner.is_some_and(|it| it.is_peer() && it.epoch < claim.epoch) {
            self.promote(claim.owner);
            self.topology.node(claim.owner).epoch = claim.epoch;
            self.topology.current_epoch = self.topology.current_epoch.max(claim.epoch);
            self.take_claim(claim.owner, claim.epoch, &claim.slots);
        }
    }

    /// A node that owns any of these slots with a higher epoch.
    pub(super) fn better_claimant(&self, header: &Header) -> Option<Id> {
        let mut newer = (self.topology.voters())
            .filter(|node| node.epoch > header.epoch && node.id != header.sender);
        let found = newer.find(|node| !self.topology.defended_by(node, &header.slots).is_empty());
        found.map(|node| node.id)
    }

    /// Tells a node that claims slots which it has lost who has them now.
    pub(super) fn correct(&mut self, header: &Header) {
        if let Some(owner) = self.better_claimant(header).map(|id| self.node(id)) {
            let claim = Claim {
                owner: owner.id,
                epoch: owner.epoch,
                slots: &owner.slots - &self.topology.disowned,
            };
            self.send_to(header.sender, Body::Update(claim));
        }
    }

    fn take_claim(&mut self, id: Id, epoch: u64, claimed: &SlotSet) {
        let owned = self.node(id).slots.clone();
        self.topology.disowned = &(&self.topology.disowned - &owned) | &(&owned - claimed);
        let topology = &self.topology;
        let mut won = claimed - &owned;
        for rival in topology.voters().filter(|node| node.epoch >= epoch) {
            won = &won - &topology.defended_by(rival, &won);
        }
        if won.is_empty() {
            return;
        }
        let head = topology.head(topology.me());
        let lost = &head.slots & &won;
        let has_lost_all = !lost.is_empty() && lost.len() == head.slots.len();
        let is_successor = self.node(id).shard == head.shard;
        self.reroute_open_slots(id, &won);
        self.topology.assign(&won, Some(id));
        self.note_winner(epoch);
        self.changed();
        if has_lost_all && (is_successor || self.options.allows_replica_migration) {
            self.follow(id);
        } else if !lost.is_empty() && self.topology.me().is(NodeFlags::PRIMARY) {
            self.actions.push(Action::DropKeys(lost));
        }
    }

    /// A migration outlasts a failover at either end, but not the slot's going to another shard.
    fn reroute_open_slots(&mut self, winner: Id, won: &SlotSet) {
        let topology = &mut self.topology;
        let (shard, own_shard) = (topology.nodes[&winner].shard, topology.me().shard);
        topology.open_slots.retain(|&slot, open| {
            let partner = &topology.nodes[&*open.partner()];
            if partner.shard == shard && partner.slots.meets(won) {
                *open.partner() = winner;
            }
            match *open {
                _ if !won.contains(slot) => true,
                OpenSlot::MigratingTo(_) => shard == own_shard,
                OpenSlot::ImportingFrom(source) => source == winner,
            }
        });
    }

    /// Replicas form no chains.
    fn skip_middleman(&mut self) {
        let next = self.topology.my_primary().and_then(|it| it.primary);
        if let Some(id) = next.filter(|&id| self.node(id).is(NodeFlags::PRIMARY)) {
            self.follow(id);
        }
    }

    pub(super) fn follow(&mut self, primary: Id) {
        let me = self.topology.me();
        if me.primary == Some(primary) {
            return;
        }
        let (id, is_new_shard) = (me.id, me.shard != self.node(primary).shard);
        // A primary may have been replaced for having lost its data.
        let keeps_standing = !is_new_shard && me.is(NodeFlags::REPLICA);
        if is_new_shard {
            self.topology.open_slots.clear();
        }
        if !keeps_standing {
            self.topology.me_mut().offset = 0;
            self.in_step_at = None;
        }
        self.topology.make_replica(id, primary);
        self.start_afresh();
        self.note(format!("Now a replica of node {primary}"));
    }

    /// Takes over the slots of this node's primary.
    pub(super) fn succeed_primary(&mut self, epoch: u64) {
        let (id, slots) = (
            self.topology.me,
            self.topology.head(self.topology.me()).slots.clone(),
        );
        let slots = &slots - &self.topology.disowned;
        self.topology.make_primary(id);
        self.topology.me_mut().epoch = epoch;
        self.topology.assign(&slots, Some(id));
        self.start_afresh();
        self.note(format!("Now the primary of its shard, in epoch {epoch}"));
    }

    /// Due after any change of this node's role or primary.
    pub(super) fn start_afresh(&mut self) {
        (self.election, self.handover) = (None, None);
        (self.progress.is_primary_empty, self.has_news) = (false, true);
        self.commit();
    }
}
