//! SAVE, BGSAVE, LASTSAVE and SHUTDOWN.

use super::save;
use crate::engine::prelude::*;
use crate::state::{FinalSave, Stage, Stop};

pub fn commands() -> Vec<Command> {
    let waits = Flags::ADMIN | Flags::NO_SCRIPT | Flags::PAUSES | Flags::DETACHED;
    vec![
        row("save", 1, waits | Flags::NO_MULTI, save)
            .reported_flags("admin noscript no_async_loading no_multi")
            .about("Saves a snapshot, and replies once it is on the disk."),
        row("bgsave", -1, waits, bgsave)
            .syntax("[SCHEDULE|CANCEL]")
            .reported_flags("admin noscript no_async_loading")
            .about("Starts saving a snapshot, or abandons the save that is under way."),
        row(
            "lastsave",
            1,
            Flags::FAST | Flags::LOADING | Flags::DANGEROUS,
            lastsave,
        )
        .categories(&["admin", "fast", "dangerous"])
        .tips(&[tips::VARIES])
        .about("Returns the time of the last snapshot."),
        row(
            "shutdown",
            -1,
            waits | Flags::NO_MULTI | Flags::LOADING | Flags::BUSY,
            shutdown,
        )
        .syntax("[NOSAVE|SAVE] [NOW] [FORCE] [SAFE] [FAILOVER] [ABORT]")
        .about("Stops the server, after a snapshot if one is asked for or configured."),
    ]
}

fn save(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let replicas = call.order.journal.logs().backlog.replicas.clone();
    // That lasts for as long as the replica likes.
    if replicas
        .iter()
        .any(|it| it.stage() == Stage::ReceivesSnapshot)
    {
        return Err(Error::SaveInProgress);
    }
    let save = save::start(call.state, call.order)?;
    call.receive(&save.outcome).expect("the thread reports")?;
    reply.ok();
    Ok(())
}

fn bgsave(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    if args.len() == 1 && args.accept("CANCEL") {
        save::cancel(&call.state.saves)?;
        reply.simple("Background saving cancelled");
        return Ok(());
    }
    args.accept("SCHEDULE");
    args.finish()?;
    let must_queue = call.state.saves.turn.is_locked();
    let save = save::start(call.state, call.order)?;
    // A transaction has its place in the order already, so all of it precedes the snapshot.
    if call.in_transaction || must_queue {
        reply.simple("Background saving scheduled");
    } else {
        call.receive(&save.placed);
        reply.simple("Background saving started");
    }
    Ok(())
}

fn lastsave(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    reply.integer(call.state.saves.status.lock().saved_at / 1000);
    Ok(())
}

fn shutdown(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    if args.len() == 1 && args.accept("ABORT") {
        call.state.lifecycle.abort_stop()?;
        reply.ok();
        return Ok(());
    }
    let (mut save, mut force, mut now) = (FinalSave::IfConfigured, false, false);
    let (mut safe, mut failover) = (false, false);
    while let Some(option) = args.keyword() {
        match &*option {
            b"SAVE" if save != FinalSave::No => save = FinalSave::Yes,
            b"NOSAVE" if save != FinalSave::Yes => save = FinalSave::No,
            b"FORCE" => force = true,
            b"NOW" => now = true,
            b"SAFE" => safe = true,
            b"FAILOVER" if call.state.cluster.get().is_some() => failover = true,
            b"FAILOVER" => return Err(Error::FailoverNeedsCluster),
            _ => return Err(Error::SYNTAX),
        }
    }
    if save != FinalSave::No {
        call.state.scripts.running.refuse_if_busy()?;
    }
    let (refusal, refused) = crossbeam_channel::bounded(1);
    call.state.lifecycle.ask(Stop::Orderly {
        save,
        force,
        now,
        safe,
        failover,
        refusal: Some(refusal),
    });
    // Success has no reply: the connection closes as the process ends.
    call.receive(&refused)
        .map_or(Ok(()), |()| Err(Error::ShutdownFailed))
}
