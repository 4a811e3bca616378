//! The replication thread. It sleeps for as long as the server has no part in any replication.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::replicas::Tending;
use super::{failover, role};
use crate::order::Order;
use crate::state::State;

const FAILOVER_PERIOD: Duration = Duration::from_millis(1);
const TENDING_PERIOD: Duration = Duration::from_millis(100);
const IDLE_PERIOD: Duration = Duration::from_secs(3600);

/// Call it once the data has been loaded.
pub fn supervise_for_ever(state: &Arc<State>, order: &Arc<Order>) {
    let mut tending = Tending::default();
    let mut epoch = role::complete_change(state, order);
    loop {
        let fails_over = failover::advance(state, order);
        // Whoever asked for the stream before this look is answered under the role that it finds.
        let replicas = order.journal.logs().backlog.replicas.clone();
        if state.replication.epoch.load(SeqCst) != epoch {
            epoch = role::complete_change(state, order);
            continue;
        }
        let has_backlog = tending.tend(&replicas, state, order);
        drop(replicas);
        state
            .replication
            .wait_for_ring(match (fails_over, has_backlog) {
                (true, _) => FAILOVER_PERIOD,
                (_, true) => TENDING_PERIOD,
                _ => IDLE_PERIOD,
            });
    }
}
