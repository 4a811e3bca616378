//! DEBUG: what tests need. It is off unless `enable-debug-command` says otherwise.

use std::net::SocketAddr;
use std::sync::atomic::Ordering;
use std::time::Duration;

use crate::config::{DebugAccess, Driver};
use crate::engine::Pause;
use crate::engine::prelude::*;
use crate::order::Message;

/// The statistics keep an error's first word.
const MAX_ERROR_BYTES: usize = 4096;

pub fn commands() -> Vec<Command> {
    let flags = ADMIN | Flags::FIRST_ARGUMENT;
    vec![
        row(
            "debug|sleep",
            3,
            flags | Flags::WHOLE | Flags::PAUSES,
            sleep,
        )
        .syntax("seconds:float")
        .about("Holds every shard for some seconds."),
        row("debug|set-active-expire", 3, flags, set_active_expire)
            .syntax("enabled:int")
            .about("Turns the background removal of expired keys off or on."),
        row("debug|error", 3, flags, error)
            .syntax("message")
            .about("Replies with a given error."),
        row("debug|serving-cores", 3, flags, serving_cores)
            .syntax("count:int")
            .about("Moves the connections to that many cores."),
        row("debug|shard", 3, flags, shard)
            .syntax("key")
            .about("Returns the index of the shard that owns a key."),
    ]
}

fn permit(call: &Call) -> Result {
    let is_local = || {
        call.session
            .client
            .peer
            .parse::<SocketAddr>()
            .ok()
            .is_none_or(|peer| peer.ip().is_loopback())
    };
    match call.settings.enable_debug_command {
        DebugAccess::Yes => Ok(()),
        DebugAccess::Local if is_local() => Ok(()),
        _ => Err(Error::DebugDisabled),
    }
}

fn sleep(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    permit(call)?;
    let until = call
        .state
        .clock
        .now()
        .saturating_add((args.double()? * 1000.0).ceil() as i64);
    while let Ok(left) = u64::try_from(until.saturating_sub(call.state.clock.now())) {
        call.pause(Pause::For(Duration::from_millis(left + 1)));
    }
    reply.ok();
    Ok(())
}

fn set_active_expire(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    permit(call)?;
    call.state
        .lifecycle
        .expires_actively
        .store(args.integer()? != 0, Ordering::Relaxed);
    reply.ok();
    Ok(())
}

fn error(call: &mut Call, mut args: Args, _: &mut Reply) -> Result {
    permit(call)?;
    let text = args.bytes()?;
    let text = String::from_utf8_lossy(&text[..text.len().min(MAX_ERROR_BYTES)]);
    Err(Error::Requested(text.into()))
}

fn shard(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    permit(call)?;
    let (key, router) = (args.bytes()?, call.state.router);
    reply.count(router.shard_of(key, router.hash(key)).index());
    Ok(())
}

fn serving_cores(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    permit(call)?;
    let cores = args.integer_in(1..=call.settings.shards as i64)?;
    if call.settings.io != Driver::Epoll {
        return Err(Error::Absent("moving connections under glommio"));
    }
    call.state.clients.set_serving_cores(cores as usize);
    call.order.broadcast(|| Message::Rebalance);
    reply.ok();
    Ok(())
}
