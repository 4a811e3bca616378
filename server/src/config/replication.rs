//! The settings of replication, for both ends.

use std::fmt;
use std::path::PathBuf;

use super::text::{self, Parsed, Text};
use super::text_file;

const MAX_HOST_BYTES: usize = 255;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HostPort {
    pub host: String,
    pub port: u16,
}

impl HostPort {
    pub fn new(host: &str, port: u16) -> Parsed<Self> {
        if host.is_empty() {
            return Err("the host can't be empty".into());
        }
        let host = host_name(host)?;
        Ok(Self { host, port })
    }

    pub fn is(&self, host: &str, port: u16) -> bool {
        self.host.eq_ignore_ascii_case(host) && self.port == port
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

impl Text for Option<HostPort> {
    fn parse(text: &str) -> Parsed<Self> {
        match Vec::from_iter(text.split_ascii_whitespace())[..] {
            [] => Ok(None),
            [no, one] if no.eq_ignore_ascii_case("no") && one.eq_ignore_ascii_case("one") => {
                Ok(None)
            }
            [host, port] => {
                let port = text::integer(port, &(0..=65535)).map_err(|_| "Invalid primary port")?;
                HostPort::new(host, port).map(Some)
            }
            _ => Err("give a host and a port, or `no one`".into()),
        }
    }

    fn show(&self) -> String {
        let show = |primary: &HostPort| format!("{} {}", primary.host, primary.port);
        self.as_ref().map(show).unwrap_or_default()
    }
}

/// A host ends up in INFO's lines and in the log, so it must be one visible word.
pub(super) fn host_name(text: &str) -> Parsed<String> {
    if text.len() > MAX_HOST_BYTES || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(format!(
            "a host must be at most {MAX_HOST_BYTES} printable ASCII characters, without spaces"
        ));
    }
    Ok(text.into())
}

#[derive(Clone)]
pub struct ReplicationSettings {
    pub primary: Option<HostPort>,
    pub primary_user: String,
    /// The one to log in with, whether it was given or read from `masterauth-file`.
    pub primary_password: String,
    pub(super) primary_password_file: String,
    /// Such a password is not shown.
    pub(super) is_password_from_file: bool,
    pub backlog_bytes: usize,
    /// Zero keeps the backlog for ever.
    pub backlog_ttl_seconds: u32,
    pub timeout_seconds: u32,
    pub ping_seconds: u32,
    pub sync_delay_seconds: u32,
    /// Zero always waits out the delay.
    pub sync_max_replicas: usize,
    /// Zero here, or in `max_lag_seconds`, asks for none.
    pub min_replicas: usize,
    pub max_lag_seconds: u32,
    pub is_read_only: bool,
    pub serves_stale_data: bool,
    pub priority: u32,
    pub is_announced: bool,
    /// Empty leaves it to the connection's address.
    pub announced_host: String,
    /// Zero is the port that the server listens on.
    pub announced_port: u16,
    pub uses_tls: bool,
    /// Empty if not given.
    pub client_cert_file: PathBuf,
    pub client_key_file: PathBuf,
    pub follows_empty_primary: bool,
}

impl Default for ReplicationSettings {
    fn default() -> Self {
        Self {
            primary: None,
            primary_user: String::new(),
            primary_password: String::new(),
            primary_password_file: String::new(),
            is_password_from_file: false,
            backlog_bytes: 10 << 20,
            backlog_ttl_seconds: 3600,
            timeout_seconds: 60,
            ping_seconds: 10,
            sync_delay_seconds: 5,
            sync_max_replicas: 0,
            min_replicas: 0,
            max_lag_seconds: 10,
            is_read_only: true,
            serves_stale_data: true,
            priority: 100,
            is_announced: true,
            announced_host: String::new(),
            announced_port: 0,
            uses_tls: false,
            client_cert_file: PathBuf::new(),
            client_key_file: PathBuf::new(),
            follows_empty_primary: false,
        }
    }
}

/// Leaves out the password.
impl fmt::Debug for ReplicationSettings {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("ReplicationSettings")
            .field("primary", &self.primary)
            .finish_non_exhaustive()
    }
}

impl ReplicationSettings {
    pub(super) fn read_password_file(&mut self) -> Parsed<()> {
        let path = &self.primary_password_file;
        if path.is_empty() {
            return Ok(());
        }
        if !self.primary_password.is_empty() {
            return Err("give `masterauth` or `masterauth-file`, not both".into());
        }
        self.primary_password = String::from_utf8(text_file::read_password(path)?)
            .map_err(|_| format!("{path} is not UTF-8 text"))?;
        self.is_password_from_file = true;
        Ok(())
    }
}
