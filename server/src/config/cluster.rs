//! The settings of Cluster mode.

use std::path::PathBuf;
use std::sync::Arc;

use keyloom_cluster::{Address, Labels};

use super::Settings;
use super::text::choice;
use crate::base::SlotMap;

choice!(ClusterMode { Off = "no", On = "yes", Emulated = "emulated" });
choice!(EndpointType { Ip = "ip", Hostname = "hostname", Unknown = "unknown-endpoint" });

#[derive(Debug, Clone)]
pub struct ClusterSettings {
    pub mode: ClusterMode,
    pub reads_when_down: bool,
    pub shard_channels_when_down: bool,
    pub file: PathBuf,
    /// Zero leaves it to [`Settings::bus_port`].
    pub(super) port: u16,
    pub uses_tls: bool,
    /// Whatever is empty or zero here is not announced.
    pub announced: Address,
    pub labels: Labels,
    pub endpoint_type: EndpointType,
    pub node_timeout_ms: i64,
    pub manual_failover_timeout_ms: i64,
    pub forget_seconds: i64,
    pub validity_factor: i64,
    pub never_fails_over: bool,
    pub requires_full_coverage: bool,
    pub allows_replica_migration: bool,
    pub migration_barrier: usize,
    /// Zero leaves it to the bus.
    pub send_limit: usize,
    /// Set in a real cluster alone. It is no setting, but changes as rarely, and is read as often.
    pub map: Option<Arc<SlotMap>>,
}

impl Default for ClusterSettings {
    fn default() -> Self {
        Self {
            mode: ClusterMode::Off,
            reads_when_down: false,
            shard_channels_when_down: true,
            file: "nodes.conf".into(),
            port: 0,
            uses_tls: false,
            announced: Address::default(),
            labels: Labels::default(),
            endpoint_type: EndpointType::Ip,
            node_timeout_ms: 15_000,
            manual_failover_timeout_ms: 5000,
            forget_seconds: 60,
            validity_factor: 10,
            never_fails_over: false,
            requires_full_coverage: true,
            allows_replica_migration: true,
            migration_barrier: 1,
            send_limit: 0,
            map: None,
        }
    }
}

impl Settings {
    /// As INFO and HELLO give it.
    pub fn mode_name(&self) -> &'static str {
        match self.cluster.mode {
            ClusterMode::Off => "standalone",
            _ => "cluster",
        }
    }

    /// The port that a node's bus listens on. An error says why these settings do not suit a node.
    pub fn bus_port(&self) -> Result<u16, String> {
        let (cluster, connections) = (&self.cluster, &self.connections);
        let client_port = if cluster.uses_tls {
            connections.tls_port
        } else {
            self.port
        };
        let trouble = match cluster.port {
            _ if self.replication.primary.is_some() || !self.group.members.is_empty() => {
                "a node of a cluster gets its primary from CLUSTER REPLICATE, and from no setting"
            }
            _ if cluster.uses_tls
                && (client_port == 0 || connections.tls_ca_cert_file.is_empty()) =>
            {
                "`tls-cluster` needs `tls-port` and `tls-ca-cert-file`"
            }
            _ if client_port == 0 => "a node of a cluster needs `port`, or `tls-cluster`",
            0 => match client_port.checked_add(Address::BUS_PORT_OFFSET) {
                Some(port) => return Ok(port),
                None => {
                    "the bus takes the port that is 10000 above the clients': set `cluster-port`"
                }
            },
            port => return Ok(port),
        };
        Err(trouble.into())
    }
}
