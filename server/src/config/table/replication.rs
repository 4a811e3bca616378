//! The rows of replication.

use super::{ANY_INT, ANY_SIZE, Setting, custom, integer, value};
use crate::config::replication::host_name;
use crate::config::{group, text};

const MIN_BACKLOG_BYTES: usize = 16 << 10;

pub fn as_replica() -> Vec<Setting> {
    vec![
        value("replicaof", |s| &mut s.replication.primary)
            .alias("slaveof")
            .words()
            .at_start()
            .about("The host and port of the primary to follow. REPLICAOF changes it."),
        value("masteruser", |s| &mut s.replication.primary_user)
            .alias("primaryuser")
            .about("The user that a replica logs in to its primary as."),
        custom(
            "masterauth",
            |s| match s.replication.is_password_from_file {
                true => String::new(),
                false => s.replication.primary_password.clone(),
            },
            |s, text| {
                s.replication.primary_password = text.into();
                s.replication.is_password_from_file = false;
                Ok(())
            },
        )
        .alias("primaryauth")
        .about("The password that a replica logs in to its primary with."),
        value("masterauth-file", |s| {
            &mut s.replication.primary_password_file
        })
        .alias("primaryauth-file")
        .at_start()
        .about("A file that holds that password."),
        value("replica-read-only", |s| &mut s.replication.is_read_only)
            .alias("slave-read-only")
            .about("Whether a replica refuses its clients' writes."),
        value("replica-serve-stale-data", |s| {
            &mut s.replication.serves_stale_data
        })
        .alias("slave-serve-stale-data")
        .about("Whether a replica answers reads while its link to the primary is down."),
        value("replica-follow-empty-primary", |s| {
            &mut s.replication.follows_empty_primary
        })
        .about("Whether a replica drops its data for a primary that has come back empty."),
        integer("replica-priority", ANY_INT, |s| &mut s.replication.priority)
            .alias("slave-priority")
            .about("Sentinel promotes the replica with the lowest; 0 is never."),
        value("replica-announced", |s| &mut s.replication.is_announced)
            .about("Whether Sentinel tells its clients of this replica."),
        Setting::new(
            "replica-announce-ip",
            |s| &mut s.replication.announced_host,
            host_name,
            String::clone,
        )
        .alias("slave-announce-ip")
        .about("The address that the primary lists this replica at, if not the connection's."),
        integer("replica-announce-port", 0..=65535, |s| {
            &mut s.replication.announced_port
        })
        .alias("slave-announce-port")
        .about("The port that the primary lists this replica at; 0 is the one it listens on."),
        value("tls-replication", |s| &mut s.replication.uses_tls)
            .about("Whether a replica connects to its primary with TLS."),
        value("tls-client-cert-file", |s| {
            &mut s.replication.client_cert_file
        })
        .about("The certificate chain that it shows there, in PEM, if not `tls-cert-file`."),
        value("tls-client-key-file", |s| {
            &mut s.replication.client_key_file
        })
        .about("That certificate's private key, in PEM."),
    ]
}

pub fn as_primary() -> Vec<Setting> {
    vec![
        Setting::new(
            "repl-backlog-size",
            |s| &mut s.replication.backlog_bytes,
            |text| text::bytes(text, &(1..=i64::MAX)).map(|bytes| MIN_BACKLOG_BYTES.max(bytes)),
            usize::to_string,
        )
        .about("The bytes of recent writes kept so that a replica can resume; at least 16 KiB."),
        Setting::new(
            "repl-backlog-ttl",
            |s| &mut s.replication.backlog_ttl_seconds,
            |text| text::integer(text, &ANY_SIZE).map(|it: i64| it.try_into().unwrap_or(u32::MAX)),
            u32::to_string,
        )
        .about("Seconds without a replica after which a primary frees those; 0 is never."),
        integer("repl-timeout", 1..=i32::MAX.into(), |s| {
            &mut s.replication.timeout_seconds
        })
        .about("Seconds of silence after which either end closes a replication link."),
        integer("repl-ping-replica-period", 1..=i32::MAX.into(), |s| {
            &mut s.replication.ping_seconds
        })
        .alias("repl-ping-slave-period")
        .about("Seconds between a primary's pings to its replicas."),
        integer("repl-diskless-sync-delay", ANY_INT, |s| {
            &mut s.replication.sync_delay_seconds
        })
        .about("Seconds that a full sync waits for more replicas to share it."),
        integer("repl-diskless-sync-max-replicas", ANY_INT, |s| {
            &mut s.replication.sync_max_replicas
        })
        .about("The number of waiting replicas that ends that wait early; 0 is none."),
        integer("min-replicas-to-write", ANY_INT, |s| {
            &mut s.replication.min_replicas
        })
        .alias("min-slaves-to-write")
        .about("A primary refuses writes while fewer replicas than this keep up."),
        integer("min-replicas-max-lag", ANY_INT, |s| {
            &mut s.replication.max_lag_seconds
        })
        .alias("min-slaves-max-lag")
        .about("Seconds since its last acknowledgement within which a replica keeps up."),
    ]
}

pub fn in_group() -> Vec<Setting> {
    vec![
        value("group-members", |s| &mut s.group.members)
            .words()
            .at_start()
            .about(
                "The host:port of each server of a group under Sentinels, as it announces itself.",
            ),
        value("group-sentinels", |s| &mut s.group.sentinels)
            .words()
            .at_start()
            .about("The host:port of each of those Sentinels."),
        Setting::new(
            "group-name",
            |s| &mut s.group.name,
            host_name,
            String::clone,
        )
        .at_start()
        .about("The name that they know the group by."),
        Setting::new(
            "group-sentinel-options",
            |s| &mut s.group.sentinel_options,
            group::pairs,
            String::clone,
        )
        .words()
        .at_start()
        .about("What a primary gives to SENTINEL SET, when it has a Sentinel watch it."),
    ]
}
