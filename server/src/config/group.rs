//! The settings of a server that is one of a group under Sentinels.

use super::HostPort;
use super::text::{self, Parsed, Text};

#[derive(Debug, Clone)]
pub struct GroupSettings {
    /// Empty if the server is in no group.
    pub members: Vec<HostPort>,
    pub sentinels: Vec<HostPort>,
    pub name: String,
    /// Pairs of words, for SENTINEL SET.
    pub sentinel_options: String,
}

impl Default for GroupSettings {
    fn default() -> Self {
        Self {
            members: Vec::new(),
            sentinels: Vec::new(),
            name: "keyloom".into(),
            sentinel_options:
                "down-after-milliseconds 3000 failover-timeout 15000 parallel-syncs 1".into(),
        }
    }
}

impl Text for Vec<HostPort> {
    fn parse(text: &str) -> Parsed<Self> {
        let mut addresses = Self::new();
        for word in text.split_ascii_whitespace() {
            let (host, port) = word.rsplit_once(':').ok_or("give each as host:port")?;
            let address = HostPort::new(
                host.trim_matches(['[', ']']),
                text::integer(port, &(1..=65535))?,
            )?;
            if addresses.contains(&address) {
                return Err(format!("{address} is there twice"));
            }
            addresses.push(address);
        }
        Ok(addresses)
    }

    fn show(&self) -> String {
        text::joined(self.iter())
    }
}

pub(super) fn pairs(text: &str) -> Parsed<String> {
    match text.split_ascii_whitespace().count() % 2 {
        0 => Ok(text.into()),
        _ => Err("give pairs of an option and its value".into()),
    }
}
