//! What the Sentinels and the members have said lately. Members go by their index in `group-members`.

use std::collections::HashMap;

use keyloom_protocol::Frame;

use super::peer::Report;
use crate::config::Settings;
use crate::features::outbound::{Line, Outcome};
use crate::order::{Order, Recency};
use crate::state::{State, Stats};

/// Stands for a server that the Sentinels name, but that is no member any more.
const STRANGER: usize = usize::MAX;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Loading,
    Joining,
    Replica,
    Primary,
    /// A primary that is not sure of being one.
    CutOff,
}

#[derive(Debug, Clone, Copy)]
pub struct MemberReport {
    pub role: Role,
    /// Data from before there was a group has no recency, but is newer than none.
    pub data: (Recency, bool),
}

#[derive(Debug, Clone, Default)]
pub struct SentinelReport {
    /// `None` if it does not know the group.
    pub named: Option<usize>,
    pub epoch: u64,
    pub finds_it_down: bool,
    pub is_failing_over: bool,
    pub promotable: Vec<usize>,
}

/// `None` stands for one that has not answered.
pub struct Survey {
    pub me: usize,
    pub members: Vec<Option<MemberReport>>,
    pub sentinels: Vec<Option<SentinelReport>>,
}

impl Survey {
    pub fn answers(&self) -> impl Iterator<Item = (usize, &SentinelReport)> {
        let sentinels = self.sentinels.iter().enumerate();
        sentinels.filter_map(|(index, report)| Some((index, report.as_ref()?)))
    }

    /// The latest word on who the primary is, if most Sentinels have answered.
    pub fn verdict(&self) -> Option<&SentinelReport> {
        let reports = self.answers().map(|(_, report)| report);
        let latest =
            reports.max_by_key(|it| (it.named.is_some(), it.epoch, it.named == Some(self.me)));
        latest.filter(|_| self.answers().count() > self.sentinels.len() / 2)
    }

    pub fn is_failing_over(&self) -> bool {
        self.answers().any(|(_, report)| report.is_failing_over)
    }

    pub fn sentinel_that_can_promote(&self, members: &[usize]) -> Option<usize> {
        let can = |report: &SentinelReport| report.promotable.iter().any(|it| members.contains(it));
        self.answers()
            .find(|(_, report)| can(report))
            .map(|(index, _)| index)
    }

    pub fn role_of(&self, member: usize) -> Option<Role> {
        Some(self.members.get(member)?.as_ref()?.role)
    }

    pub fn members_in(&self, role: Role) -> Vec<usize> {
        Vec::from_iter((0..self.members.len()).filter(|&it| self.role_of(it) == Some(role)))
    }
}

impl MemberReport {
    /// Only a replica looks at its own.
    pub fn own(state: &State, order: &Order) -> Self {
        let recency = order.journal.logs().backlog.recency();
        Self {
            role: match state.group.is_joining() {
                _ if state.saves.is_loading() => Role::Loading,
                true => Role::Joining,
                false => Role::Replica,
            },
            data: (recency, state.stats.sum(Stats::keys) > 0),
        }
    }
}

impl Report for MemberReport {
    fn ask(line: &mut Line, _: &Settings) -> Outcome<Self> {
        let reply = line.ask(&["INFO", "replication", "keyspace"])?;
        let text = text(&reply).ok_or_else(|| unexpected(&reply))?;
        let info: HashMap<_, _> = text
            .lines()
            .filter_map(|line| line.split_once(':'))
            .collect();
        let number = |name| info.get(name).and_then(|it| it.parse().ok()).unwrap_or(0);
        let role = match (info.get("group_state").copied(), info.get("role").copied()) {
            (Some("loading"), _) => Role::Loading,
            (Some("joining"), _) => Role::Joining,
            (Some("cut-off"), _) => Role::CutOff,
            // This may be a server from before there was a group.
            (_, Some("master")) => Role::Primary,
            _ => Role::Replica,
        };
        let (era, offset) = (number("group_era"), number("group_offset"));
        let has_keys = info.keys().any(|name| name.starts_with("db"));
        let data = (Recency { era, offset }, has_keys);
        Ok(Self { role, data })
    }
}

impl Report for SentinelReport {
    fn ask(line: &mut Line, settings: &Settings) -> Outcome<Self> {
        let mut ask = |question| match line.ask(&["SENTINEL", question, &settings.group.name])? {
            Frame::Array(items) => Ok(Some(items)),
            Frame::Null | Frame::NullArray => Ok(None),
            Frame::Error(error) if error.starts_with("ERR No such") => Ok(None),
            reply => Err(unexpected(&reply)),
        };
        // In a failover, the address changes before the description does.
        let replies = (
            ask("MASTER")?,
            ask("GET-MASTER-ADDR-BY-NAME")?,
            ask("REPLICAS")?,
        );
        let (Some(primary), Some(address), Some(replicas)) = replies else {
            return Ok(Self::default());
        };
        let member_at = |host: Option<&str>, port: Option<&str>| {
            let (host, port) = (host?, port?.parse().ok()?);
            settings
                .group
                .members
                .iter()
                .position(|it| it.is(host, port))
        };
        let promotable = replicas.iter().filter_map(|replica| match replica {
            Frame::Array(it)
                if field(it, "flags")? == "slave" && field(it, "slave-priority")? != "0" =>
            {
                // Until its first INFO has come, the priority is only a default.
                field(it, "master-port").filter(|&port| port != "0")?;
                member_at(field(it, "ip"), field(it, "port"))
            }
            _ => None,
        });
        let flags = field(&primary, "flags").unwrap_or_default();
        let named = member_at(
            address.first().and_then(text),
            address.get(1).and_then(text),
        );
        Ok(Self {
            named: Some(named.unwrap_or(STRANGER)),
            epoch: (field(&primary, "config-epoch").and_then(|it| it.parse().ok())).unwrap_or(0),
            finds_it_down: flags.contains("s_down"),
            is_failing_over: flags.contains("failover_in_progress"),
            promotable: promotable.collect(),
        })
    }
}

fn text(frame: &Frame) -> Option<&str> {
    match frame {
        Frame::Bulk(bytes) => str::from_utf8(bytes).ok(),
        _ => None,
    }
}

fn field<'a>(pairs: &'a [Frame], name: &str) -> Option<&'a str> {
    let pair = pairs.chunks(2).find(|pair| text(&pair[0]) == Some(name))?;
    text(pair.get(1)?)
}

fn unexpected(reply: &Frame) -> String {
    match reply {
        Frame::Error(error) => format!("it answers {}", error.escape_debug()),
        _ => "its answer is not a server's".into(),
    }
}
