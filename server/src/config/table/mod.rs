//! The table of settings. Where Redis has a setting, it has Redis's name and meaning.

mod aof;
mod cluster;
mod replication;

use std::ops::RangeInclusive;
use std::sync::LazyLock;

use keyloom_shard::MAX_SHARDS;

use super::Settings;
use super::text::{self, Parsed, Text};

const ANY_INT: RangeInclusive<i64> = 0..=i32::MAX as i64;
const ANY_SIZE: RangeInclusive<i64> = 0..=i64::MAX;
/// A request's words are found by 32-bit offsets.
const REQUEST_SIZE: RangeInclusive<i64> = 1 << 20..=u32::MAX as i64;

fn rows() -> Vec<Setting> {
    let groups = [
        process,
        observability,
        memory,
        access,
        transports,
        limits,
        events_and_scripts,
        snapshots,
        aof::rows,
        replication::as_replica,
        replication::as_primary,
        replication::in_group,
        cluster::rows,
        encodings,
    ];
    groups.iter().flat_map(|group| group()).collect()
}

fn process() -> Vec<Setting> {
    vec![
        integer("port", 0..=65535, |s| &mut s.port)
            .at_start()
            .about("The TCP port; 0 is none."),
        value("bind", |s| &mut s.bind).words().at_start().about(
            "The addresses or host names to listen on; one with a leading `-` may be missing.",
        ),
        integer("shards", 1..=MAX_SHARDS as i64, |s| &mut s.shards)
            .at_start()
            .about("Shards, and threads; by default one for each CPU allowed."),
        value("io", |s| &mut s.io)
            .at_start()
            .about("The I/O driver: auto, glommio or epoll."),
        value("adaptive-polling", |s| &mut s.polls_adaptively).about(
            "Lets a core poll briefly before it sleeps, while that pays for its CPU. Needs epoll.",
        ),
        value("pack-connections", |s| &mut s.packs_connections)
            .about("Lets fewer cores serve the connections while CPUs are short. Needs epoll."),
        integer("databases", 1..=u16::MAX.into(), |s| &mut s.databases)
            .at_start()
            .about("The number of databases."),
        value("supervised", |s| &mut s.supervision)
            .at_start()
            .about(
                "Whether to notify systemd: no, systemd, or auto for when NOTIFY_SOCKET is set.",
            ),
        value("enable-debug-command", |s| &mut s.enable_debug_command)
            .at_start()
            .about("Who may run DEBUG: no, yes or local."),
    ]
}

fn observability() -> Vec<Setting> {
    vec![
        value("loglevel", |s| &mut s.loglevel).about("debug, verbose, notice, warning or nothing."),
        custom(
            "log-format",
            |s| s.log_format.show(),
            |s, text| {
                let is_legacy = text.eq_ignore_ascii_case("legacy");
                Text::parse(if is_legacy { "text" } else { text })
                    .map(|format| s.log_format = format)
            },
        )
        .at_start()
        .about("text, which Valkey calls legacy, or json."),
        integer("metrics-port", 0..=65535, |s| &mut s.metrics_port)
            .at_start()
            .about("The HTTP port of /metrics and the probes; 0 is none."),
        integer("stall-timeout", 250..=i64::MAX, |s| &mut s.stall_timeout_ms)
            .about("Milliseconds without progress on a shard after which /healthz fails."),
        integer("slowlog-log-slower-than", -1..=i64::MAX, |s| {
            &mut s.slow_log.threshold
        })
        .alias("commandlog-execution-slower-than")
        .about("Microseconds of running that put a command in the slow log; -1 is never."),
        integer("slowlog-max-len", ANY_SIZE, |s| &mut s.slow_log.max_len)
            .alias("commandlog-slow-execution-max-len")
            .about("The most entries in the slow log."),
        integer("commandlog-request-larger-than", -1..=i64::MAX, |s| {
            &mut s.large_request_log.threshold
        })
        .about("Bytes of a request that put it in COMMANDLOG's `large-request`; -1 is never."),
        integer("commandlog-large-request-max-len", ANY_SIZE, |s| {
            &mut s.large_request_log.max_len
        })
        .about("The most entries in that log."),
        integer("commandlog-reply-larger-than", -1..=i64::MAX, |s| {
            &mut s.large_reply_log.threshold
        })
        .about("Bytes of a reply that put its command in `large-reply`; -1 is never."),
        integer("commandlog-large-reply-max-len", ANY_SIZE, |s| {
            &mut s.large_reply_log.max_len
        })
        .about("The most entries in that log."),
        integer("latency-monitor-threshold", ANY_SIZE, |s| {
            &mut s.latency_threshold_ms
        })
        .about("Milliseconds of delay that LATENCY records; 0 is off."),
    ]
}

fn memory() -> Vec<Setting> {
    vec![
        bytes("maxmemory", ANY_SIZE, |s| &mut s.maxmemory).about(
            "The most that keys and values may take; 0 is no limit. 70% of `memory-limit` by \
                    default.",
        ),
        value("maxmemory-policy", |s| &mut s.data.policy)
            .about("What to evict at that limit: one of Redis's eight policies."),
        value("maxmemory-clients", |s| &mut s.maxmemory_clients).about(
            "The most that all clients' buffers may take, in bytes or as a percentage of \
                    `maxmemory` such as `10%`; 0 is no limit. Half of `memory-limit` by default.",
        ),
        custom(
            "memory-limit",
            |s| s.memory_limit.unwrap_or(0).to_string(),
            |s, text| {
                text::bytes(text, &ANY_SIZE)
                    .map(|bytes| s.memory_limit = Some(bytes).filter(|&bytes| bytes > 0))
            },
        )
        .at_start()
        .about("The most that the whole process may take; 0 is no limit. The cgroup's by default."),
    ]
}

fn access() -> Vec<Setting> {
    vec![
        value("protected-mode", |s| &mut s.access.protected_mode).about(
            "Whether only local clients may connect while the default user has no \
                    password.",
        ),
        custom(
            "requirepass",
            |s| s.access.password.clone(),
            |s, text| {
                s.access.password = text.into();
                Ok(())
            },
        )
        .about("The default user's password."),
        value("requirepass-file", |s| &mut s.access.password_file)
            .at_start()
            .about("A file that holds the default user's password."),
        value("aclfile", |s| &mut s.access.acl_file)
            .at_start()
            .about("The file of users, for ACL LOAD and ACL SAVE too."),
        custom(
            "user",
            |_| String::new(),
            |s, text| s.access.declare_user("user", &[text.into()]),
        )
        .words()
        .repeatable()
        .about("A user's name and rules. May be repeated."),
        value("acl-pubsub-default", |s| &mut s.access.new_channels)
            .about("A new user's channels: resetchannels or allchannels."),
        integer("acllog-max-len", 0..=1 << 20, |s| &mut s.access.max_log_len)
            .about("The most entries in ACL LOG."),
        custom(
            "rename-command",
            |_| String::new(),
            |s, text| s.access.add_rename(text),
        )
        .words()
        .repeatable()
        .about("A command and its new name, or \"\" to switch it off. May be repeated."),
    ]
}

fn transports() -> Vec<Setting> {
    vec![
        value("unixsocket", |s| &mut s.connections.unix_socket)
            .at_start()
            .about("The path of a Unix socket to listen on."),
        custom(
            "unixsocketperm",
            |s| format!("{:o}", s.connections.unix_socket_mode),
            |s, text| s.connections.set_unix_socket_mode(text),
        )
        .at_start()
        .about("The Unix socket's mode, in octal; 0 leaves it to the umask."),
        integer("tls-port", 0..=65535, |s| &mut s.connections.tls_port)
            .at_start()
            .about("The TLS port; 0 is none."),
        value("tls-cert-file", |s| &mut s.connections.tls_cert_file)
            .about("The server's certificate chain, in PEM."),
        value("tls-key-file", |s| &mut s.connections.tls_key_file)
            .about("The server's private key, in PEM."),
        value("tls-ca-cert-file", |s| &mut s.connections.tls_ca_cert_file)
            .about("The authorities that sign clients' certificates, in PEM."),
        value("tls-auth-clients", |s| &mut s.connections.tls_auth_clients)
            .about("Whether TLS clients need a certificate: yes, no or optional."),
        integer("tls-auto-reload-interval", ANY_INT, |s| &mut s.connections.tls_reload_seconds)
            .about("The most seconds for which the TLS port overlooks a change to its files; 0 is for ever."),
    ]
}

fn limits() -> Vec<Setting> {
    vec![
        custom(
            "maxclients",
            |s| s.connections.max_clients.to_string(),
            |s, text| s.connections.set_max_clients(text),
        )
        .about("The most connections at once."),
        integer("timeout", ANY_INT, |s| &mut s.connections.idle_seconds)
            .about("Seconds after which an idle client is closed; 0 is never."),
        integer("tcp-keepalive", ANY_INT, |s| {
            &mut s.connections.keepalive_seconds
        })
        .about("Seconds of silence before TCP probes a client; 0 is never."),
        bytes("proto-max-bulk-len", REQUEST_SIZE, |s| {
            &mut s.data.max_string_len
        })
        .about("The longest argument or string."),
        bytes("client-query-buffer-limit", REQUEST_SIZE, |s| {
            &mut s.client_query_buffer_limit
        })
        .about(
            "The most unprocessed input, queued transaction included, before a client is \
                    closed.",
        ),
        integer("tracking-table-max-keys", ANY_SIZE, |s| {
            &mut s.max_tracked_keys
        })
        .about("The most keys whose caching clients are remembered; 0 is no limit."),
        integer("max-random-count", 1..=i64::MAX, |s| {
            &mut s.data.max_random_count
        })
        .about(
            "The most repeating elements that SRANDMEMBER, HRANDFIELD and ZRANDMEMBER may \
                    be asked for.",
        ),
        custom(
            "client-output-buffer-limit",
            |s| s.output_limits.show(),
            |s, text| s.output_limits.amend(text),
        )
        .words()
        .about(
            "For `normal`, `replica` or `pubsub` clients: the unsent bytes that close one at once, \
                    and those that do after some seconds.",
        ),
    ]
}

fn events_and_scripts() -> Vec<Setting> {
    vec![
        custom(
            "notify-keyspace-events",
            |s| s.key_events.show(),
            |s, text| {
                s.key_events = Text::parse(text)?;
                s.data.notify = s.key_events.reported();
                Ok(())
            },
        )
        .about("The keyspace events to publish, in Redis's letters."),
        integer("busy-reply-threshold", ANY_SIZE, |s| {
            &mut s.busy_reply_threshold_ms
        })
        .alias("lua-time-limit")
        .about(
            "Milliseconds after which a running script makes other commands fail with BUSY; \
                    0 is never.",
        ),
        bytes("lua-memory-limit", 1 << 20..=i64::MAX, |s| {
            &mut s.lua_memory_limit
        })
        .about(
            "The most memory for one Lua interpreter, for the cached scripts' source, and \
                    for the libraries'.",
        ),
    ]
}

fn snapshots() -> Vec<Setting> {
    vec![
        value("dir", |s| &mut s.dir)
            .at_start()
            .about("The working directory: that of the snapshot file, and of relative paths."),
        value("dbfilename", |s| &mut s.dbfilename)
            .at_start()
            .about("The snapshot file, which is loaded at start if it exists."),
        value("skip-module-keys", |s| &mut s.skips_module_keys)
            .at_start()
            .about("Whether to load a snapshot without its keys of modules' types, such as vector sets."),
        value("rdb-dialect", |s| &mut s.data.dialect)
            .about("Whose form snapshots and DUMP take where the two differ: redis or valkey."),
        value("save", |s| &mut s.save).words().about(
            "Pairs of seconds and changes after which to save; if any is set, stopping \
                    saves too.",
        ),
        value("shutdown-on-sigterm", |s| &mut s.on_sigterm)
            .words()
            .about("How SIGTERM stops the server: `default`, or SHUTDOWN's options."),
        value("shutdown-on-sigint", |s| &mut s.on_sigint)
            .words()
            .about("The same for SIGINT."),
        integer("shutdown-timeout", 0..=i32::MAX.into(), |s| &mut s.shutdown_timeout_seconds)
            .about("The most seconds for which a stop waits for replicas to catch up."),
    ]
}

fn encodings() -> Vec<Setting> {
    vec![
        integer("hash-max-listpack-entries", ANY_SIZE, |s| {
            &mut s.data.encodings.hash_max_entries
        })
        .alias("hash-max-ziplist-entries")
        .about("The most fields in a packed hash."),
        bytes("hash-max-listpack-value", ANY_SIZE, |s| {
            &mut s.data.encodings.hash_max_value
        })
        .alias("hash-max-ziplist-value")
        .about("The longest field or value in a packed hash."),
        integer(
            "list-max-listpack-size",
            i32::MIN.into()..=i32::MAX.into(),
            |s| &mut s.data.encodings.list_max_size,
        )
        .alias("list-max-ziplist-size")
        .about("The most elements in a list's node, or -1 to -5 for 4 to 64 KiB."),
        integer("set-max-intset-entries", ANY_SIZE, |s| {
            &mut s.data.encodings.set_max_intset_entries
        })
        .about("The most members in a packed set of integers."),
        integer("set-max-listpack-entries", ANY_SIZE, |s| {
            &mut s.data.encodings.set_max_entries
        })
        .about("The most members in a packed set."),
        bytes("set-max-listpack-value", ANY_SIZE, |s| {
            &mut s.data.encodings.set_max_value
        })
        .about("The longest member in a packed set."),
        integer("zset-max-listpack-entries", ANY_SIZE, |s| {
            &mut s.data.encodings.zset_max_entries
        })
        .alias("zset-max-ziplist-entries")
        .about("The most members in a packed sorted set."),
        bytes("zset-max-listpack-value", ANY_SIZE, |s| {
            &mut s.data.encodings.zset_max_value
        })
        .alias("zset-max-ziplist-value")
        .about("The longest member in a packed sorted set."),
        bytes("hll-sparse-max-bytes", ANY_SIZE, |s| {
            &mut s.data.encodings.hll_sparse_max_bytes
        })
        .about("The size at which a HyperLogLog turns dense."),
        integer("stream-node-max-entries", ANY_SIZE, |s| {
            &mut s.data.encodings.stream_node_max_entries
        })
        .about("The most entries in a node of a stream, which `~` trims whole; 0 is no limit."),
        bytes("stream-node-max-bytes", ANY_SIZE, |s| {
            &mut s.data.encodings.stream_node_max_bytes
        })
        .about("The size at which a node of a stream is full; 0 is no limit."),
    ]
}

pub fn settings_table() -> &'static [Setting] {
    static TABLE: LazyLock<Vec<Setting>> = LazyLock::new(rows);
    &TABLE
}

pub fn setting_named(name: &[u8]) -> Option<&'static Setting> {
    settings_table().iter().find(|setting| {
        setting
            .names()
            .any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
    })
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    AtStart,
    /// At start, where each mention adds to those before it.
    Repeated,
    /// Also by CONFIG SET.
    Live,
}

type Field<T> = fn(&mut Settings) -> &mut T;
type Getter = Box<dyn Fn(&mut Settings) -> String + Send + Sync>;
type Setter = Box<dyn Fn(&mut Settings, &str) -> Parsed<()> + Send + Sync>;

pub struct Setting {
    pub name: &'static str,
    pub alias: Option<&'static str>,
    pub about: &'static str,
    pub change: Change,
    /// Its flag may be followed by several arguments.
    pub takes_words: bool,
    get: Getter,
    set: Setter,
}

impl Setting {
    fn new<T: 'static>(
        name: &'static str,
        field: Field<T>,
        parse: impl Fn(&str) -> Parsed<T> + Send + Sync + 'static,
        show: fn(&T) -> String,
    ) -> Self {
        Self {
            name,
            alias: None,
            about: "",
            change: Change::Live,
            takes_words: false,
            get: Box::new(move |settings| show(field(settings))),
            set: Box::new(move |settings, text| parse(text).map(|value| *field(settings) = value)),
        }
    }

    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        [self.name].into_iter().chain(self.alias)
    }

    pub fn get(&self, settings: &Settings) -> String {
        (self.get)(&mut settings.clone())
    }

    pub fn set(&self, settings: &mut Settings, text: &str) -> Parsed<()> {
        (self.set)(settings, text)
    }

    fn about(self, about: &'static str) -> Self {
        Self { about, ..self }
    }

    fn alias(self, alias: &'static str) -> Self {
        Self {
            alias: Some(alias),
            ..self
        }
    }

    fn words(self) -> Self {
        Self {
            takes_words: true,
            ..self
        }
    }

    fn repeatable(self) -> Self {
        Self {
            change: Change::Repeated,
            ..self
        }
    }

    fn at_start(self) -> Self {
        Self {
            change: Change::AtStart,
            ..self
        }
    }
}

/// A setting that is more than one field's value.
fn custom(
    name: &'static str,
    get: fn(&mut Settings) -> String,
    set: fn(&mut Settings, &str) -> Parsed<()>,
) -> Setting {
    Setting {
        name,
        alias: None,
        about: "",
        change: Change::Live,
        takes_words: false,
        get: Box::new(get),
        set: Box::new(set),
    }
}

fn value<T: Text + 'static>(name: &'static str, field: Field<T>) -> Setting {
    Setting::new(name, field, T::parse, T::show)
}

fn integer<T: TryFrom<i64> + ToString + 'static>(
    name: &'static str,
    range: RangeInclusive<i64>,
    field: Field<T>,
) -> Setting {
    let parse = move |text: &str| text::integer(text, &range);
    Setting::new(name, field, parse, T::to_string)
}

fn bytes(name: &'static str, range: RangeInclusive<i64>, field: Field<usize>) -> Setting {
    let parse = move |text: &str| text::bytes(text, &range);
    Setting::new(name, field, parse, usize::to_string)
}
