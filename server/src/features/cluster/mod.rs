//! Being a node of Redis Cluster. The protocol is `keyloom_cluster`; routing by slot is `slots`.
//!
//! - `bus`, `link`: the thread that drives the protocol, and each of its connections.
//! - `nodes_file`, `saver`: `nodes.conf`, and the thread that writes it.
//! - `machine`: what the protocol is told of the server, and what the server does at its word.
//! - `orders`, `slot_orders`: the CLUSTER commands that change something.
//! - `leaving`: the stop of a primary.
//! - `views`, `info`: those that describe the cluster, be it real or emulated.

mod bus;
mod info;
mod leaving;
mod link;
mod machine;
mod nodes_file;
mod orders;
mod saver;
mod slot_orders;
mod views;

pub use bus::Bus;
pub use info::Summary;
pub use leaving::{hand_over, owns_slots};
pub use machine::{obey, reaches_primary};

use crate::config::ClusterMode;
use crate::engine::prelude::*;
use crate::state::cluster::ClusterNode;

pub fn commands() -> Vec<Command> {
    let families = [
        views::commands(),
        info::commands(),
        orders::commands(),
        slot_orders::commands(),
    ];
    families.into_iter().flatten().collect()
}

/// For the commands that need a real cluster.
fn this_node<'a>(call: &Call<'a>) -> Result<&'a ClusterNode> {
    call.state
        .cluster
        .get()
        .ok_or(match call.settings.cluster.mode {
            ClusterMode::Emulated => Error::ClusterEmulated,
            _ => Error::ClusterDisabled,
        })
}
