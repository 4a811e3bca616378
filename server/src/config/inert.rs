//! Redis's and Valkey's directives that only tune what Keyloom does another way, and so have no
//! effect. Their values are still checked, so that a file that Keyloom takes suits them too.

use Kind::{Any, Bytes, Flag, Integer, Numbers, OneOf};

use super::text::{self, Parsed, Text};

const INT: i64 = i32::MAX as i64;
const LONG: i64 = i64::MAX;

#[derive(Clone, Copy)]
pub enum Kind {
    Flag,
    Integer(i64, i64),
    Bytes,
    /// These have spaces between them.
    OneOf(&'static str),
    Numbers,
    Any,
}

impl Kind {
    /// The value as CONFIG GET shows it.
    pub fn read(self, value: &str) -> Parsed<String> {
        match self {
            Flag => bool::parse(value).map(|flag| flag.show()),
            Integer(least, most) => {
                text::integer(value, &(least..=most)).map(|number: i64| number.to_string())
            }
            Bytes => text::bytes(value, &(0..=LONG)).map(|bytes: i64| bytes.to_string()),
            OneOf(choices) => {
                let choices = Vec::from_iter(choices.split(' '));
                let found = choices
                    .iter()
                    .find(|choice| value.eq_ignore_ascii_case(choice));
                found
                    .map(|&choice| choice.into())
                    .ok_or_else(|| text::none_of(&choices))
            }
            Numbers
                if value
                    .split_whitespace()
                    .any(|word| word.parse::<f64>().is_err()) =>
            {
                Err("argument(s) must be numbers".into())
            }
            Numbers | Any => Ok(value.into()),
        }
    }
}

/// Each with its usual default.
#[rustfmt::skip]
pub const DIRECTIVES: &[(&str, &str, Kind)] = &[
    ("active-defrag-cycle-max", "25", Integer(1, 99)),
    ("active-defrag-cycle-min", "1", Integer(1, 99)),
    ("active-defrag-cycle-us", "500", Integer(0, 100000)),
    ("active-defrag-ignore-bytes", "104857600", Bytes),
    ("active-defrag-max-scan-fields", "1000", Integer(1, LONG)),
    ("active-defrag-threshold-lower", "10", Integer(0, 1000)),
    ("active-defrag-threshold-upper", "100", Integer(0, 1000)),
    ("active-expire-effort", "1", Integer(1, 10)),
    ("activedefrag", "no", Flag),
    ("activerehashing", "yes", Flag),
    ("always-show-logo", "no", Flag),
    ("aof-disable-auto-gc", "no", Flag),
    ("aof-rewrite-cpulist", "", Any),
    ("aof-rewrite-incremental-fsync", "yes", Flag),
    ("aof-use-rdb-preamble", "yes", Flag),
    ("aof_rewrite_cpulist", "", Any),
    ("availability-zone", "", Any),
    ("bgsave-cpulist", "", Any),
    ("bgsave_cpulist", "", Any),
    ("bind-source-addr", "", Any),
    ("bio-cpulist", "", Any),
    ("bio_cpulist", "", Any),
    ("cluster-compatibility-sample-ratio", "0", Integer(0, 100)),
    ("cluster-config-save-behavior", "sync", OneOf("sync best-effort")),
    ("cluster-databases", "1", Integer(1, INT)),
    ("cluster-message-gossip-perc", "10", Integer(1, 100)),
    ("cluster-ping-interval", "0", Integer(0, LONG)),
    ("cluster-slot-migration-log-max-len", "1000", Integer(0, LONG)),
    ("cluster-slot-stats-enabled", "no", Flag),
    ("crash-log-enabled", "yes", Flag),
    ("crash-memcheck-enabled", "yes", Flag),
    ("daemonize", "no", Flag),
    ("debug-context", "", Any),
    ("disable-thp", "yes", Flag),
    ("dual-channel-replication-enabled", "no", Flag),
    ("dynamic-hz", "yes", Flag),
    ("enable-debug-assert", "no", Flag),
    ("enable-module-command", "no", OneOf("no yes local")),
    ("enable-protected-configs", "no", OneOf("no yes local")),
    ("events-per-io-thread", "2", Integer(0, INT)),
    ("extended-redis-compatibility", "no", Flag),
    ("hide-user-data-from-log", "yes", Flag),
    ("hz", "10", Integer(0, INT)),
    ("ignore-warnings", "", Any),
    ("io-threads", "1", Integer(1, 256)),
    ("io-threads-always-active", "no", Flag),
    ("io-threads-do-reads", "no", Flag),
    ("jemalloc-bg-thread", "yes", Flag),
    ("key-load-delay", "0", Integer(-INT - 1, INT)),
    ("latency-tracking", "yes", Flag),
    ("latency-tracking-info-percentiles", "50 99 99.9", Numbers),
    ("lazyexpire-nested-arbitrary-keys", "yes", Flag),
    ("lazyfree-lazy-eviction", "yes", Flag),
    ("lazyfree-lazy-expire", "yes", Flag),
    ("lazyfree-lazy-server-del", "yes", Flag),
    ("lazyfree-lazy-user-del", "yes", Flag),
    ("lazyfree-lazy-user-flush", "yes", Flag),
    ("lfu-decay-time", "1", Integer(0, INT)),
    ("lfu-log-factor", "10", Integer(0, INT)),
    ("list-compress-depth", "0", Integer(0, INT)),
    ("list-max-ziplist-entries", "512", Integer(0, LONG)),
    ("list-max-ziplist-value", "64", Bytes),
    ("loading-process-events-interval-bytes", "2097152", Integer(1024, INT)),
    ("locale-collate", "", Any),
    ("log-timestamp-format", "legacy", OneOf("legacy iso8601 milliseconds")),
    ("logfile", "", Any),
    ("lua-replicate-commands", "yes", Flag),
    ("max-new-connections-per-cycle", "10", Integer(1, 1000)),
    ("max-new-tls-connections-per-cycle", "1", Integer(1, 1000)),
    ("maxmemory-eviction-tenacity", "10", Integer(0, 100)),
    ("maxmemory-samples", "5", Integer(1, 64)),
    ("min-io-threads-avoid-copy-reply", "7", Integer(0, INT)),
    ("min-string-size-avoid-copy-reply", "16384", Integer(0, INT)),
    ("min-string-size-avoid-copy-reply-threaded", "65536", Integer(0, INT)),
    ("mptcp", "no", Flag),
    ("no-appendfsync-on-rewrite", "no", Flag),
    ("oom-score-adj", "no", OneOf("no yes relative absolute")),
    ("oom-score-adj-values", "0 200 800", Numbers),
    ("pidfile", "", Any),
    ("prefetch-batch-max-size", "16", Integer(0, 128)),
    ("proc-title-template", "{title} {listen-addr} {server-mode}", Any),
    ("propagation-error-behavior", "ignore", OneOf("ignore panic panic-on-replicas")),
    ("rdb-del-sync-files", "no", Flag),
    ("rdb-key-save-delay", "0", Integer(-INT - 1, INT)),
    ("rdb-save-incremental-fsync", "yes", Flag),
    ("rdb-version-check", "strict", OneOf("strict relaxed")),
    ("rdbchecksum", "yes", Flag),
    ("rdbcompression", "yes", Flag),
    ("rdma-bind", "", Any),
    ("rdma-completion-vector", "-1", Integer(-1, 1024)),
    ("rdma-rx-size", "1048576", Bytes),
    ("repl-disable-tcp-nodelay", "no", Flag),
    ("repl-diskless-load", "disabled", OneOf("disabled on-empty-db swapdb flush-before-load")),
    ("repl-diskless-sync", "yes", Flag),
    ("repl-mptcp", "no", Flag),
    ("repl-rdb-channel", "yes", Flag),
    ("replica-full-sync-buffer-limit", "0", Bytes),
    ("replica-ignore-disk-write-errors", "no", Flag),
    ("replica-ignore-maxmemory", "yes", Flag),
    ("replica-lazy-flush", "yes", Flag),
    ("req-res-logfile", "", Any),
    ("sanitize-dump-payload", "no", OneOf("no yes clients")),
    ("server-cpulist", "", Any),
    ("server_cpulist", "", Any),
    ("set-proc-title", "yes", Flag),
    ("slave-ignore-maxmemory", "yes", Flag),
    ("slave-lazy-flush", "yes", Flag),
    ("slot-migration-max-failover-repl-bytes", "0", Bytes),
    ("stop-writes-on-bgsave-error", "yes", Flag),
    ("syslog-enabled", "no", Flag),
    ("syslog-facility", "local0", OneOf("user local0 local1 local2 local3 local4 local5 local6 local7")),
    ("syslog-ident", "keyloom", Any),
    ("tcp-backlog", "511", Integer(0, INT)),
    ("tls-client-key-file-pass", "", Any),
    ("tls-dh-params-file", "", Any),
    ("tls-prefer-server-ciphers", "no", Flag),
    ("tls-session-cache-size", "20480", Integer(0, INT)),
    ("tls-session-cache-timeout", "300", Integer(0, INT)),
    ("tls-session-caching", "yes", Flag),
    ("use-exit-on-panic", "no", Flag),
    ("vset-force-single-threaded-execution", "no", Flag),
    ("watchdog-period", "0", Integer(0, INT)),
];
