//! The settings of a node.

use crate::Millis;
use crate::node::{Address, Labels};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Options {
    /// As it is announced. Without an IP, each peer uses the one that it sees.
    pub address: Address,
    pub labels: Labels,
    /// Whether the bus runs over TLS, which decides the order of the ports in messages.
    pub is_tls: bool,
    pub node_timeout: Millis,
    pub manual_failover_timeout: Millis,
    /// How long gossip cannot bring a forgotten node back.
    pub forget_for: Millis,
    /// A replica that has been cut off from its primary for longer does not stand for election.
    pub max_data_age: Option<Millis>,
    pub never_fails_over: bool,
    pub requires_full_coverage: bool,
    pub allows_replica_migration: bool,
    /// How many working replicas a primary keeps when one moves away.
    pub migration_barrier: usize,
}
