//! CLUSTER INFO, and the figures that it shares with the metrics.

use std::fmt::Write;
use std::sync::atomic::Ordering::Relaxed;

use keyloom_cluster::wire::Kind;
use keyloom_cluster::{NodeFlags, Topology, Traffic};

use super::views::with_topology;
use crate::engine::prelude::*;
use crate::state::cluster::BusCounts;

pub fn commands() -> Vec<Command> {
    vec![
        row("cluster|info", 2, Flags::LOADING, info)
            .tips(&[tips::VARIES])
            .about("Says how the cluster stands, as this node sees it."),
    ]
}

/// Each array counts those that are well, suspected and failed.
#[derive(Default)]
pub struct Summary {
    pub slots: [usize; 3],
    pub nodes: [usize; 3],
    voters: [usize; 3],
    pub current_epoch: u64,
    my_epoch: u64,
}

impl Summary {
    pub fn of(topology: &Topology) -> Self {
        let mut summary = Self {
            current_epoch: topology.current_epoch(),
            my_epoch: topology.head(topology.me()).epoch,
            ..Self::default()
        };
        for node in topology.nodes() {
            let health = match node.is(NodeFlags::FAILED) {
                true => 2,
                false => usize::from(node.is(NodeFlags::SUSPECTED)),
            };
            summary.slots[health] += node.slots.len();
            summary.nodes[health] += 1;
            summary.voters[health] += usize::from(node.votes());
        }
        summary
    }
}

fn info(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let Summary {
        slots,
        nodes,
        voters,
        current_epoch,
        my_epoch,
    } = with_topology(call, Summary::of)?;
    let (node, idle) = (call.state.cluster.get(), BusCounts::default());
    let (is_down, traffic) = node.map_or((false, Traffic::default()), |node| {
        let cluster = &node.machine.lock().cluster;
        (cluster.is_down(), cluster.traffic())
    });
    let mut text = format!("cluster_state:{}\r\n", if is_down { "fail" } else { "ok" });
    let mut field = |name: &str, value: u64| _ = write!(text, "{name}:{value}\r\n");
    for (name, count) in [
        ("cluster_slots_assigned", slots.iter().sum()),
        ("cluster_slots_ok", slots[0]),
        ("cluster_slots_pfail", slots[1]),
        ("cluster_slots_fail", slots[2]),
        ("cluster_nodes_pfail", nodes[1]),
        ("cluster_nodes_fail", nodes[2]),
        ("cluster_voting_nodes_pfail", voters[1]),
        ("cluster_voting_nodes_fail", voters[2]),
        ("cluster_known_nodes", nodes.iter().sum()),
        ("cluster_size", voters.iter().sum()),
    ] {
        field(name, count as u64);
    }
    field("cluster_current_epoch", current_epoch);
    field("cluster_my_epoch", my_epoch);
    for (way, counts) in [("sent", traffic.sent), ("received", traffic.received)] {
        for ((_, kind), count) in Kind::ALL.iter().zip(counts).filter(|&(_, count)| count > 0) {
            field(&format!("cluster_stats_messages_{kind}_{way}"), count);
        }
        field(
            &format!("cluster_stats_messages_{way}"),
            counts.iter().sum(),
        );
    }
    let counts = node.map_or(&idle, |node| &node.counts);
    for (name, count) in [
        ("cluster_stats_bytes_sent", &counts.bytes_sent),
        ("cluster_stats_bytes_received", &counts.bytes_received),
        (
            "cluster_stats_pubsub_bytes_sent",
            &counts.publication_bytes_sent,
        ),
        (
            "cluster_stats_pubsub_bytes_received",
            &counts.publication_bytes_received,
        ),
        (
            "total_cluster_links_buffer_limit_exceeded",
            &counts.overflowed_links,
        ),
    ] {
        field(name, count.load(Relaxed));
    }
    reply.verbatim(b"txt", text.as_bytes());
    Ok(())
}
