//! What the CLUSTER commands change. Nodes are named by the text that the client has sent.

use std::net::IpAddr;

use super::{Action, Cluster};
use crate::id::Id;
use crate::node::{Address, Node, NodeFlags};
use crate::refusal::{Refusal, shown};
use crate::slots::{SLOTS, SlotSet};
use crate::topology::OpenSlot;

type Outcome<T = ()> = Result<T, Refusal>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reset {
    Soft,
    /// With a new id, and epochs from zero.
    Hard,
}

/// The forms of SETSLOT.
#[derive(Debug, Clone, Copy)]
pub enum SlotChange<'a> {
    Migrating(&'a [u8]),
    Importing(&'a [u8]),
    Stable,
    Node(&'a [u8]),
}

fn refuse_if(is_wrong: bool, refusal: Refusal) -> Outcome {
    if is_wrong { Err(refusal) } else { Ok(()) }
}

impl Cluster {
    /// A made-up id would not outlast its handshake.
    fn find_member(&self, name: &[u8]) -> Outcome<&Node> {
        let node = self.topology.find(name)?;
        refuse_if(
            node.is(NodeFlags::HANDSHAKE),
            Refusal::UnknownNode(shown(name)),
        )?;
        Ok(node)
    }

    fn is_primary(&self) -> bool {
        self.topology.me().is(NodeFlags::PRIMARY)
    }

    pub fn meet(&mut self, ip: IpAddr, port: u16, bus_port: u16) -> Outcome {
        let ip = ip.to_canonical().to_string();
        let address = Address::from_ports(ip, [port, 0, bus_port], self.options.is_tls);
        let started = self.start_handshake(address, NodeFlags::MEET);
        refuse_if(started.is_none(), Refusal::TooManyNodes)
    }

    pub fn forget(&mut self, name: &[u8]) -> Outcome {
        if Id::parse(name).is_some_and(|id| self.forgotten.contains_key(&id)) {
            return Ok(());
        }
        let (id, me) = (self.topology.find(name)?.id, self.topology.me());
        refuse_if(id == me.id, Refusal::ForgetMyself)?;
        refuse_if(Some(id) == me.primary, Refusal::ForgetPrimary)?;
        self.forget_for(id, self.options.forget_for);
        Ok(())
    }

    pub fn add_slots(&mut self, slots: impl Iterator<Item = u16>) -> Outcome {
        let taken = self.assigned_slots();
        let slots = distinct(slots, |it| {
            refuse_if(taken.contains(it), Refusal::SlotBusy(it))
        })?;
        refuse_if(!self.is_primary(), Refusal::SlotsOnReplica)?;
        self.give(&slots, Some(self.topology.me));
        Ok(())
    }

    pub fn delete_slots(&mut self, slots: impl Iterator<Item = u16>) -> Outcome {
        let taken = self.assigned_slots();
        let check = |it| refuse_if(!taken.contains(it), Refusal::SlotUnassigned(it));
        self.give(&distinct(slots, check)?, None);
        Ok(())
    }

    pub fn flush_slots(&mut self, has_keys: bool) -> Outcome {
        refuse_if(has_keys, Refusal::FlushWithKeys)?;
        self.give(&self.topology.me().slots.clone(), None);
        Ok(())
    }

    fn assigned_slots(&self) -> SlotSet {
        (self.topology.nodes()).fold(SlotSet::default(), |all, node| &all | &node.slots)
    }

    fn give(&mut self, slots: &SlotSet, owner: Option<Id>) {
        (self.topology.open_slots).retain(|&slot, open| {
            !slots.contains(slot) || matches!(open, OpenSlot::MigratingTo(_))
        });
        self.topology.assign(slots, owner);
        self.has_news |= owner.is_some();
        self.changed();
    }

    /// `has_keys` is whether this node has any in the slot.
    pub fn set_slot(&mut self, slot: u16, change: SlotChange, has_keys: bool) -> Outcome {
        refuse_if(!self.is_primary(), Refusal::SetSlotOnReplica)?;
        let is_mine = self.topology.me().slots.contains(slot);
        match change {
            SlotChange::Migrating(_) => refuse_if(!is_mine, Refusal::NotOwner(slot))?,
            SlotChange::Importing(_) => refuse_if(is_mine, Refusal::AlreadyOwner(slot))?,
            _ => {}
        }
        self.change_slot(slot, change, has_keys)
    }

    /// A primary passes SETSLOT to its replicas, so that a migration outlasts a failover.
    pub fn mirror_set_slot(&mut self, slot: u16, change: SlotChange) -> Outcome {
        refuse_if(self.is_primary(), Refusal::SetSlotOnReplica)?;
        self.change_slot(slot, change, false)
    }

    fn change_slot(&mut self, slot: u16, change: SlotChange, has_keys: bool) -> Outcome {
        let open = match change {
            SlotChange::Migrating(name) => Some(OpenSlot::MigratingTo(self.partner(name)?)),
            SlotChange::Importing(name) => Some(OpenSlot::ImportingFrom(self.partner(name)?)),
            SlotChange::Stable => None,
            SlotChange::Node(name) => return self.hand_slot_to(slot, name, has_keys),
        };
        match open {
            Some(open) => self.topology.open_slots.insert(slot, open),
            None => self.topology.open_slots.remove(&slot),
        };
        self.changed();
        Ok(())
    }

    fn partner(&self, name: &[u8]) -> Outcome<Id> {
        let node = (self.find_member(name)).map_err(|_| Refusal::UnknownPartner(shown(name)))?;
        refuse_if(node.is(NodeFlags::MYSELF), Refusal::TargetIsMyself)?;
        refuse_if(node.is(NodeFlags::REPLICA), Refusal::TargetIsReplica)?;
        Ok(node.id)
    }

    fn hand_slot_to(&mut self, slot: u16, name: &[u8], has_keys: bool) -> Outcome {
        let (owner, head) = (
            self.find_member(name)?,
            self.topology.head(self.topology.me()),
        );
        refuse_if(owner.is(NodeFlags::REPLICA), Refusal::TargetIsReplica)?;
        let (id, is_ours) = (owner.id, owner.id == head.id);
        let is_given_away = head.slots.contains(slot) && !is_ours;
        refuse_if(is_given_away && has_keys, Refusal::SlotHasKeys(slot))?;
        let was_last = is_given_away && head.slots.len() == 1;
        let open = self.topology.open_slots.get(&slot);
        let ends_import = is_ours && matches!(open, Some(OpenSlot::ImportingFrom(_)));
        if ends_import || (!has_keys && matches!(open, Some(OpenSlot::MigratingTo(_)))) {
            self.topology.open_slots.remove(&slot);
        }
        self.topology.make_primary(id);
        self.topology.assign(&SlotSet::from_iter([slot]), Some(id));
        self.changed();
        if ends_import && self.is_primary() {
            self.bump_epoch();
            self.has_news = true;
        }
        if was_last && self.options.allows_replica_migration {
            self.follow(id);
        }
        Ok(())
    }

    /// Returns false if this node's epoch is the highest already.
    pub fn bump_epoch(&mut self) -> bool {
        let epoch = self.topology.me().epoch;
        let is_behind = epoch == 0 || epoch < self.topology.current_epoch;
        if is_behind {
            self.take_next_epoch();
        }
        is_behind
    }

    pub fn set_epoch(&mut self, epoch: u64) -> Outcome {
        refuse_if(self.topology.nodes.len() > 1, Refusal::EpochInCompany)?;
        refuse_if(self.topology.me().epoch != 0, Refusal::EpochAlreadySet)?;
        self.topology.me_mut().epoch = epoch;
        self.topology.current_epoch = self.topology.current_epoch.max(epoch);
        self.commit();
        Ok(())
    }

    pub fn replicate(&mut self, name: &[u8], has_keys: bool) -> Outcome {
        let (primary, me) = (self.find_member(name)?, self.topology.me());
        refuse_if(primary.id == me.id, Refusal::ReplicateMyself)?;
        refuse_if(primary.is(NodeFlags::REPLICA), Refusal::ReplicateReplica)?;
        let has_data = has_keys || !me.slots.is_empty();
        refuse_if(self.is_primary() && has_data, Refusal::ReplicateWithData)?;
        self.follow(primary.id);
        Ok(())
    }

    /// Makes a replica an empty primary, in a shard of its own.
    pub fn leave_shard(&mut self) {
        if !self.is_primary() {
            self.topology.make_primary(self.topology.me);
            self.actions
                .push(Action::DropKeys((0..SLOTS as u16).collect()));
            self.found_shard();
        }
    }

    fn found_shard(&mut self) {
        let shard = Id::random(&mut self.rng);
        self.topology.set_shard(self.topology.me, shard);
        self.topology.open_slots.clear();
        self.start_afresh();
    }

    pub fn reset(&mut self, how: Reset, has_keys: bool) -> Outcome {
        refuse_if(self.is_primary() && has_keys, Refusal::ResetWithKeys)?;
        self.leave_shard();
        self.close_all();
        self.forgotten.clear();
        let mut me = self.topology.me().clone();
        (me.slots, self.topology.disowned) = Default::default();
        if how == Reset::Hard {
            (me.id, me.epoch) = (Id::random(&mut self.rng), 0);
            (self.topology.current_epoch, self.topology.last_vote_epoch) = (0, 0);
        }
        self.topology.me = me.id;
        self.topology.nodes = [(me.id, me)].into();
        self.found_shard();
        Ok(())
    }

    /// At the start, a primary takes the free slots in which it has keys. Those that another node
    /// owns are left open, so that no key is lost and `redis-cli --cluster fix` can move them.
    pub(super) fn account_for(&mut self, occupied: &[u16]) {
        if !self.is_primary() {
            return;
        }
        let strays = &occupied.iter().copied().collect() - &self.topology.me().slots;
        let free = &strays - &self.assigned_slots();
        for slot in (&strays - &free).iter() {
            let owner = self.topology.owner(slot).expect("it is not free").id;
            (self.topology.open_slots.entry(slot)).or_insert(OpenSlot::ImportingFrom(owner));
        }
        if !strays.is_empty() {
            self.give(&free, Some(self.topology.me));
            let (taken, open) = (free.len(), strays.len() - free.len());
            self.note(format!(
                "There are keys in slots that were not this node's: it takes {taken} slots that \
                 have no owner, and marks {open} as importing"
            ));
        }
    }
}

fn distinct(slots: impl Iterator<Item = u16>, check: impl Fn(u16) -> Outcome) -> Outcome<SlotSet> {
    let mut set = SlotSet::default();
    for slot in slots {
        check(slot)?;
        refuse_if(!set.insert(slot), Refusal::SlotRepeated(slot))?;
    }
    Ok(set)
}
