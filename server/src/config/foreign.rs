//! Redis's and Valkey's directives that are not in the table of settings. Those that only tune
//! what Keyloom does another way have no effect. Those that promise something are refused.

use super::Settings;
use super::text::Parsed;

const MAX_VALUE_BYTES: usize = 4096;

const NO_EFFECT: &str = "\
    active-defrag-cycle-max active-defrag-cycle-min active-defrag-cycle-us \
    active-defrag-ignore-bytes active-defrag-max-scan-fields active-defrag-threshold-lower \
    active-defrag-threshold-upper active-expire-effort activedefrag activerehashing \
    always-show-logo aof-load-truncated aof-rewrite-cpulist aof-rewrite-incremental-fsync \
    aof-timestamp-enabled aof-use-rdb-preamble aof_rewrite_cpulist appenddirname appendfilename \
    appendfsync auto-aof-rewrite-min-size auto-aof-rewrite-percentage bgsave-cpulist \
    bgsave_cpulist bio-cpulist bio_cpulist cluster-config-file cluster-node-timeout \
    commandlog-large-reply-max-len commandlog-large-request-max-len commandlog-reply-larger-than \
    commandlog-request-larger-than crash-log-enabled crash-memcheck-enabled daemonize disable-thp \
    dual-channel-replication-enabled dynamic-hz enable-module-command enable-protected-configs \
    extended-redis-compatibility hide-user-data-from-log hz ignore-warnings io-threads \
    io-threads-do-reads jemalloc-bg-thread latency-monitor-threshold latency-tracking \
    latency-tracking-info-percentiles \
    lazyfree-lazy-eviction lazyfree-lazy-expire lazyfree-lazy-server-del lazyfree-lazy-user-del \
    lazyfree-lazy-user-flush lfu-decay-time lfu-log-factor list-compress-depth locale-collate \
    log-timestamp-format logfile masterauth masteruser maxmemory-eviction-tenacity \
    maxmemory-samples min-replicas-max-lag no-appendfsync-on-rewrite oom-score-adj \
    oom-score-adj-values pidfile primaryauth primaryuser proc-title-template rdb-del-sync-files \
    rdb-save-incremental-fsync rdb-version-check rdbchecksum rdbcompression repl-backlog-size \
    repl-backlog-ttl repl-disable-tcp-nodelay repl-diskless-load repl-diskless-sync \
    repl-diskless-sync-delay repl-diskless-sync-max-replicas repl-ping-replica-period \
    repl-timeout replica-announce-ip replica-announce-port replica-ignore-maxmemory \
    replica-lazy-flush replica-priority replica-read-only replica-serve-stale-data \
    sanitize-dump-payload server-cpulist server_cpulist set-proc-title shutdown-timeout \
    slave-lazy-flush slave-priority slave-read-only slave-serve-stale-data \
    stop-writes-on-bgsave-error syslog-enabled syslog-facility syslog-ident tcp-backlog \
    tls-prefer-server-ciphers tls-session-cache-size tls-session-cache-timeout \
    tls-session-caching tracking-table-max-keys";

/// A directive, the values with which it asks for nothing, and what Keyloom lacks otherwise.
pub const PROMISES: [(&str, &[&str], &str); 9] = [
    ("cluster-enabled", &["no"], "cluster mode"),
    ("loadmodule", &[], "modules"),
    ("min-replicas-to-write", &["0"], "replication"),
    ("replicaof", &["no one"], "replication"),
    ("slaveof", &["no one"], "replication"),
    ("supervised", &["no", "auto"], "way to notify a supervisor"),
    ("tls-ciphers", &[], "choice of ciphers"),
    ("tls-ciphersuites", &[], "choice of ciphers"),
    ("tls-protocols", &[], "choice of TLS versions"),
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
