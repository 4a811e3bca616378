//! What the SAFE and FAILOVER options of SHUTDOWN mean to a node.

use std::cmp::Reverse;
use std::thread::sleep;
use std::time::{Duration, Instant};

use keyloom_cluster::NodeFlags;
use keyloom_protocol::Frame;

use super::machine::client_address;
use crate::features::outbound::Line;
use crate::state::State;

pub fn owns_slots(state: &State) -> bool {
    (state.cluster.get()).is_some_and(|node| node.machine.lock().cluster.topology().me().votes())
}

/// Asks the replica that is furthest ahead for a manual failover, and waits for as long as one may take.
pub fn hand_over(state: &State) {
    let Some(node) = state.cluster.get().filter(|_| owns_slots(state)) else {
        return;
    };
    let settings = state.settings.current();
    let heirs = {
        let machine = node.machine.lock();
        let topology = machine.cluster.topology();
        let mut replicas = Vec::from_iter(topology.replicas(topology.me().id));
        replicas.retain(|it| !it.is(NodeFlags::DOWN));
        replicas.sort_by_key(|it| Reverse(it.offset));
        Vec::from_iter(replicas.iter().map(|it| client_address(it, &settings)))
    };
    let agrees = |heir| {
        let reply = Line::open(heir, &settings).and_then(|mut it| it.ask(&["CLUSTER", "FAILOVER"]));
        let refusal = match reply {
            Ok(Frame::Error(error)) | Err(error) => error,
            Ok(_) => return true,
        };
        tracing::warn!(replica = %heir, refusal, "A replica will not take over");
        false
    };
    let Some(heir) = heirs.iter().find(|&heir| agrees(heir)) else {
        return tracing::warn!("There is no replica to take over");
    };
    tracing::info!(replica = %heir, "Handing over");
    let patience = Duration::from_millis(settings.cluster.manual_failover_timeout_ms as u64);
    let start = Instant::now();
    while owns_slots(state) {
        if start.elapsed() >= patience {
            return tracing::warn!("The replica has not taken over in time");
        }
        sleep(Duration::from_millis(10));
    }
}
