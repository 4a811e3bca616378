//! The CLIENT subcommands of client-side caching.

use std::sync::Arc;

use crate::engine::prelude::*;
use crate::state::tracking::{Mode, Options, Tracker};
use crate::state::{Caching, Opting};

pub fn commands() -> Vec<Command> {
    // Earlier commands must have run, under the options that they were sent with.
    let in_order = OWN - Flags::IMMEDIATE;
    vec![
        row("client|tracking", -3, in_order, tracking)
            .syntax(
                "(ON|OFF) [REDIRECT id:int] [PREFIX prefix]... [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
            )
            .about("Turns on or off the messages that invalidate this client's cache."),
        row("client|caching", 3, OWN | Flags::BUSY, caching)
            .syntax("(YES|NO)")
            .about("Says whether the client will cache what its next command reads."),
        row("client|trackinginfo", 2, in_order, trackinginfo)
            .about("Describes how this connection is tracked."),
        row("client|getredir", 2, OWN | Flags::BUSY, getredir)
            .about("Returns the id of the client that gets this one's invalidations."),
    ]
}

fn tracking(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let switch = args.keyword();
    let (mut mode, mut options, mut prefixes) = (Mode::Reads, Options::default(), Vec::new());
    let (mut opts_in, mut opts_out) = (false, false);
    while let Some(option) = args.keyword() {
        match &*option {
            b"REDIRECT" if options.redirect.is_some() && !args.is_done() => {
                return Err(Error::SecondRedirect);
            }
            b"REDIRECT" => {
                let id = args.integer()? as u64;
                let target = call.state.clients.get(id).ok_or(Error::NoRedirectTarget)?;
                options.redirect = Some((id, Arc::downgrade(&target)));
            }
            b"BCAST" => mode = Mode::Broadcast,
            b"OPTIN" => opts_in = true,
            b"OPTOUT" => opts_out = true,
            b"NOLOOP" => options.ignores_own_writes = true,
            b"PREFIX" => prefixes.push(args.bytes()?),
            _ => return Err(Error::SYNTAX),
        }
    }
    match switch.as_deref() {
        Some(b"ON") => {
            let opting = check_modes(
                call.session.caching.as_ref(),
                mode,
                (opts_in, opts_out),
                &prefixes,
            )?;
            turn_on(call, (mode, opting), options, prefixes)?;
        }
        Some(b"OFF") => call.session.stop_tracking(call.state),
        _ => return Err(Error::SYNTAX),
    }
    reply.ok();
    Ok(())
}

fn check_modes(
    present: Option<&Caching>,
    mode: Mode,
    (opts_in, opts_out): (bool, bool),
    prefixes: &[&[u8]],
) -> Result<Option<Opting>> {
    if mode != Mode::Broadcast && !prefixes.is_empty() {
        return Err(Error::PrefixWithoutBroadcast);
    }
    if present.is_some_and(|present| present.tracker.mode != mode) {
        return Err(Error::TrackingModeSwitch("BCAST mode on/off"));
    }
    let opting = match (opts_in, opts_out) {
        (false, false) => return Ok(None),
        _ if mode == Mode::Broadcast => return Err(Error::OptingWithBroadcast),
        (true, true) => return Err(Error::OptingBothWays),
        (true, false) => Opting::In,
        (false, true) => Opting::Out,
    };
    if present
        .and_then(|present| present.opting)
        .is_some_and(|old| old != opting)
    {
        return Err(Error::TrackingModeSwitch("OPTIN/OPTOUT mode"));
    }
    Ok(Some(opting))
}

fn turn_on(
    call: &mut Call,
    (mode, opting): (Mode, Option<Opting>),
    options: Options,
    mut prefixes: Vec<&[u8]>,
) -> Result {
    let (tracking, session) = (&call.state.tracking, &mut *call.session);
    let tracker = match &session.caching {
        Some(present) => present.tracker.clone(),
        None => Arc::new(Tracker::new(&session.client, mode, options.clone())),
    };
    if mode == Mode::Broadcast && prefixes.is_empty() {
        // The empty prefix covers any that the client has already.
        tracking.drop_prefixes(&tracker);
        prefixes.push(b"");
    }
    tracking.start(&tracker, &prefixes, &call.state.settings)?;
    *tracker.options.lock() = options;
    session.caching = Some(Caching {
        tracker,
        opting,
        opted_commands: 0,
    });
    Ok(())
}

fn caching(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let caching = call
        .session
        .caching
        .as_mut()
        .ok_or(Error::CachingWithoutTracking)?;
    match (args.keyword().as_deref(), caching.opting) {
        (Some(b"YES"), Some(Opting::In)) | (Some(b"NO"), Some(Opting::Out)) => {}
        (Some(b"YES"), _) => return Err(Error::CachingInWrongMode("YES", "OPTIN")),
        (Some(b"NO"), _) => return Err(Error::CachingInWrongMode("NO", "OPTOUT")),
        _ => return Err(Error::SYNTAX),
    }
    caching.opted_commands = 2;
    reply.ok();
    Ok(())
}

fn trackinginfo(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let (mut flags, mut prefixes) = (vec!["off"], Vec::new());
    if let Some(Caching {
        tracker,
        opting,
        opted_commands,
    }) = &call.session.caching
    {
        let (options, is_opted) = (tracker.options.lock().clone(), *opted_commands > 0);
        let [opts_in, opts_out] = [Opting::In, Opting::Out].map(|each| *opting == Some(each));
        let names = [
            (true, "on"),
            (tracker.mode == Mode::Broadcast, "bcast"),
            (opts_in, "optin"),
            (opts_in && is_opted, "caching-yes"),
            (opts_out, "optout"),
            (opts_out && is_opted, "caching-no"),
            (options.ignores_own_writes, "noloop"),
            (options.is_redirect_broken, "broken_redirect"),
        ];
        flags = names
            .iter()
            .filter(|(is_set, _)| *is_set)
            .map(|&(_, name)| name)
            .collect();
        prefixes = call.state.tracking.prefixes_of(tracker);
    }
    reply.map(3);
    reply.bulk("flags");
    reply.set(flags.len());
    flags.iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("redirect");
    reply.integer(redirect_id(call));
    reply.bulk("prefixes");
    reply.bulks(prefixes.iter());
    Ok(())
}

fn getredir(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    reply.integer(redirect_id(call));
    Ok(())
}

fn redirect_id(call: &Call) -> i64 {
    let caching = call.session.caching.as_ref();
    caching.map_or(-1, |caching| caching.tracker.redirect_id() as i64)
}
