//! One behaviour each, on a quiet network. Of six hosts, 3, 4 and 5 follow 0, 1 and 2.

use super::world::{TIMEOUT, World};
use crate::wire::Publication;
use crate::{Failover, NodeFlags, OpenSlot, Reset, SlotChange, SlotSet};

fn primary_of(world: &World, host: usize) -> Option<crate::Id> {
    world.cluster(host).topology().me().primary
}

#[test]
fn the_replica_with_the_most_data_is_elected_and_the_old_primary_follows_it() {
    for seed in 0..6 {
        let mut world = World::formed(seed, 3, 6);
        let (behind, ahead) = [(3, 6), (6, 3)][seed as usize % 2];
        world.hosts[behind].can_sync = false;
        world.run_for(500);
        world.crash(0);
        let took = world.until("a failover", |it| it.is_primary(ahead));
        assert!((TIMEOUT / 2..2 * TIMEOUT).contains(&took), "{took}");
        world.hosts[behind].can_sync = true;
        world.start(0);
        assert!(world.cluster(0).is_down());
        world.settle();
        assert_eq!(primary_of(&world, 0), Some(world.id(ahead)));
        assert_eq!(primary_of(&world, behind), Some(world.id(ahead)));
    }
}

#[test]
fn a_replica_with_no_data_or_old_data_is_elected_only_by_force() {
    for has_restarted in [false, true] {
        let mut world = World::formed(1, 3, 3);
        world.hosts[3].can_sync = false;
        if has_restarted {
            world.crash(3);
            world.start(3);
        } else {
            world.run_for(12 * TIMEOUT);
        }
        world.crash(0);
        world.run_for(10 * TIMEOUT);
        assert!(!world.is_primary(3) && world.cluster(1).is_down());
        world.order(3, |it| it.fail_over(Failover::Force)).unwrap();
        world.settle();
        assert!(world.is_primary(3));
    }
}

#[test]
fn a_primary_in_the_minority_stops_serving_and_does_not_resume_before_it_has_heard() {
    let mut world = World::formed(2, 3, 3);
    world.hosts[0].side = 1;
    let took = world.until("it stops", |it| it.cluster(0).is_down());
    assert!(took <= TIMEOUT * 3 / 2 + 300, "{took}");
    world.until("a failover", |it| it.is_primary(3));
    let writes = world.hosts[0].progress.offset;
    (world.hosts[0].side, world.hosts[0].can_sync) = (0, false);
    world.until("it steps down", |it| !it.is_primary(0));
    assert_eq!(world.hosts[0].progress.offset, writes);
}

#[test]
fn a_manual_failover_waits_for_every_write() {
    let mut world = World::formed(3, 3, 3);
    world.hosts[3].can_sync = false;
    world.run_for(500);
    world
        .order(3, |it| it.fail_over(Failover::Orderly))
        .unwrap();
    world.run_for(1000);
    assert!(world.cluster(0).holds_writes() && !world.is_primary(3));
    world.run_for(6000);
    assert!(!world.cluster(0).holds_writes() && !world.is_primary(3));

    world
        .order(3, |it| it.fail_over(Failover::Orderly))
        .unwrap();
    world.run_for(500);
    let writes = world.hosts[0].progress.offset;
    world.hosts[3].can_sync = true;
    world.until("it takes over", |it| it.is_primary(3));
    assert!(world.hosts[3].progress.offset >= writes);
    world.settle();
    assert!(!world.cluster(0).holds_writes() && !world.is_primary(0));
}

#[test]
fn a_takeover_needs_no_majority() {
    let mut world = World::formed(4, 3, 3);
    (0..3).for_each(|host| world.crash(host));
    for host in 3..6 {
        world
            .order(host, |it| it.fail_over(Failover::Takeover))
            .unwrap();
    }
    world.settle();
    (0..3).for_each(|host| world.start(host));
    world.settle();
    assert!((0..3).all(|host| primary_of(&world, host) == Some(world.id(host + 3))));
}

#[test]
fn a_replica_replaces_a_primary_that_has_come_back_empty() {
    let mut world = World::formed(5, 3, 3);
    world.crash(0);
    world.start(0);
    world.hosts[3].progress.is_primary_empty = true;
    world.until("a failover", |it| !it.is_primary(0));
    world.settle();
}

#[test]
fn a_spare_replica_moves_to_a_primary_that_has_lost_its_own() {
    let mut world = World::formed(6, 3, 4);
    world.crash(4);
    let orphan = Some(world.id(1));
    world.until("a move", |it| {
        [3, 6].iter().any(|&host| primary_of(it, host) == orphan)
    });
    world.run_for(10 * TIMEOUT);
    assert_ne!(primary_of(&world, 3), primary_of(&world, 6));
}

#[test]
fn a_slot_moves_and_its_old_owner_drops_the_keys() {
    let mut world = World::formed(7, 3, 3);
    let (from, to) = (world.id(0), world.id(1));
    let (importing, migrating) = (
        SlotChange::Importing(from.as_bytes()),
        SlotChange::Migrating(to.as_bytes()),
    );
    world
        .order(1, |it| it.set_slot(9, importing, false))
        .unwrap();
    world
        .order(0, |it| it.set_slot(9, migrating, true))
        .unwrap();
    world
        .order(1, |it| {
            it.set_slot(9, SlotChange::Node(to.as_bytes()), true)
        })
        .unwrap();
    world.settle();
    assert_eq!(world.cluster(5).topology().owner(9).unwrap().id, to);
    assert_eq!(world.hosts[0].dropped, SlotSet::from_iter([9]));
    assert!(
        world
            .running()
            .all(|it| it.topology().open_slots().is_empty())
    );
}

#[test]
fn an_open_slot_follows_a_failover_at_its_other_end() {
    let mut world = World::formed(8, 3, 3);
    let to = world.id(1);
    world
        .order(0, |it| {
            it.set_slot(9, SlotChange::Migrating(to.as_bytes()), true)
        })
        .unwrap();
    world.crash(1);
    world.until("a failover", |it| it.is_primary(4));
    world.settle();
    let open = world.cluster(0).topology().open_slots()[&9];
    assert_eq!(open, OpenSlot::MigratingTo(world.id(4)));
}

#[test]
fn a_shard_that_loses_its_last_slot_follows_the_new_owner() {
    let mut world = World::formed(9, 3, 3);
    let slots = world.cluster(0).topology().me().slots.clone();
    world.order(1, |it| {
        it.delete_slots(slots.iter()).unwrap();
        it.add_slots(slots.iter()).unwrap();
        it.bump_epoch()
    });
    world.settle();
    assert!(
        [0, 3]
            .iter()
            .all(|&host| primary_of(&world, host) == Some(world.id(1)))
    );
}

#[test]
fn a_node_that_one_forgets_is_forgotten_by_all_and_can_join_again_after_a_reset() {
    let mut world = World::formed(10, 3, 1);
    let gone = world.id(3);
    world.order(1, |it| it.forget(gone.as_bytes())).unwrap();
    world.run_for(2 * super::options().forget_for);
    assert!((0..3).all(|host| world.cluster(host).topology().get(gone).is_none()));
    world.order(3, |it| it.reset(Reset::Hard, true)).unwrap();
    assert_eq!(world.hosts[3].dropped.len(), crate::SLOTS);
    world.meet(3, 0);
    world.settle();
    assert_ne!(world.id(3), gone);
}

#[test]
fn nodes_that_swap_addresses_find_each_other() {
    let mut world = World::formed(11, 3, 3);
    [1, 2].into_iter().for_each(|host| world.crash(host));
    (world.hosts[1].ip, world.hosts[2].ip) = (world.hosts[2].ip, world.hosts[1].ip);
    [1, 2].into_iter().for_each(|host| world.start(host));
    world.run_for(3 * TIMEOUT);
    world.settle();
    for view in world.running().map(|it| it.topology()) {
        let node = view.get(world.id(1)).unwrap();
        assert_eq!(node.address.ip, world.hosts[1].ip.to_string());
        assert!(!node.is(NodeFlags::NO_ADDRESS));
    }
}

#[test]
fn a_publication_reaches_all_nodes_or_its_shard() {
    let mut world = World::formed(12, 3, 3);
    // The later ones have the short header.
    world.run_for(2 * TIMEOUT);
    for is_sharded in [false, false, true] {
        let (channel, payload) = (b"news".to_vec(), b"hello".to_vec());
        world.order(0, |it| {
            it.publish(Publication {
                is_sharded,
                channel,
                payload,
            })
        });
    }
    world.run_for(100);
    let counts = Vec::from_iter(world.hosts.iter().map(|host| host.delivered));
    assert_eq!(counts, [0, 2, 2, 3, 2, 2]);
}
