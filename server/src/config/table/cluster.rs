//! The rows of Cluster mode.

use std::fmt::Display;
use std::str::FromStr;

use keyloom_cluster::{Address, is_host, is_node_name};

use super::{ANY_INT, ANY_SIZE, Field, Setting, bytes, integer, value};

pub fn rows() -> Vec<Setting> {
    vec![
        value("cluster-enabled", |s| &mut s.cluster.mode).at_start().about(
            "`yes` makes it a node of a cluster. `emulated` has it pose as a whole one, to clients.",
        ),
        value("cluster-allow-reads-when-down", |s| &mut s.cluster.reads_when_down)
            .about("Whether a node answers reads of its slots while the cluster is down."),
        value("cluster-allow-pubsubshard-when-down", |s| &mut s.cluster.shard_channels_when_down)
            .about("The same for shard channels."),
        value("cluster-require-full-coverage", |s| &mut s.cluster.requires_full_coverage).about("Whether the cluster is down while any slot has no working owner."),
        value("cluster-config-file", |s| &mut s.cluster.file).at_start().about("Where a node keeps its id and its view of the cluster."),
        port("cluster-port", |s| &mut s.cluster.port).at_start().about("The bus's port; 0 is 10000 above the clients'."),
        value("tls-cluster", |s| &mut s.cluster.uses_tls).about("Whether the bus and MIGRATE use TLS."),
        integer("cluster-node-timeout", ANY_SIZE, |s| &mut s.cluster.node_timeout_ms).about("Milliseconds of silence after which a node is suspected of having failed."),
        integer("cluster-manual-failover-timeout", 1..=i32::MAX.into(), |s| &mut s.cluster.manual_failover_timeout_ms).about("Milliseconds that CLUSTER FAILOVER may take."),
        integer("cluster-blacklist-ttl", ANY_SIZE, |s| &mut s.cluster.forget_seconds).about("Seconds for which gossip cannot undo CLUSTER FORGET."),
        integer("cluster-replica-validity-factor", ANY_INT, |s| &mut s.cluster.validity_factor).alias("cluster-slave-validity-factor").about("Node timeouts without its primary after which a replica is not elected; 0 is never."),
        value("cluster-replica-no-failover", |s| &mut s.cluster.never_fails_over).alias("cluster-slave-no-failover").about("Whether a replica takes over only at CLUSTER FAILOVER."),
        value("cluster-allow-replica-migration", |s| &mut s.cluster.allows_replica_migration).about("Whether a spare replica, or a primary left without slots, moves to another primary."),
        integer("cluster-migration-barrier", ANY_INT, |s| &mut s.cluster.migration_barrier).about("The working replicas that a primary keeps when one moves away."),
        bytes("cluster-link-sendbuf-limit", ANY_SIZE, |s| &mut s.cluster.send_limit).about("Unsent bytes at which a link of the bus closes; 0 is 256 MiB, or `memory-limit` / 16."),
        value("cluster-preferred-endpoint-type", |s| &mut s.cluster.endpoint_type).about("How clients are told of nodes: ip, hostname or unknown-endpoint."),
        word("cluster-announce-ip", |s| &mut s.cluster.announced.ip, |text| is_host(text) && text.len() <= Address::MAX_IP_LEN, "it must be an address, or a name of at most 45 characters").about("The address that other nodes and clients use, if not the connection's."),
        port("cluster-announce-port", |s| &mut s.cluster.announced.port).about("The port that they use in place of `port`; 0 is the same."),
        port("cluster-announce-tls-port", |s| &mut s.cluster.announced.tls_port).about("The same for `tls-port`."),
        port("cluster-announce-bus-port", |s| &mut s.cluster.announced.bus_port).about("The same for the bus's port."),
        word("cluster-announce-hostname", |s| &mut s.cluster.labels.hostname, is_host, "Hostnames may only contain alphanumeric characters, hyphens or dots").about("The name that clients may be told."),
        word("cluster-announce-human-nodename", |s| &mut s.cluster.labels.name, is_node_name, "Announced human node name contained invalid character").about("A name for this node in the other nodes' files and logs."),
        ip("cluster-announce-client-ipv4", |s| &mut s.cluster.labels.client_ipv4, 4).about("The address that clients alone use, in a cluster on IPv4."),
        ip("cluster-announce-client-ipv6", |s| &mut s.cluster.labels.client_ipv6, 6).about("The same in a cluster on IPv6."),
        port("cluster-announce-client-port", |s| &mut s.cluster.labels.client_port).about("The port that clients alone use; 0 is the nodes'."),
        port("cluster-announce-client-tls-port", |s| &mut s.cluster.labels.client_tls_port).about("The same with TLS."),
    ]
}

fn port(name: &'static str, field: Field<u16>) -> Setting {
    integer(name, 0..=65535, field)
}

fn word(
    name: &'static str,
    field: Field<String>,
    is_valid: fn(&str) -> bool,
    complaint: &'static str,
) -> Setting {
    let parse = move |text: &str| is_valid(text).then(|| text.into()).ok_or(complaint.into());
    Setting::new(name, field, parse, String::clone)
}

fn ip<T: FromStr + Display + 'static>(
    name: &'static str,
    field: Field<Option<T>>,
    version: u8,
) -> Setting {
    let parse = move |text: &str| {
        let ip = (!text.is_empty()).then(|| text.parse());
        ip.transpose()
            .map_err(|_| format!("Invalid IPv{version} address"))
    };
    Setting::new(name, field, parse, |ip| {
        ip.as_ref().map(T::to_string).unwrap_or_default()
    })
}
