//! CLIENT.

use crate::engine::prelude::*;
use crate::state::{Paused, Replies, WaitEnding};

/// CLIENT LIST and the slow log copy names, so they are kept short.
const MAX_NAME_BYTES: usize = 4096;

pub fn commands() -> Vec<Command> {
    let own = OWN | Flags::BUSY;
    vec![
        row("client|id", 2, own, id).about("Returns this connection's id."),
        row("client|setname", 3, own, setname)
            .syntax("name")
            .tips(&[tips::TO_ALL_NODES, tips::ALL_SUCCEED])
            .about("Names this connection."),
        row("client|getname", 2, own, getname).about("Returns this connection's name."),
        row("client|setinfo", 4, own, setinfo)
            .syntax("(LIB-NAME name|LIB-VER version)")
            .tips(&[tips::TO_ALL_NODES, tips::ALL_SUCCEED])
            .about("Records the client library's name or version."),
        row(
            "client|reply",
            3,
            Flags::NO_SCRIPT | Flags::LOADING | Flags::NO_MULTI | Flags::BUSY | Flags::SETS_REPLIES,
            replies,
        )
        .syntax("(ON|OFF|SKIP)")
        .about("Turns this connection's replies on or off, or skips the next."),
        row("client|capa", -3, own, capa)
            .syntax("capability...")
            .about("Declares what the client can handle."),
        row("client|no-touch", 3, own, no_touch)
            .syntax("(ON|OFF)")
            .about("Keeps this connection's commands from counting as accesses."),
        row("client|no-evict", 3, ADMIN | Flags::BUSY, no_evict)
            .syntax("(ON|OFF)")
            .about("Spares this connection when clients are evicted."),
        row("client|pause", -3, ADMIN | Flags::FENCES, pause)
            .syntax("milliseconds:int [WRITE|ALL]")
            .about("Holds back writes, or all commands, for some milliseconds."),
        row("client|unpause", 2, ADMIN, unpause).about("Ends a pause."),
        row("client|unblock", -3, ADMIN, unblock)
            .syntax("id:int [TIMEOUT|ERROR]")
            .about("Ends another connection's blocking command."),
    ]
}

/// Names appear in lists that are split at spaces and line ends.
pub fn printable(text: &[u8], what: &[u8]) -> Result<String> {
    if text.len() > MAX_NAME_BYTES {
        return Err(Error::NameTooLong(what.into()));
    }
    let name = text
        .iter()
        .all(u8::is_ascii_graphic)
        .then(|| String::from_utf8_lossy(text).into_owned());
    name.ok_or_else(|| Error::UnprintableName(what.into()))
}

fn id(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    reply.integer(call.session.client.id as i64);
    Ok(())
}

fn setname(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    call.session.client.details.lock().name = printable(args.bytes()?, b"Client names")?;
    reply.ok();
    Ok(())
}

fn getname(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    reply.bulk_or_null(
        Some(&call.session.client.details.lock().name).filter(|name| !name.is_empty()),
    );
    Ok(())
}

fn setinfo(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let attribute = args.bytes()?;
    let mut details = call.session.client.details.lock();
    let field = match &*attribute.to_ascii_uppercase() {
        b"LIB-NAME" => &mut details.library_name,
        b"LIB-VER" => &mut details.library_version,
        _ => return Err(Error::UnrecognizedOption(attribute.into())),
    };
    *field = printable(args.bytes()?, attribute)?;
    reply.ok();
    Ok(())
}

/// A capability that is unknown is no error, so that newer clients can connect.
fn capa(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    if args.any(|name| name.eq_ignore_ascii_case(b"redirect")) {
        call.session.client.details.lock().capabilities = "r";
    }
    reply.ok();
    Ok(())
}

fn replies(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    call.session.replies = match args.keyword().as_deref() {
        Some(b"ON") => {
            reply.ok();
            Replies::On
        }
        Some(b"SKIP") if call.session.replies != Replies::Off => Replies::SkipNext,
        Some(b"OFF" | b"SKIP") => Replies::Off,
        _ => return Err(Error::SYNTAX),
    };
    Ok(())
}

fn is_on(mut args: Args) -> Result<bool> {
    match args.keyword().as_deref() {
        Some(b"ON") => Ok(true),
        Some(b"OFF") => Ok(false),
        _ => Err(Error::SYNTAX),
    }
}

fn no_touch(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    call.session.touches = !is_on(args)?;
    reply.ok();
    Ok(())
}

fn no_evict(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    call.session.spared = is_on(args)?;
    reply.ok();
    Ok(())
}

fn pause(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let mut timeout = args.split_off(1)?;
    let what = match args.keyword().as_deref() {
        None | Some(b"ALL") => Paused::All,
        Some(b"WRITE") => Paused::Writes,
        Some(_) => return Err(Error::PauseMode),
    };
    args.finish()?;
    if let Some(until) = timeout.timeout_millis(call.state.clock.now())? {
        call.state.clients.pause.extend(what, until);
    }
    reply.ok();
    Ok(())
}

fn unpause(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    call.state.clients.pause.end();
    reply.ok();
    Ok(())
}

fn unblock(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let mut id = args.split_off(1)?;
    let error = match args.keyword().as_deref() {
        None | Some(b"TIMEOUT") => None,
        Some(b"ERROR") => Some(Error::Unblocked),
        Some(_) => return Err(Error::UnblockReason),
    };
    args.finish()?;
    let id = id.integer()? as u64;
    let client = call.state.clients.get(id);
    if let Some(client) = &client
        && let Some(ending @ WaitEnding::WhenDue) = &mut client.details.lock().wait
    {
        *ending = error.map_or(WaitEnding::Now, |_| WaitEnding::WithError);
        client.nudge();
        reply.flag(true);
        return Ok(());
    }
    let waiter = client
        .as_ref()
        .and_then(|client| client.details.lock().waiter.clone());
    let waiting = client.zip(waiter);
    reply.flag(waiting.is_some_and(|(client, waiter)| client.unblock(&waiter, error)));
    Ok(())
}
