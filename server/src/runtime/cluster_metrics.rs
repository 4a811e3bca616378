//! The metrics of a cluster's node.

use std::sync::atomic::Ordering::Relaxed;

use super::metrics::Page;
use crate::features::cluster::Summary;
use crate::state::cluster::ClusterNode;

const HEALTHS: [&str; 3] = ["ok", "suspected", "failed"];

pub fn write(page: &mut Page, node: &ClusterNode) {
    let (summary, is_up, own_slots, open_slots) = {
        let cluster = &node.machine.lock().cluster;
        let topology = cluster.topology();
        let (own, open) = (topology.me().slots.len(), topology.open_slots().len());
        (Summary::of(topology), !cluster.is_down(), own, open)
    };
    let counts = &node.counts;
    for (name, help, value) in [
        ("up", "Whether this node serves keys.", is_up.into()),
        (
            "epoch",
            "It rises with each election.",
            summary.current_epoch,
        ),
        ("own_slots", "The slots that it owns.", own_slots as u64),
        (
            "open_slots",
            "Those that it imports or migrates.",
            open_slots as u64,
        ),
        (
            "links",
            "Connections of the bus.",
            counts.links.load(Relaxed),
        ),
        (
            "sent_bytes_total",
            "Sent on the bus.",
            counts.bytes_sent.load(Relaxed),
        ),
        (
            "received_bytes_total",
            "Received on the bus.",
            counts.bytes_received.load(Relaxed),
        ),
    ] {
        page.single(&format!("cluster_{name}"), help, value);
    }
    for (name, help, values) in [
        ("cluster_nodes", "Known nodes.", summary.nodes),
        (
            "cluster_slots",
            "Slots, by their owner's health.",
            summary.slots,
        ),
    ] {
        page.by("health", name, help, HEALTHS.into_iter().zip(values));
    }
    let reasons = [
        ("overflow", &counts.overflowed_links),
        ("malformed", &counts.malformed_messages),
    ];
    page.by(
        "reason",
        "cluster_dropped_links_total",
        "Links that this node has closed for a fault.",
        reasons.map(|(reason, count)| (reason, count.load(Relaxed))),
    );
}
