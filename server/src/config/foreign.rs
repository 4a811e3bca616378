//! Redis's and Valkey's directives that are not in the table of settings. Those that only tune
//! what Keyloom does another way have no effect. Those that promise something are refused.

use super::Settings;
use super::text::Parsed;

const MAX_VALUE_BYTES: usize = 4096;

const NO_EFFECT: &str = "\
    active-defrag-cycle-max active-defrag-cycle-min active-defrag-cycle-us \
    active-defrag-ignore-bytes active-defrag-max-scan-fields active-defrag-threshold-lower \
    active-defrag-threshold-upper active-expire-effort activedefrag activerehashing \
    always-show-logo aof-disable-auto-gc aof-load-truncated aof-rewrite-cpulist \
    aof-rewrite-incremental-fsync aof-timestamp-enabled aof-use-rdb-preamble aof_rewrite_cpulist \
    appenddirname appendfilename appendfsync auto-aof-rewrite-min-size auto-aof-rewrite-percentage \
    availability-zone bgsave-cpulist bgsave_cpulist bind-source-addr bio-cpulist bio_cpulist \
    cluster-allow-pubsubshard-when-down cluster-allow-reads-when-down \
    cluster-allow-replica-migration cluster-announce-bus-port cluster-announce-client-ipv4 \
    cluster-announce-client-ipv6 cluster-announce-client-port cluster-announce-client-tls-port \
    cluster-announce-hostname cluster-announce-human-nodename cluster-announce-ip \
    cluster-announce-port cluster-announce-tls-port cluster-blacklist-ttl \
    cluster-compatibility-sample-ratio cluster-config-file cluster-config-save-behavior \
    cluster-databases cluster-link-sendbuf-limit cluster-manual-failover-timeout \
    cluster-message-gossip-perc cluster-migration-barrier cluster-node-timeout \
    cluster-ping-interval cluster-port cluster-preferred-endpoint-type cluster-replica-no-failover \
    cluster-replica-validity-factor cluster-require-full-coverage cluster-slave-no-failover \
    cluster-slave-validity-factor cluster-slot-migration-log-max-len cluster-slot-stats-enabled \
    commandlog-large-reply-max-len commandlog-large-request-max-len commandlog-reply-larger-than \
    commandlog-request-larger-than crash-log-enabled crash-memcheck-enabled daemonize \
    debug-context disable-thp dual-channel-replication-enabled dynamic-hz enable-debug-assert \
    enable-module-command enable-protected-configs events-per-io-thread \
    extended-redis-compatibility hide-user-data-from-log hz ignore-warnings io-threads \
    io-threads-always-active io-threads-do-reads jemalloc-bg-thread key-load-delay \
    latency-monitor-threshold latency-tracking latency-tracking-info-percentiles \
    lazyexpire-nested-arbitrary-keys lazyfree-lazy-eviction lazyfree-lazy-expire \
    lazyfree-lazy-server-del lazyfree-lazy-user-del lazyfree-lazy-user-flush lfu-decay-time \
    lfu-log-factor list-compress-depth list-max-ziplist-entries list-max-ziplist-value \
    loading-process-events-interval-bytes locale-collate log-timestamp-format logfile \
    lua-replicate-commands masterauth masteruser max-new-connections-per-cycle \
    max-new-tls-connections-per-cycle maxmemory-eviction-tenacity maxmemory-samples \
    min-io-threads-avoid-copy-reply min-replicas-max-lag min-slaves-max-lag \
    min-string-size-avoid-copy-reply min-string-size-avoid-copy-reply-threaded mptcp \
    no-appendfsync-on-rewrite oom-score-adj oom-score-adj-values pidfile prefetch-batch-max-size \
    primaryauth primaryuser proc-title-template propagation-error-behavior rdb-del-sync-files \
    rdb-key-save-delay rdb-save-incremental-fsync rdb-version-check rdbchecksum rdbcompression \
    rdma-bind rdma-completion-vector rdma-rx-size repl-backlog-size repl-backlog-ttl \
    repl-disable-tcp-nodelay repl-diskless-load repl-diskless-sync repl-diskless-sync-delay \
    repl-diskless-sync-max-replicas repl-mptcp repl-ping-replica-period repl-ping-slave-period \
    repl-rdb-channel repl-timeout replica-announce-ip replica-announce-port replica-announced \
    replica-full-sync-buffer-limit replica-ignore-disk-write-errors replica-ignore-maxmemory \
    replica-lazy-flush replica-priority replica-read-only replica-serve-stale-data req-res-logfile \
    sanitize-dump-payload server-cpulist server_cpulist set-proc-title shutdown-timeout \
    slave-announce-ip slave-announce-port slave-ignore-maxmemory slave-lazy-flush slave-priority \
    slave-read-only slave-serve-stale-data slot-migration-max-failover-repl-bytes \
    stop-writes-on-bgsave-error syslog-enabled syslog-facility syslog-ident tcp-backlog \
    tls-client-cert-file tls-client-key-file tls-client-key-file-pass tls-dh-params-file \
    tls-prefer-server-ciphers tls-replication tls-session-cache-size tls-session-cache-timeout \
    tls-session-caching use-exit-on-panic \
    vset-force-single-threaded-execution watchdog-period";

/// A directive, the values with which it asks for nothing, and what Keyloom lacks otherwise.
pub const PROMISES: &[(&str, &[&str], &str)] = &[
    ("client-default-resp", &["2"], "RESP3 without HELLO"),
    ("cluster-enabled", &["no"], "cluster mode"),
    ("hash-seed", &[""], "fixed order for SCAN"),
    ("import-mode", &["no"], "import mode"),
    ("loadmodule", &[], "modules"),
    ("lua-enable-deprecated-api", &["no"], "unsafe Lua functions"),
    ("lua-enable-insecure-api", &["no"], "unsafe Lua functions"),
    ("min-replicas-to-write", &["0"], "replication"),
    ("min-slaves-to-write", &["0"], "replication"),
    ("rdma-port", &["0"], "RDMA"),
    ("replicaof", &["", "no one"], "replication"),
    ("sentinel", &[], "Sentinel"),
    ("slaveof", &["", "no one"], "replication"),
    ("socket-mark-id", &["0"], "marks on sockets"),
    ("supervised", &["no", "auto"], "way to notify a supervisor"),
    ("tls-auth-clients-user", &["off"], "login by certificate"),
    ("tls-auto-reload-interval", &["0"], "reload of certificates"),
    ("tls-ca-cert-dir", &[""], "directory of authorities"),
    ("tls-ciphers", &[""], "choice of ciphers"),
    ("tls-ciphersuites", &[""], "choice of ciphers"),
    ("tls-cluster", &["no"], "TLS for MIGRATE"),
    ("tls-key-file-pass", &[""], "support for encrypted keys"),
    ("tls-protocols", &[""], "choice of TLS versions"),
    ("unixsocketgroup", &[""], "choice of the socket's group"),
];

pub fn names() -> impl Iterator<Item = &'static str> {
    let promises = PROMISES.iter().map(|(name, ..)| *name);
    NO_EFFECT.split(' ').chain(promises)
}

/// Notes a directive that can be ignored. `None` if `name` is not one of these.
pub fn set(settings: &mut Settings, name: &[u8], value: &str) -> Option<Parsed<()>> {
    let name = names().find(|known| name.eq_ignore_ascii_case(known.as_bytes()))?;
    Some(check(name, value).map(|()| _ = settings.inert.insert(name, value.into())))
}

/// Fails unless the directive can be ignored with this value.
pub fn check(name: &str, value: &str) -> Parsed<()> {
    match PROMISES.iter().find(|(promise, ..)| *promise == name) {
        Some((_, harmless, lack)) if !harmless.contains(&value.to_lowercase().as_str()) => {
            Err(format!("Keyloom has no {lack}"))
        }
        _ if value.len() > MAX_VALUE_BYTES => Err("argument is too long".into()),
        _ => Ok(()),
    }
}
