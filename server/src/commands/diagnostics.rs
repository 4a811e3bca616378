//! MONITOR, MODULE LIST and LOLWUT.

use crate::base::VERSION;
use crate::engine::prelude::*;

pub fn commands() -> Vec<Command> {
    vec![
        row("monitor", 1, ADMIN, monitor).about("Streams every command that the server receives."),
        row("lolwut", -1, Flags::READ | Flags::FAST, lolwut)
            .syntax("[VERSION version:int]")
            .about("Draws a piece of cloth, and names the version."),
        row("module|list", 2, Flags::ADMIN | Flags::NO_SCRIPT, nothing)
            .tips(&[tips::UNORDERED])
            .about("Lists the modules, of which there are none."),
    ]
}

fn monitor(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    if call.in_transaction {
        return Err(Error::MonitorInTransaction);
    }
    // As in Redis, a second MONITOR gets no reply.
    if !std::mem::replace(&mut call.session.monitors, true) {
        call.state.clients.monitors.add(call.session.client.clone());
        reply.ok();
    }
    Ok(())
}

/// A twill, in which each row's pattern is that of the row above, moved by one thread.
fn lolwut(_: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    if args.len() > 1 && args.accept("VERSION") {
        args.integer()?;
    }
    let thread = |row: usize, column: usize| ["==", "==", "||", "||"][(row + column) % 4];
    let line = |row| String::from_iter((0..24).map(|column| thread(row, column))) + "\n";
    let text = String::from_iter((0..8).map(line)) + &format!("Keyloom ver. {VERSION}\n");
    reply.verbatim(b"txt", text.as_bytes());
    Ok(())
}

fn nothing(_: &mut Call, _: Args, reply: &mut Reply) -> Result {
    reply.array(0);
    Ok(())
}
