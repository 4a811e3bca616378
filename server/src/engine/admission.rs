//! Every reason to refuse a command before it starts, whoever sends it.

use keyloom_protocol::{Words, key_slot};
use keyloom_shard::{Flags, Keys};

use super::redirection::{is_at_home, route};
use crate::base::{Error, Result};
use crate::catalog::Row;
use crate::config::Settings;
use crate::order::InTransit;
use crate::state::{Context, Session, State};

/// Where a command comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Connection,
    /// A connection, between MULTI and EXEC.
    Queueing,
    /// A transaction that runs. The command was admitted once already, as it was queued.
    Exec,
    Script,
    /// It has written, and must be allowed to finish.
    WritingScript,
    ReadOnlyScript,
}

/// `has_room` is asked last, as asking may reserve memory or start eviction. A command whose slot is
/// in transit must go as a job, with what this returns.
#[inline(always)]
pub fn admit(
    (row, words): (&'static Row, Words),
    origin: Origin,
    session: &Session,
    state: &State,
    settings: &Settings,
    has_room: impl FnOnce() -> bool,
) -> Result<Option<InTransit>> {
    let in_script = matches!(
        origin,
        Origin::Script | Origin::WritingScript | Origin::ReadOnlyScript
    );
    if !row.spec.accepts(words.len()) {
        return Err(if in_script {
            Error::ScriptArity
        } else if session.login.is_anonymous() && !row.is(Flags::NO_AUTH) {
            Error::NotAuthenticated
        } else {
            Error::arity(row.spec.name)
        });
    }
    if session.replays() && !in_script {
        return Ok(None);
    }
    if in_script && row.is(Flags::NO_SCRIPT) {
        return Err(Error::NotInScript);
    }
    if !session.login.is_unrestricted() {
        let context = match origin {
            Origin::Connection => Context::TopLevel,
            Origin::Queueing => Context::Queued,
            Origin::Exec => Context::Exec,
            Origin::Script | Origin::WritingScript | Origin::ReadOnlyScript => Context::Script,
        };
        session.authorize((row, words), context, &state.accounts, settings)?;
    }
    if let Origin::Connection | Origin::Queueing = origin {
        if (session.monitors || session.replica().is_some())
            && (!matches!(row.spec.keys, Keys::None) || row.is(Flags::READ | Flags::WRITE))
        {
            return Err(Error::KeysWhileMonitoring);
        }
        if session.only_listens() && !row.is(Flags::SUBSCRIBED) {
            return Err(Error::WhileSubscribed(row.spec.name));
        }
        if !row.is(Flags::BUSY) {
            state.scripts.running.refuse_if_busy()?;
        }
        if state.saves.is_loading() && !row.is(Flags::LOADING) {
            return Err(Error::Loading);
        }
    }
    if origin == Origin::Queueing && row.is(Flags::NO_MULTI) {
        return Err(Error::NotInTransaction(row.spec.name));
    }
    // A message that has been published cannot be taken back either.
    if origin == Origin::ReadOnlyScript && row.is(Flags::WRITE | Flags::PUBLISHES) {
        return Err(Error::ReadOnlyScript);
    }
    let mut transit = None;
    if let Some(map) = &settings.cluster.map
        && let Origin::Connection | Origin::Queueing = origin
        && !(row.plain_key)
            .is_some_and(|key| is_at_home(row, key_slot(words.at(key)), session, map))
    {
        transit = route([(row, words)].into_iter(), session, map, settings)?;
    }
    if settings.replication.primary.is_some() && !session.replays() {
        admit_on_replica(row, origin, session, state, settings)?;
    }
    if row.is(Flags::WRITE) && !matches!(origin, Origin::Exec | Origin::WritingScript) {
        admit_writes(session, state, settings)?;
    }
    has_room().then_some(transit).ok_or(Error::OUT_OF_MEMORY)
}

/// Whether a command, transaction or script may begin to write.
#[inline]
pub fn admit_writes(session: &Session, state: &State, settings: &Settings) -> Result {
    if session.replays() {
        return Ok(());
    }
    if let Some(error) = state.saves.file_error() {
        return Err(Error::FileUnwritable(error));
    }
    if !state.group.has_lease(&state.clock) && settings.replication.primary.is_none() {
        return Err(Error::CutOff);
    }
    state.replication.refuse_writes(settings)
}

#[inline(never)]
fn admit_on_replica(
    row: &Row,
    origin: Origin,
    session: &Session,
    state: &State,
    settings: &Settings,
) -> Result {
    let is_direct = matches!(origin, Origin::Connection | Origin::Queueing);
    if is_direct
        && settings.cluster.map.is_none()
        && (row.is(Flags::WRITE) || (row.is(Flags::READ) && !session.reads_from_replica))
        && let Some(primary) = &settings.replication.primary
        && session.client.details.lock().capabilities.contains('r')
    {
        return Err(Error::Redirect(primary.to_string()));
    }
    let is_read_only = settings.replication.is_read_only && row.is(Flags::WRITE);
    if origin == Origin::Exec
        || is_read_only
        || row.is(Flags::LOADING | Flags::STALE | Flags::RUNS_SCRIPT)
    {
        return Ok(());
    }
    match state.replication.refuse_if_stale(settings) {
        Err(_) if !is_direct => Err(Error::StaleInScript),
        outcome => outcome,
    }
}
