//! CLIENT.

use super::prelude::*;

/// CLIENT LIST and the slow log copy names, so they are kept short.
const MAX_NAME_BYTES: usize = 4096;

pub fn commands() -> Vec<Command> {
    vec![
        row("client|id", 2, OWN, id).about("Returns this connection's id."),
        row("client|setname", 3, OWN, setname).about("Names this connection."),
        row("client|getname", 2, OWN, getname).about("Returns this connection's name."),
        row("client|setinfo", 4, OWN, setinfo)
            .about("Records the client library's name or version."),
        row("client|unblock", -3, ADMIN, unblock)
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

fn unblock(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let mut id = args.split_off(1)?;
    let with_error = match args.keyword().as_deref() {
        None | Some(b"TIMEOUT") => false,
        Some(b"ERROR") => true,
        Some(_) => return Err(Error::UnblockReason),
    };
    args.finish()?;
    let id = id.integer()? as u64;
    let client = call.shared.clients.lock().get(&id).cloned();
    let waiter = client
        .as_ref()
        .and_then(|client| client.details.lock().waiter.clone());
    let error = with_error.then_some(Error::Unblocked);
    let waiting = client.zip(waiter);
    reply.flag(waiting.is_some_and(|(client, waiter)| client.unblock(&waiter, error, call.shared)));
    Ok(())
}
