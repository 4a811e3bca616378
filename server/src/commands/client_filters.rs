//! Choosing connections, for CLIENT LIST and CLIENT KILL.

use std::sync::Arc;

use keyloom_protocol::parse_integer;
use keyloom_shard::UnixMillis;

use crate::engine::prelude::*;
use crate::state::{Client, Side};

/// Each filter is tried on each client, and a request can hold millions.
const MAX_FILTERS: usize = 32;
/// Those of Valkey's CLIENT LIST.
const FLAG_LETTERS: &str = "OSMPxbtRBdcuAUreTIiEN";
const CAPABILITY_LETTERS: &str = "r";

pub const FILTERS: &str = "\
    [ID id:int...] [TYPE (NORMAL|PUBSUB|PRIMARY|MASTER|REPLICA|SLAVE)] [USER username] \
    [ADDR address] [LADDR address] [IP ip] [NAME name] [LIB-NAME name] [LIB-VER version] \
    [DB db:int] [FLAGS flags] [CAPA capabilities] [MAXAGE seconds:int] [IDLE seconds:int] \
    [SKIPME (YES|NO)] [NOT-ID id:int...] [NOT-TYPE type] [NOT-USER username] [NOT-ADDR address] \
    [NOT-LADDR address] [NOT-IP ip] [NOT-NAME name] [NOT-LIB-NAME name] [NOT-LIB-VER version] \
    [NOT-DB db:int] [NOT-FLAGS flags] [NOT-CAPA capabilities]";

enum Filter<'a> {
    Not(Box<Filter<'a>>),
    Ids(Vec<u64>),
    Peer(&'a [u8]),
    Ip(&'a [u8]),
    Local(&'a [u8]),
    Name(&'a [u8]),
    LibraryName(&'a [u8]),
    LibraryVersion(&'a [u8]),
    User(&'a [u8]),
    Db(usize),
    /// It has all of these.
    Flags(String),
    Capabilities(String),
    ConnectedBy(UnixMillis),
    IdleSince(UnixMillis),
    Normal,
    Subscriber,
    Link(Side),
}

impl<'a> Filter<'a> {
    fn parse(keyword: &[u8], args: &mut Args<'a>, call: &Call) -> Result<Self> {
        let now = call.state.clock.now();
        match (keyword, keyword.strip_prefix(b"NOT-")) {
            (b"MAXAGE", _) => seconds_ago(args, "maxage", now).map(Filter::ConnectedBy),
            (b"IDLE", _) => seconds_ago(args, "idle", now).map(Filter::IdleSince),
            (_, Some(keyword)) => Ok(Filter::Not(Self::negatable(keyword, args, call)?.into())),
            (_, None) => Self::negatable(keyword, args, call),
        }
    }

    fn negatable(keyword: &[u8], args: &mut Args<'a>, call: &Call) -> Result<Self> {
        if keyword == b"ID" {
            return ids(args).map(Filter::Ids);
        }
        let (word, databases) = (args.bytes()?, call.settings.databases);
        Ok(match keyword {
            b"ADDR" => Filter::Peer(word),
            b"IP" => Filter::Ip(word),
            b"LADDR" => Filter::Local(word),
            b"NAME" => Filter::Name(word),
            b"LIB-NAME" => Filter::LibraryName(word),
            b"LIB-VER" => Filter::LibraryVersion(word),
            b"USER" => match call.state.accounts.users.current().get(word) {
                Some(_) => Filter::User(word),
                None => return Err(Error::UnknownUserFilter(word.into())),
            },
            b"DB" => {
                let db = parse_integer(word).ok_or(Error::FilterNotInteger("DB"))?;
                let db = usize::try_from(db).ok().filter(|&db| db < databases);
                Filter::Db(db.ok_or(Error::FilterDb(databases - 1))?)
            }
            b"FLAGS" => Filter::Flags(letters(word, FLAG_LETTERS, "flags")?),
            b"CAPA" => Filter::Capabilities(letters(word, CAPABILITY_LETTERS, "capa")?),
            b"TYPE" => kind(word)?,
            _ => return Err(Error::SYNTAX),
        })
    }

    fn admits(&self, client: &Client) -> bool {
        let details = || client.details.lock();
        let has_all = |wanted: &str, had: &str| wanted.chars().all(|letter| had.contains(letter));
        match *self {
            Filter::Not(ref filter) => !filter.admits(client),
            Filter::Ids(ref ids) => ids.binary_search(&client.id).is_ok(),
            Filter::Peer(address) => client.peer.as_bytes() == address,
            Filter::Ip(ip) => (client.peer.rsplit_once(':')).is_some_and(|(host, port)| {
                port != "0" && host.trim_matches(['[', ']']).as_bytes() == ip
            }),
            Filter::Local(address) => client.local.as_bytes() == address,
            Filter::Name(name) => details().name.as_bytes() == name,
            Filter::LibraryName(name) => details().library_name.as_bytes() == name,
            Filter::LibraryVersion(version) => details().library_version.as_bytes() == version,
            Filter::User(name) => client.user().as_bytes() == name,
            Filter::Db(db) => usize::from(details().report.db.0) == db,
            Filter::Flags(ref flags) => has_all(flags, details().report.shown_flags()),
            Filter::Capabilities(ref letters) => has_all(letters, details().capabilities),
            Filter::ConnectedBy(time) => client.connected_at <= time,
            Filter::IdleSince(time) => details().report.active_at.max(client.connected_at) <= time,
            Filter::Normal => {
                let details = details();
                details.subscriptions.is_empty() && details.side == Side::Client
            }
            Filter::Subscriber => !details().subscriptions.is_empty(),
            Filter::Link(side) => details().side == side,
        }
    }
}

/// The clients that pass every filter in `args`. SKIPME overrides `skipped`.
pub fn matching(call: &Call, mut args: Args, mut skipped: Option<u64>) -> Result<Vec<Arc<Client>>> {
    let mut filters = Vec::new();
    while let Some(keyword) = args.keyword() {
        match &*keyword {
            _ if filters.len() == MAX_FILTERS => return Err(Error::SYNTAX),
            b"SKIPME" => {
                skipped = match args.keyword().as_deref() {
                    Some(b"YES") => Some(call.session.client.id),
                    Some(b"NO") => None,
                    _ => return Err(Error::SYNTAX),
                }
            }
            keyword => filters.push(Filter::parse(keyword, &mut args, call)?),
        }
    }
    filters.extend(skipped.map(|id| Filter::Not(Filter::Ids(vec![id]).into())));
    Ok(passing(call, &filters))
}

pub fn at_address(call: &Call, address: &[u8]) -> Vec<Arc<Client>> {
    passing(call, &[Filter::Peer(address)])
}

fn passing(call: &Call, filters: &[Filter]) -> Vec<Arc<Client>> {
    let mut clients = call.state.clients.all();
    clients
        .retain(|client| !client.is_killed() && filters.iter().all(|filter| filter.admits(client)));
    clients
}

fn seconds_ago(args: &mut Args, filter: &'static str, now: UnixMillis) -> Result<UnixMillis> {
    match parse_integer(args.bytes()?).ok_or(Error::FilterNotInteger(filter))? {
        ..=0 => Err(Error::NotAboveZero(filter)),
        seconds => Ok(now - seconds.saturating_mul(1000)),
    }
}

/// Those of the `known` letters that are in `word`, which may have no others.
fn letters(word: &[u8], known: &str, filter: &'static str) -> Result<String> {
    if !word.iter().all(|letter| known.as_bytes().contains(letter)) {
        return Err(Error::FilterLetters(filter, word.into()));
    }
    Ok(known
        .chars()
        .filter(|&letter| word.contains(&(letter as u8)))
        .collect())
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
        b"master" | b"primary" => Ok(Filter::Link(Side::Primary)),
        b"replica" | b"slave" => Ok(Filter::Link(Side::Replica)),
        _ => Err(Error::UnknownClientType(name.into())),
    }
}
