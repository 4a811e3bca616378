//! A replica does not drop its data for a primary that has come back empty at the same address.
//!
//! Clients may have written to such a primary already, so its keys alone do not give it away. INFO
//! does: it has started since this replica last followed it, loaded nothing, and continues no other
//! stream. Where INFO is refused or leaves doubt, the sign is a snapshot without a key, of a stream
//! that is new to this replica.

use std::collections::HashMap;
use std::io::Read;

use keyloom_cluster::Id;

use super::wire::Wire;
use super::{Link, Outcome};
use crate::order::StreamPoint;
use crate::state::Stats;
use crate::state::replication::LinkStatus;

const MAX_INFO_BYTES: usize = 1 << 20;
const REFUSAL: &str = "it has come back empty, so this replica keeps its data. REPLICAOF NO ONE \
    makes this server the primary. REPLICAOF with the same address, or \
    `replica-follow-empty-primary yes`, drops the data and follows";

#[derive(Default)]
pub struct Guard {
    /// INFO shows that it is the process that this replica followed, or that it continues a stream.
    is_trusted: bool,
    /// The stream that has been found to start from nothing.
    empty_stream: Option<String>,
    /// The last that was followed. The backlog forgets it when a command fails.
    followed_stream: Option<String>,
}

impl Guard {
    /// For a link that has just come up.
    pub fn following(link: &Link) -> Self {
        let guard = Self::default();
        Self {
            followed_stream: Some(guard.followed_id(link)),
            ..guard
        }
    }

    fn followed_id(&self, link: &Link) -> String {
        let own = || link.order.journal.logs().backlog.history.id.clone();
        self.followed_stream.clone().unwrap_or_else(own)
    }

    /// Due before PSYNC.
    pub fn examine(&mut self, wire: &mut Wire, link: &Link) -> Outcome {
        self.is_trusted = false;
        let followed_until = link.state.replication.link.lock().followed_until;
        let Some(followed_until) = followed_until.filter(|_| has_something_to_lose(link)) else {
            return Ok(());
        };
        let text = ask_for_text(wire, &["INFO"])?;
        let info: HashMap<_, _> = text
            .lines()
            .filter_map(|line| line.split_once(':'))
            .collect();
        let says = |name, value| info.get(name) == Some(&value);
        let Some(Ok(uptime)) = info.get("uptime_in_seconds").map(|it| it.parse::<u32>()) else {
            return Ok(());
        };
        // Both times may be rounded to seconds.
        let absent_seconds = (link.state.clock.now() - followed_until) / 1000 + 2;
        let own_id = self.followed_id(link);
        self.is_trusted = i64::from(uptime) > absent_seconds
            || says("master_replid", &own_id)
            || info
                .get("master_replid2")
                .is_some_and(|id| id.contains(|digit| digit != '0'));
        // Redis does not count the keys that it loads from the append-only file's increments.
        let counts_all = says("aof_enabled", "0") || says("server_name", "keyloom");
        match !self.is_trusted && counts_all && says("rdb_last_load_keys_loaded", "0") {
            true => Err(REFUSAL.into()),
            false => Ok(()),
        }
    }

    /// Due before a snapshot is read.
    pub fn examine_offer(&self, point: &StreamPoint, link: &Link) -> Outcome {
        match self.empty_stream.as_ref() == Some(&point.id) && has_something_to_lose(link) {
            true => Err(REFUSAL.into()),
            false => Ok(()),
        }
    }

    /// Due before its keys take the place of this server's.
    pub fn examine_snapshot(&mut self, point: &StreamPoint, keys: usize, link: &Link) -> Outcome {
        if keys == 0 && !self.is_trusted && point.id != self.followed_id(link) {
            self.empty_stream = Some(point.id.clone());
        }
        self.examine_offer(point, link)
    }
}

pub fn refuses_empty_primary(link: &LinkStatus) -> bool {
    link.last_error == REFUSAL && !link.is_ordered
}

/// In a cluster, another node may have come up at the primary's address.
pub fn check_node(wire: &mut Wire, link: &Link) -> Outcome {
    let Some(wanted) = link
        .state
        .cluster
        .get()
        .and_then(|node| node.machine.lock().followed)
    else {
        return Ok(());
    };
    match Id::parse(ask_for_text(wire, &["CLUSTER", "MYID"])?.trim_end()) {
        Some(found) if found != wanted => Err(format!("it is node {found}, and not {wanted}")),
        _ => Ok(()),
    }
}

fn has_something_to_lose(link: &Link) -> bool {
    !link.is_ordered()
        && !link
            .state
            .settings
            .current()
            .replication
            .follows_empty_primary
        && link.state.stats.sum(Stats::keys) > 0
}

/// Empty if the primary refuses.
fn ask_for_text(wire: &mut Wire, words: &[&str]) -> Outcome<String> {
    let header = wire.ask(words)?;
    let Some(len) = header
        .strip_prefix('$')
        .and_then(|len| len.parse::<usize>().ok())
    else {
        return Ok(String::new());
    };
    if len > MAX_INFO_BYTES {
        return Err(format!("its {} is too long", words[0]));
    }
    let mut text = vec![0; len + 2];
    wire.read_exact(&mut text)
        .map_err(|error| error.to_string())?;
    Ok(String::from_utf8_lossy(&text).into())
}
