//! What a replica says to its primary before the stream begins.

use keyloom_shard::DbIndex;

use super::Outcome;
use super::wire::Wire;
use crate::config::Settings;
use crate::order::{History, StreamPoint};

/// Valkey sends field deadlines only to a replica that claims a release which has them.
const VALKEY_VERSION: &str = "9.1.0";

pub enum Offer {
    /// With the stream's name, if the primary gives it.
    Continue(Option<String>),
    Snapshot(StreamPoint),
}

pub fn introduce(wire: &mut Wire, settings: &Settings) -> Outcome {
    let replication = &settings.replication;
    let pong = wire.ask(&["PING"])?;
    if !["+", "-NOAUTH", "-NOPERM"]
        .iter()
        .any(|start| pong.starts_with(start))
    {
        return Err(format!("it answers PING with {pong}"));
    }
    let (user, password) = (&*replication.primary_user, &*replication.primary_password);
    if !password.is_empty() {
        let reply = match user {
            "" => wire.ask(&["AUTH", password])?,
            _ => wire.ask(&["AUTH", user, password])?,
        };
        if !reply.starts_with('+') {
            // An error may quote the request.
            return Err(format!(
                "it refuses the login: {}",
                reply.replace(password, "...")
            ));
        }
    }
    let port = settings.announced_port();
    // A primary may not know all of these, and does without.
    wire.ask(&["REPLCONF", "listening-port", &port.to_string()])?;
    if !replication.announced_host.is_empty() {
        wire.ask(&["REPLCONF", "ip-address", &replication.announced_host])?;
    }
    wire.ask(&["REPLCONF", "capa", "eof", "capa", "psync2"])?;
    wire.ask(&["REPLCONF", "version", VALKEY_VERSION]).map(drop)
}

/// Asks for what follows `known`. With `hands_over`, it first tells a replica to become the primary.
pub fn ask(wire: &mut Wire, known: Option<StreamPoint>, hands_over: bool) -> Outcome<Offer> {
    let has_asked_to_continue = known.is_some();
    let (id, next_byte) = known.map_or(("?".into(), -1), |it| (it.id, it.offset as i64 + 1));
    let words = ["PSYNC", &id, &next_byte.to_string(), "FAILOVER"];
    let reply = wire.ask(&words[..3 + usize::from(hands_over)])?;
    let parse_id = |id: &str| History::parse_id(id.as_bytes());
    let offer = match Vec::from_iter(reply.split(' '))[..] {
        ["+CONTINUE"] if has_asked_to_continue => Some(Offer::Continue(None)),
        ["+CONTINUE", id] if has_asked_to_continue => parse_id(id).map(Some).map(Offer::Continue),
        ["+FULLRESYNC", id, offset] => {
            let offset = offset
                .parse::<i64>()
                .ok()
                .and_then(|it| u64::try_from(it).ok());
            let db = DbIndex(0);
            (parse_id(id).zip(offset))
                .map(|(id, offset)| Offer::Snapshot(StreamPoint { id, offset, db }))
        }
        _ => None,
    };
    offer.ok_or_else(|| format!("it answers PSYNC with {reply}"))
}
