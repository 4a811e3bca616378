//! Reading the files at the start. Each is a snapshot, commands, or the one and then the other.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Instant, UNIX_EPOCH};

use keyloom_shard::DbIndex;

use super::directory::Directory;
use crate::features::replay::{Framer, Replayer};
use crate::features::snapshot::{self, Damage, Destination, Origin};
use crate::order::Order;
use crate::state::State;

/// No key expires or is evicted until `resume` has opened the log. An error is one line for the
/// operator.
pub fn load(
    directory: &mut Directory,
    state: &State,
    order: &Order,
    resume: impl FnOnce(&mut Directory) -> Result<(), String>,
) -> Result<(), String> {
    let (files, bytes, started) = (directory.files(), directory.bytes(), Instant::now());
    state.saves.status.lock().file_bytes = bytes;
    tracing::info!(files = files.len(), bytes, "Loading the append-only file");
    let follows = order.journal.logs().backlog.is_relaying;
    state.settings.edit(|settings| settings.replays = true);
    let mut loader = Loader {
        state,
        order,
        earlier_bytes: 0,
    };
    for (index, path) in files.iter().enumerate() {
        let tail_path = (index + 1 == files.len()).then(|| directory.tail_path());
        (loader.load_file(path, index == 0, tail_path.as_deref()))
            .map_err(|damage| format!("cannot load {} {damage}", path.display()))?;
    }
    if follows {
        let written_at = files
            .last()
            .and_then(|it| it.metadata().ok()?.modified().ok());
        let written_at = written_at.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let link = &mut *state.replication.link.lock();
        link.followed_until = (link.followed_until).or(written_at.map(|it| it.as_millis() as i64));
    }
    order.settle();
    order.call_roll();
    let keys = state.stats.sum(|stats| stats.keys());
    let changes = state.stats.changes();
    let mut status = state.saves.status.lock();
    (status.loaded_keys, status.saved_changes) = (keys as usize, changes);
    drop(status);
    resume(directory)?;
    state.settings.edit(|settings| settings.replays = follows);
    let elapsed_ms = started.elapsed().as_millis() as u64;
    tracing::info!(keys, elapsed_ms, "Loaded the append-only file");
    Ok(())
}

struct Loader<'a> {
    state: &'a State,
    order: &'a Order,
    /// The size of the files that are done.
    earlier_bytes: u64,
}

impl Loader<'_> {
    /// Only the last file may have a torn tail, and only that has a `tail_path`.
    fn load_file(
        &mut self,
        path: &Path,
        is_first: bool,
        tail_path: Option<&Path>,
    ) -> Result<(), Damage> {
        let unreadable = |error| Damage::new(0, error);
        let file = File::open(path).map_err(unreadable)?;
        let len = file.metadata().map_err(unreadable)?.len();
        let mut magic = [0; 5];
        let has_snapshot = is_first
            && file.read_exact_at(&mut magic, 0).is_ok()
            && matches!(&magic, b"REDIS" | b"VALKE");
        let start = match has_snapshot {
            true => self.load_snapshot(&file)?,
            false => 0,
        };
        let end = end_before_zeros(&file, start, len).map_err(unreadable)?;
        let whole_len = self.replay(&file, start, end)?;
        if whole_len > start {
            // What a base says of that is out of date.
            self.state.replication.link.lock().followed_until = None;
        }
        self.earlier_bytes += len;
        let torn = |cause: &str| Damage::new(whole_len, cause);
        match tail_path {
            _ if whole_len == len => Ok(()),
            None => Err(torn("it is cut short, and is not the last file")),
            Some(_) if !self.state.settings.current().aof.loads_truncated => Err(torn(
                "it is cut short. `aof-load-truncated yes` loads it up to there",
            )),
            Some(tail_path) => cut_back(path, whole_len, tail_path)
                .map_err(|error| torn(&format!("cannot cut off its torn tail: {error}"))),
        }
    }

    fn note_progress(&self, offset: u64) {
        self.state.saves.status.lock().loaded_bytes = self.earlier_bytes + offset;
    }

    /// Returns where it ends.
    fn load_snapshot(&self, file: &File) -> Result<u64, Damage> {
        let target = Destination {
            keeps_expired_keys: true,
            ..snapshot::destination(self.state)
        };
        let loaded = snapshot::load(Origin::File(file), &target, |offset| {
            self.note_progress(offset);
            Ok(())
        })?;
        let end = loaded.bytes;
        self.state.replication.link.lock().followed_until = loaded.notes.followed_until;
        if let Some(point) = loaded.notes.point() {
            self.order.journal.logs().backlog.restored = point.recency();
        }
        snapshot::install_libraries(&loaded, self.state)?;
        snapshot::install_keys(loaded, self.state, self.order);
        Ok(end)
    }

    /// Returns where the whole transactions end.
    fn replay(&self, mut file: &File, mut offset: u64, end: u64) -> Result<u64, Damage> {
        let state = self.state;
        (file.seek(SeekFrom::Start(offset))).map_err(|error| Damage::new(offset, error))?;
        let mut source = file.take(end - offset);
        let names = ("append-only-file:0".into(), "append-only-file:0".into());
        let replayer = Replayer::open(names, DbIndex(0), &state.clients, self.order);
        let mut framer = Framer::new(state.settings.current().databases);
        while (framer.fill(&mut source)).map_err(|error| Damage::new(offset, error))? > 0 {
            let framed = framer.frame(&state.commands);
            let bytes = framer.whole().bytes;
            replayer.apply(&framer).map_err(|error| {
                let cause = format!("a command in the next {bytes} bytes fails: {error}");
                Damage::new(offset, cause)
            })?;
            framer.consume();
            offset += bytes as u64;
            framed.map_err(|flaw| Damage::new(offset, flaw))?;
            self.note_progress(offset);
        }
        if let Some(recency) = framer.recency {
            self.order.journal.logs().backlog.restored = recency;
        }
        Ok(offset)
    }
}

/// After a power cut, a file may have its new length but zeros for its last content. No command
/// ends in one.
fn end_before_zeros(file: &File, start: u64, mut end: u64) -> io::Result<u64> {
    let mut buffer = vec![0; 64 << 10];
    while end > start {
        let len = buffer.len().min((end - start) as usize);
        end -= len as u64;
        file.read_exact_at(&mut buffer[..len], end)?;
        if let Some(last) = buffer[..len].iter().rposition(|&byte| byte != 0) {
            return Ok(end + last as u64 + 1);
        }
    }
    Ok(start)
}

/// A damaged length can pass for a torn tail, so what goes is kept, if there is room.
fn cut_back(path: &Path, len: u64, tail_path: &Path) -> io::Result<()> {
    let mut file = File::options().read(true).write(true).open(path)?;
    let bytes = file.metadata()?.len() - len;
    file.seek(SeekFrom::Start(len))?;
    let kept = File::create(tail_path).and_then(|mut copy| io::copy(&mut file, &mut copy));
    file.set_len(len)?;
    file.sync_all()?;
    let copy = kept.map_or_else(
        |error| format!("none: {error}"),
        |_| tail_path.display().to_string(),
    );
    tracing::warn!(
        file = %path.display(), offset = len, bytes, copy,
        "Cut a torn tail back to the last whole transaction"
    );
    Ok(())
}
