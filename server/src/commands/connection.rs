//! Greeting, checking and steering a connection.

use keyloom_protocol::{Version, parse_integer};

use super::control;
use crate::catalog::{Control, redaction};
use crate::engine::prelude::*;

pub fn commands() -> Vec<Command> {
    let instant = Flags::FAST | Flags::IMMEDIATE;
    let always = Flags::FAST | Flags::NO_AUTH | Flags::BUSY;
    vec![
        row(
            "ping",
            -1,
            instant | Flags::SUBSCRIBED | Flags::LEAVES_KEYS | Flags::IN_STREAM,
            ping,
        )
        .syntax("[message]")
        .tips(&[tips::TO_ALL_SHARDS, tips::ALL_SUCCEED])
        .about("Checks that the server answers."),
        row(
            "echo",
            2,
            instant | Flags::LOADING | Flags::LEAVES_KEYS,
            echo,
        )
        .syntax("message")
        .about("Returns its argument."),
        row(
            "select",
            2,
            instant | Flags::LOADING | Flags::BUSY | Flags::SELECTS,
            select,
        )
        .syntax("db:int")
        .about("Chooses the database."),
        row("readonly", 1, instant | Flags::LOADING, |call, _, reply| {
            read_from_replica(call, true, reply)
        })
        .about("Has a replica answer this connection's reads, and not redirect them."),
        row(
            "readwrite",
            1,
            instant | Flags::LOADING,
            |call, _, reply| read_from_replica(call, false, reply),
        )
        .about("Undoes READONLY."),
        row("hello", -1, OWN | always, hello)
            .secrets(is_login)
            .syntax("[version:int [AUTH username password] [SETNAME name]]")
            .about("Chooses the protocol version, and describes the server."),
        control("reset", 1, always | Flags::SUBSCRIBED, Control::Reset)
            .about("Returns the connection to its first state."),
        control("quit", -1, always | Flags::SUBSCRIBED, Control::Quit)
            .about("Closes the connection."),
    ]
}

fn is_login(words: Words, index: usize) -> bool {
    redaction::follows(words, index, "auth", 2)
}

fn read_from_replica(call: &mut Call, reads_from_replica: bool, reply: &mut Reply) -> Result {
    call.session.reads_from_replica = reads_from_replica;
    reply.ok();
    Ok(())
}

fn ping(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    match (args.next(), args.next()) {
        (message, None) if call.session.only_listens() => {
            reply.bulks([&b"pong"[..], message.unwrap_or_default()].iter())
        }
        (None, _) => reply.simple("PONG"),
        (Some(message), None) => reply.bulk(message),
        _ => return Err(Error::arity("ping")),
    }
    Ok(())
}

fn echo(_: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    reply.bulk(args.bytes()?);
    Ok(())
}

fn select(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    call.session.db = call.view.db_named(&mut args)?;
    reply.ok();
    Ok(())
}

fn hello(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let version = match args.next().map(parse_integer) {
        None => call.session.version,
        Some(Some(2)) => Version::Resp2,
        Some(Some(3)) => Version::Resp3,
        Some(Some(_)) => return Err(Error::UnsupportedVersion),
        Some(None) => return Err(Error::VersionNotInteger),
    };
    let (mut name, mut credentials) = (None, None);
    while let (Some(word), Some(option)) = (args.peek(), args.keyword()) {
        match &*option {
            b"SETNAME" if !args.is_done() => {
                name = Some(super::client::printable(args.bytes()?, b"Client names")?)
            }
            b"AUTH" if args.len() >= 2 => credentials = Some((args.bytes()?, args.bytes()?)),
            _ => return Err(Error::HelloOption(word.into())),
        }
    }
    if let Some(credentials) = credentials {
        call.session
            .authenticate(credentials, &call.state.accounts, call.settings)?;
    } else if call.session.login.is_anonymous() {
        return Err(Error::HelloNotAuthenticated);
    }
    if let Some(name) = name {
        call.session.client.details.lock().name = name;
    }
    call.session.version = version;
    call.session.client.set_push_version(version);
    reply.set_version(version);
    reply.map(7);
    for word in [
        "server",
        "redis",
        "version",
        keyloom_protocol::REDIS_VERSION,
        "proto",
    ] {
        reply.bulk(word);
    }
    reply.count(if version == Version::Resp3 { 3 } else { 2 });
    reply.bulk("id");
    reply.integer(call.session.client.id as i64);
    let role = call
        .settings
        .replication
        .primary
        .as_ref()
        .map_or("master", |_| "replica");
    for word in ["mode", call.settings.mode_name(), "role", role, "modules"] {
        reply.bulk(word);
    }
    reply.array(0);
    Ok(())
}
