//! What a run measures of a cluster, beyond the totals.

use std::collections::BTreeMap;

use crate::stats::Tally;

#[derive(Default, Clone)]
pub struct NodeFigures {
    /// Of the requests to which it gave the final reply, without hits or error texts.
    pub tally: Tally,
    pub moved: u64,
    pub ask: u64,
    /// Requests that it told to wait, or that were in flight on a connection that was lost.
    pub retries: u64,
    pub lost_connections: u64,
    pub server_cpu_seconds: Option<f64>,
}

impl NodeFigures {
    pub fn server_cpu_us_per_request(&self) -> Option<f64> {
        let requests = Some(self.tally.requests()).filter(|&requests| requests > 0)?;
        Some(self.server_cpu_seconds? * 1e6 / requests as f64)
    }

    fn add(&mut self, other: &Self) {
        self.tally.add(&other.tally);
        self.moved += other.moved;
        self.ask += other.ask;
        self.retries += other.retries;
        self.lost_connections += other.lost_connections;
        self.server_cpu_seconds = self
            .server_cpu_seconds
            .zip(other.server_cpu_seconds)
            .map(|(a, b)| a + b);
    }
}

/// From the first send of a request that had to be sent again, to its final reply.
#[derive(Clone, Copy)]
pub struct Outage {
    pub slot: u16,
    pub start_seconds: f64,
    pub seconds: f64,
}

impl Outage {
    pub fn new(slot: u16, start_ns: u64, end_ns: u64) -> Self {
        Self {
            slot,
            start_seconds: start_ns as f64 / 1e9,
            seconds: end_ns.saturating_sub(start_ns) as f64 / 1e9,
        }
    }

    pub fn keep_if_longer(self, longest: &mut Option<Self>) {
        if longest.is_none_or(|longest| self.seconds > longest.seconds) {
            *longest = Some(self);
        }
    }
}

#[derive(Default, Clone)]
pub struct ClusterFigures {
    /// By address.
    pub nodes: BTreeMap<String, NodeFigures>,
    pub longest_outage: Option<Outage>,
}

impl ClusterFigures {
    /// Adds those of another thread, or of a run that began `offset_seconds` later.
    pub fn add(&mut self, other: &Self, offset_seconds: f64) {
        for (name, node) in &other.nodes {
            let sum = self.nodes.entry(name.clone());
            sum.and_modify(|sum| sum.add(node))
                .or_insert_with(|| node.clone());
        }
        if let Some(mut outage) = other.longest_outage {
            outage.start_seconds += offset_seconds;
            outage.keep_if_longer(&mut self.longest_outage);
        }
    }
}
