//! The rows of Cluster mode.

use super::{Setting, value};

pub fn rows() -> Vec<Setting> {
    vec![
        value("cluster-enabled", |s| &mut s.cluster.mode).at_start().about(
            "`yes` makes it a node of a cluster. `emulated` has it pose as a whole one, to clients.",
        ),
        value("cluster-allow-reads-when-down", |s| &mut s.cluster.reads_when_down)
            .about("Whether a node answers reads of its slots while the cluster is down."),
        value("cluster-allow-pubsubshard-when-down", |s| &mut s.cluster.shard_channels_when_down)
            .about("The same for shard channels."),
    ]
}
