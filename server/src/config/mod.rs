//! Settings. One table (`table`) drives the file, the environment and the flags (`sources`),
//! CONFIG GET, SET and REWRITE, and the manual.

mod access;
mod aof;
mod cgroup;
mod clients_limit;
mod cluster;
mod command_line;
mod file;
mod foreign;
#[cfg(test)]
mod fuzz;
mod group;
mod help;
mod hosts;
mod inert;
mod key_events;
mod layer;
mod log_level;
#[cfg(test)]
mod manual;
mod origins;
mod output_limits;
mod paths;
mod replication;
mod rewrite;
mod shutdown;
mod sources;
mod table;
mod text;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::sync::Arc;

pub use access::{ClientCertificates, ConnectionSettings, NewChannels, REQUIREPASS_RULE, UserLine};
pub use aof::{AofSettings, Fsync};
pub use cgroup::safe_maxmemory;
pub use clients_limit::ClientsLimit;
pub use cluster::{ClusterMode, EndpointType};
pub use command_line::CommandLine;
pub use foreign::{set as set_foreign, values as foreign_values};
pub use keyloom_credentials::text_file;
use keyloom_shard::MAX_SHARDS;
pub use log_level::{log_filter, set_log_level};
pub use origins::Origins;
pub use replication::{HostPort, ReplicationSettings};
pub use rewrite::{UserWords, rewrite};
pub use shutdown::ShutdownOptions;
pub use sources::{PREFIX, load, read_arguments};
pub use table::{Change, setting_named, settings_table};
pub use text::Text;
use text::choice;

use crate::base::{Live, LiveCopy};

pub type LiveSettings = Live<Settings>;
pub type SettingsCache = LiveCopy<Settings>;

#[derive(Debug, Clone)]
pub struct Settings {
    pub port: u16,
    pub bind: Vec<BindAddress>,
    pub shards: usize,
    pub io: Driver,
    pub polls_adaptively: bool,
    pub packs_connections: bool,
    pub databases: usize,
    pub supervision: Supervision,
    /// Whether `supervision` has found systemd.
    pub is_supervised: bool,
    pub loglevel: LogLevel,
    /// Empty if none was read.
    pub config_file: PathBuf,
    /// `None` if no file was read.
    pub origins: Option<Arc<Origins>>,
    /// The directives without effect that have been given, to be shown again.
    pub inert: std::collections::BTreeMap<&'static str, String>,
    pub log_format: LogFormat,
    /// Zero is none.
    pub metrics_port: u16,
    pub stall_timeout_ms: i64,
    /// In microseconds.
    pub slow_log: LogLimits,
    /// In bytes.
    pub large_request_log: LogLimits,
    pub large_reply_log: LogLimits,
    /// Zero is off.
    pub latency_threshold_ms: u64,
    /// Zero is no limit.
    pub max_tracked_keys: usize,
    pub enable_debug_command: DebugAccess,
    /// Zero is no limit.
    pub maxmemory: usize,
    /// `None` if it was never set.
    pub maxmemory_clients: Option<ClientsLimit>,
    /// What the whole process may take, in bytes.
    pub memory_limit: Option<usize>,
    pub access: access::AccessSettings,
    pub connections: ConnectionSettings,
    pub client_query_buffer_limit: usize,
    pub busy_reply_threshold_ms: u64,
    pub lua_memory_limit: usize,
    pub output_limits: output_limits::OutputLimits,
    pub key_events: key_events::KeyEvents,
    pub dir: PathBuf,
    pub dbfilename: FileName,
    pub save: Vec<SavePoint>,
    pub skips_module_keys: bool,
    pub aof: AofSettings,
    pub replication: ReplicationSettings,
    pub on_sigterm: ShutdownOptions,
    pub on_sigint: ShutdownOptions,
    pub shutdown_timeout_seconds: u32,
    /// The data follows a primary or the append-only file, so nothing here expires or evicts keys.
    pub replays: bool,
    pub cluster: cluster::ClusterSettings,
    pub group: group::GroupSettings,
    /// Those that data commands obey.
    pub data: keyloom_shard::Settings,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            port: 6379,
            bind: vec![
                BindAddress {
                    ip: Ipv4Addr::LOCALHOST.into(),
                    optional: false,
                },
                BindAddress {
                    ip: Ipv6Addr::LOCALHOST.into(),
                    optional: true,
                },
            ],
            // The standard library counts the CPUs that affinity and the cgroup's quota allow.
            shards: std::thread::available_parallelism()
                .map_or(1, |cpus| cpus.get().min(MAX_SHARDS)),
            io: Driver::Auto,
            polls_adaptively: true,
            packs_connections: true,
            databases: 16,
            supervision: Supervision::No,
            is_supervised: false,
            loglevel: LogLevel::Notice,
            config_file: Default::default(),
            origins: None,
            inert: Default::default(),
            log_format: LogFormat::Text,
            metrics_port: 0,
            stall_timeout_ms: 10_000,
            slow_log: LogLimits::new(10_000),
            large_request_log: LogLimits::new(1 << 20),
            large_reply_log: LogLimits::new(1 << 20),
            latency_threshold_ms: 0,
            max_tracked_keys: 1_000_000,
            enable_debug_command: DebugAccess::No,
            maxmemory: 0,
            maxmemory_clients: None,
            memory_limit: None,
            access: Default::default(),
            connections: Default::default(),
            client_query_buffer_limit: 1 << 30,
            busy_reply_threshold_ms: 5000,
            lua_memory_limit: 1 << 30,
            output_limits: Default::default(),
            key_events: Default::default(),
            dir: ".".into(),
            dbfilename: FileName("dump.rdb".into()),
            save: Vec::new(),
            skips_module_keys: false,
            aof: Default::default(),
            replication: Default::default(),
            on_sigterm: Default::default(),
            on_sigint: Default::default(),
            shutdown_timeout_seconds: 10,
            replays: false,
            cluster: Default::default(),
            group: Default::default(),
            data: keyloom_shard::Settings::default(),
        }
    }
}

impl Settings {
    /// The defaults in the container that the server runs in, if any.
    fn for_this_cgroup() -> Self {
        let mut settings = Self {
            memory_limit: cgroup::memory_limit(),
            ..Self::default()
        };
        settings.suit_memory_limit(|_| false);
        settings
    }

    /// Gives the defaults that follow from `memory-limit` to the settings that were not given.
    fn suit_memory_limit(&mut self, is_given: impl Fn(&str) -> bool) {
        if !is_given("maxmemory") {
            self.maxmemory = self.memory_limit.map_or(0, safe_maxmemory);
        }
        if !is_given("maxmemory-clients") {
            self.maxmemory_clients = self
                .memory_limit
                .map(|limit| ClientsLimit::Bytes(limit / 2));
        }
    }

    /// The port at which other servers reach this one.
    pub fn announced_port(&self) -> u16 {
        match (self.replication.announced_port, self.connections.tls_port) {
            (0, port @ 1..) if self.replication.uses_tls => port,
            (0, _) => self.port,
            (port, _) => port,
        }
    }

    /// Its index in `group-members`, if it is there.
    pub fn place_in_group(&self) -> Option<usize> {
        let (host, port) = (&self.replication.announced_host, self.announced_port());
        (self.group.members.iter()).position(|member| member.is(host, port))
    }

    pub fn snapshot_path(&self) -> PathBuf {
        self.dir.join(&self.dbfilename.0)
    }

    /// The least running time that the slow log or the latency monitor takes.
    #[inline]
    pub fn slow_nanos(&self) -> u64 {
        self.slow_log
            .least()
            .saturating_mul(1000)
            .min(self.latency_nanos())
    }

    /// The least delay that the latency monitor takes.
    #[inline]
    pub fn latency_nanos(&self) -> u64 {
        match self.latency_threshold_ms {
            0 => u64::MAX,
            millis => millis.saturating_mul(1_000_000),
        }
    }

    /// What each core may keep of each kind of spare buffer.
    pub fn spare_bytes(&self) -> usize {
        let limits = [self.memory_limit, Some(self.maxmemory).filter(|&it| it > 0)];
        let share = limits
            .into_iter()
            .flatten()
            .min()
            .map(|limit| limit / 64 / self.shards);
        share.unwrap_or(usize::MAX).min(4 << 20)
    }

    /// Zero is no limit.
    #[inline]
    pub fn max_client_bytes(&self) -> usize {
        self.maxmemory_clients
            .map_or(0, |limit| limit.bytes(self.maxmemory))
    }

    /// The most that one reply may come to.
    pub fn max_reply_bytes(&self) -> usize {
        self.output_limits.normal.max_bytes()
    }
}

fn known_names() -> impl Iterator<Item = &'static str> {
    let settings = settings_table().iter().flat_map(|setting| setting.names());
    settings.chain(foreign::names())
}

/// The one name that stands for all of a directive's spellings.
fn usual_name(name: &str) -> Option<&'static str> {
    match setting_named(name.as_bytes()) {
        Some(setting) => Some(setting.name),
        None => foreign::names()
            .find(|&known| known == name)
            .map(foreign::usual_name),
    }
}

/// Whether a directive's value is a password.
pub fn is_secret(name: &[u8]) -> bool {
    let name = name.to_ascii_lowercase();
    name.ends_with(b"pass") || name.ends_with(b"auth")
}

/// Whether a line of a file, or a flag, may have this name.
fn is_directive(name: &str) -> bool {
    name == "include" || known_names().any(|known| known == name)
}

#[derive(Debug, Clone, Copy)]
pub struct BindAddress {
    pub ip: IpAddr,
    /// Written with a leading `-`: the server starts even if the machine lacks the address.
    pub optional: bool,
}

/// What one of the command logs takes, and how much of it.
#[derive(Debug, Clone, Copy)]
pub struct LogLimits {
    /// Negative is never.
    pub threshold: i64,
    pub max_len: usize,
}

impl LogLimits {
    fn new(threshold: i64) -> Self {
        Self {
            threshold,
            max_len: 128,
        }
    }

    /// The least amount that it takes.
    #[inline]
    pub fn least(self) -> u64 {
        u64::try_from(self.threshold).unwrap_or(u64::MAX)
    }
}

/// A name without a directory.
#[derive(Debug, Clone)]
pub struct FileName(String);

/// Save when this long has passed since the last save, and this much has changed.
#[derive(Debug, Clone, Copy)]
pub struct SavePoint {
    pub seconds: u32,
    pub changes: u64,
}

choice!(Driver { Auto = "auto", Glommio = "glommio", Epoll = "epoll" });
choice!(Supervision { No = "no", Auto = "auto", Systemd = "systemd" });
choice!(DebugAccess { No = "no", Yes = "yes", Local = "local" });
choice!(LogFormat { Text = "text", Json = "json" });
choice!(LogLevel {
    Debug = "debug",
    Verbose = "verbose",
    Notice = "notice",
    Warning = "warning",
    Nothing = "nothing",
});
