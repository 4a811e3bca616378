//! The CLIENT subcommands that find other connections: LIST, INFO and KILL.

use super::client_filters::{FILTERS, at_address, matching};
use crate::engine::prelude::*;

pub fn commands() -> Vec<Command> {
    vec![
        row("client|list", -2, ADMIN | Flags::LISTS_CLIENTS, list)
            .syntax(FILTERS)
            .tips(&[tips::VARIES])
            .about("Describes the connections."),
        row(
            "client|info",
            2,
            Flags::NO_SCRIPT | Flags::LOADING | Flags::LISTS_CLIENTS,
            info,
        )
        .tips(&[tips::VARIES])
        .about("Describes this connection."),
        row("client|kill", -3, ADMIN | Flags::LISTS_CLIENTS, kill)
            .syntax(FILTERS)
            .about("Closes the connections that match filters."),
    ]
}

fn list(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let now = call.state.clock.now();
    let lines: String = matching(call, args, None)?
        .iter()
        .map(|client| client.describe(now) + "\n")
        .collect();
    reply.verbatim(b"txt", lines.as_bytes());
    Ok(())
}

fn info(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    reply.verbatim(
        b"txt",
        (call.session.client.describe(call.state.clock.now()) + "\n").as_bytes(),
    );
    Ok(())
}

fn kill(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let own_id = call.session.client.id;
    let victims = if args.len() == 1 {
        let victims = at_address(call, args.bytes()?);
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
