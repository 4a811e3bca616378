//! The CLIENT subcommands that find other connections: LIST, INFO and KILL.

use std::sync::Arc;

use keyloom_protocol::{Version, parse_integer};
use keyloom_shard::UnixMillis;

use crate::catalog::Topic;
use crate::engine::prelude::*;
use crate::state::Client;

/// Each filter is tried on each client, and a request can hold millions.
const MAX_FILTERS: usize = 32;

pub fn commands() -> Vec<Command> {
    vec![
        row("client|list", -2, ADMIN | Flags::LISTS_CLIENTS, list)
            .about("Describes the connections."),
        row(
            "client|info",
            2,
            Flags::NO_SCRIPT | Flags::LOADING | Flags::LISTS_CLIENTS,
            info,
        )
        .about("Describes this connection."),
        row("client|kill", -3, ADMIN, kill).about("Closes the connections that match filters."),
    ]
}

enum Filter<'a> {
    Ids(Vec<u64>),
    Not(u64),
    Peer(&'a [u8]),
    Local(&'a [u8]),
    Name(&'a [u8]),
    User(&'a [u8]),
    ConnectedBy(UnixMillis),
    Normal,
    Subscriber,
    /// A replica or a primary, of which there are none.
    Replication,
}

impl Filter<'_> {
    fn admits(&self, client: &Client) -> bool {
        match *self {
            Filter::Ids(ref ids) => ids.binary_search(&client.id).is_ok(),
            Filter::Not(id) => client.id != id,
            Filter::Peer(address) => client.peer.as_bytes() == address,
            Filter::Local(address) => client.local.as_bytes() == address,
            Filter::Name(name) => client.details.lock().name.as_bytes() == name,
            Filter::User(name) => client.user().as_bytes() == name,
            Filter::ConnectedBy(time) => client.connected_at <= time,
            Filter::Normal => client.details.lock().subscriptions.is_empty(),
            Filter::Subscriber => !client.details.lock().subscriptions.is_empty(),
            Filter::Replication => false,
        }
    }
}

/// The clients that pass every filter in `args`. SKIPME overrides `skipped`.
fn matching(call: &Call, mut args: Args, mut skipped: Option<u64>) -> Result<Vec<Arc<Client>>> {
    let mut filters = Vec::new();
    while let Some(keyword) = args.keyword() {
        if filters.len() == MAX_FILTERS {
            return Err(Error::SYNTAX);
        }
        filters.push(match &*keyword {
            b"ID" => Filter::Ids(ids(&mut args)?),
            b"ADDR" => Filter::Peer(args.bytes()?),
            b"LADDR" => Filter::Local(args.bytes()?),
            b"NAME" => Filter::Name(args.bytes()?),
            b"USER" => {
                let name = args.bytes()?;
                call.state
                    .accounts
                    .users
                    .current()
                    .get(name)
                    .ok_or_else(|| Error::UnknownUserFilter(name.into()))?;
                Filter::User(name)
            }
            b"TYPE" => kind(args.bytes()?)?,
            b"MAXAGE" => match parse_integer(args.bytes()?).ok_or(Error::MaxAgeNotInteger)? {
                ..=0 => return Err(Error::NotAboveZero("maxage")),
                seconds => {
                    Filter::ConnectedBy(call.state.clock.now() - seconds.saturating_mul(1000))
                }
            },
            b"SKIPME" => {
                skipped = match args.keyword().as_deref() {
                    Some(b"YES") => Some(call.session.client.id),
                    Some(b"NO") => None,
                    _ => return Err(Error::SYNTAX),
                };
                continue;
            }
            _ => return Err(Error::SYNTAX),
        });
    }
    filters.extend(skipped.map(Filter::Not));
    Ok(passing(call, &filters))
}

fn passing(call: &Call, filters: &[Filter]) -> Vec<Arc<Client>> {
    let mut clients = call.state.clients.all();
    clients
        .retain(|client| !client.is_killed() && filters.iter().all(|filter| filter.admits(client)));
    clients
}

fn ids(args: &mut Args) -> Result<Vec<u64>> {
    let mut ids = Vec::new();
    while let Some(id) = args.peek().and_then(parse_integer) {
        args.next();
        ids.push(
            u64::try_from(id)
                .ok()
                .filter(|&id| id > 0)
                .ok_or(Error::NotAboveZero("client-id"))?,
        );
    }
    ids.sort_unstable();
    (!ids.is_empty()).then_some(ids).ok_or(Error::SYNTAX)
}

fn kind(name: &[u8]) -> Result<Filter<'_>> {
    match &*name.to_ascii_lowercase() {
        b"normal" => Ok(Filter::Normal),
        b"pubsub" => Ok(Filter::Subscriber),
        b"master" | b"primary" | b"replica" | b"slave" => Ok(Filter::Replication),
        _ => Err(Error::UnknownClientType(name.into())),
    }
}

fn list(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let now = call.state.clock.now();
    let lines: String = matching(call, args, None)?
        .iter()
        .map(|client| describe(client, now))
        .collect();
    reply.verbatim(b"txt", lines.as_bytes());
    Ok(())
}

fn info(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    reply.verbatim(
        b"txt",
        describe(&call.session.client, call.state.clock.now()).as_bytes(),
    );
    Ok(())
}

fn kill(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let own_id = call.session.client.id;
    let victims = if args.len() == 1 {
        let victims = passing(call, &[Filter::Peer(args.bytes()?)]);
        victims.first().ok_or(Error::NoSuchClient)?;
        reply.ok();
        victims
    } else {
        let victims = matching(call, args, Some(own_id))?;
        reply.count(victims.len());
        victims
    };
    for victim in victims {
        if victim.id == own_id {
            call.session.leaving = true;
        } else {
            victim.kill();
        }
    }
    Ok(())
}

/// Redis's fields in Redis's order. Those that count what Keyloom does not have are zero.
fn describe(client: &Client, now: UnixMillis) -> String {
    let user = client.user();
    let details = client.details.lock();
    let (report, subscriptions) = (&details.report, &details.subscriptions);
    let seconds_since = |time: UnixMillis| (now - time.max(client.connected_at)).max(0) / 1000;
    let flags = if report.flags.is_empty() {
        "N"
    } else {
        &report.flags
    };
    let resp = if report.version == Version::Resp3 {
        3
    } else {
        2
    };
    let total_bytes = report.buffer_bytes + report.queued_bytes + subscriptions.bytes();
    let fields: [(&str, &dyn std::fmt::Display); _] = [
        ("id", &client.id),
        ("addr", &client.peer),
        ("laddr", &client.local),
        ("fd", &report.descriptor),
        ("name", &details.name),
        ("age", &seconds_since(client.connected_at)),
        ("idle", &seconds_since(report.active_at)),
        ("flags", &flags),
        ("db", &report.db.0),
        ("sub", &subscriptions.of(Topic::Channel).len()),
        ("psub", &subscriptions.of(Topic::Pattern).len()),
        ("ssub", &subscriptions.of(Topic::ShardChannel).len()),
        ("multi", &report.queued.map_or(-1, |count| count as i64)),
        ("watch", &report.watched_keys),
        ("qbuf", &report.input_bytes),
        ("qbuf-free", &report.input_room),
        ("argv-mem", &0),
        ("multi-mem", &report.queued_bytes),
        ("rbs", &0),
        ("rbp", &0),
        ("obl", &0),
        ("oll", &u8::from(report.output_bytes > 0)),
        ("omem", &report.output_bytes),
        ("tot-mem", &total_bytes),
        ("events", &if report.output_bytes > 0 { "rw" } else { "r" }),
        ("cmd", &report.last_command.unwrap_or("NULL")),
        ("user", &user),
        ("redir", &report.redirect.map_or(-1, |id| id as i64)),
        ("resp", &resp),
        ("lib-name", &details.library_name),
        ("lib-ver", &details.library_version),
    ];
    fields
        .map(|(name, value)| format!("{name}={value}"))
        .join(" ")
        + "\n"
}
