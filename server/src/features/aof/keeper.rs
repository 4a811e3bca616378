//! The thread that owns the directory: it rewrites the files, and closes them.
//!
//! A rewrite is a snapshot, which becomes the base, and a new increment that starts at its point in
//! the stream. That increment is listed at once if the old files lead up to it. If they do not, it
//! is listed only with the base, and until then the old files stand as they were.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use super::control::{obey, rewrite_if_due, stage};
use super::directory::{Directory, at};
use super::load::load;
use super::manifest::Part;
use super::writer::{Tail, Writer};
use crate::features::snapshot::{Capture, Draft};
use crate::order::{FileStage, Logs, Unwritten};
use crate::state::Rewrite;

const POLL: Duration = Duration::from_millis(2);

pub struct Keeper {
    writer: Arc<Writer>,
    /// While the file is on, or being rewritten.
    directory: Option<Directory>,
}

impl Keeper {
    /// An error is one line for the operator.
    pub fn new(writer: Arc<Writer>) -> Result<Self, String> {
        let settings = writer.state.settings.current();
        let directory = (settings.aof.is_on).then(|| Directory::open(&settings));
        let directory = directory.transpose().map_err(unusable)?;
        Ok(Self { writer, directory })
    }

    /// Whether the data is to come from the append-only file.
    pub fn has_files(&self) -> bool {
        (self.directory.as_ref()).is_some_and(|it| !it.files().is_empty())
    }

    /// Due before clients are let in. It loads the files, or else makes them from the data.
    pub fn recover(&mut self) -> Result<(), String> {
        let (writer, has_files) = (self.writer.clone(), self.has_files());
        let Writer { state, order, .. } = &*writer;
        match &mut self.directory {
            Some(directory) if has_files => {
                load(directory, state, order, |directory| {
                    resume(directory, &writer).map_err(unusable)
                })?;
                obey(state, order);
            }
            Some(_) => {
                obey(state, order);
                match self.rewrite() {
                    Err(error) if !is_abandoned(&error) => return Err(unusable(error)),
                    _ => {}
                }
            }
            None => {}
        }
        Ok(())
    }

    pub fn keep_for_ever(mut self) {
        let writer = self.writer.clone();
        let Writer { state, order, .. } = &*writer;
        loop {
            if stage(order) == Some(FileStage::Closing) {
                self.close();
            }
            rewrite_if_due(state, order);
            if state.aof.status.lock().rewrite != Rewrite::Idle {
                self.rewrite_and_report();
                continue;
            }
            self.directory.take_if(|_| stage(order).is_none());
            state.aof.keeper.wait();
        }
    }

    fn close(&mut self) {
        let filed = || self.writer.order.journal.logs().filed;
        while Some(filed()) < self.writer.with_log(|it| it.closes_at()) {
            std::thread::sleep(POLL);
        }
        let tail = &mut *self.writer.tail.lock();
        if let Err(error) = self.writer.flush_and_sync(tail) {
            tracing::error!(%error, "The append-only file lacks the last writes");
        }
        *tail = Tail::default();
        let is_closing = |it: &mut Unwritten| it.stage() == FileStage::Closing;
        (self.writer.order).change_logs(|logs| logs.unwritten.take_if(is_closing));
        tracing::info!("Closed the append-only file");
    }

    fn rewrite_and_report(&mut self) {
        let state = self.writer.state.clone();
        let outcome = self.rewrite();
        let (mut status, now) = (state.aof.status.lock(), state.clock.now());
        let started_at = status.running_since().unwrap_or(now);
        status.rewrite = Rewrite::Idle;
        if outcome.as_ref().is_err_and(is_abandoned) {
            drop(status);
            return tracing::info!("The rewrite of the append-only file was abandoned");
        }
        status.last_attempt = Some((started_at, now));
        status.last_error = outcome.as_ref().err().map(io::Error::to_string);
        status.rewrites += u64::from(outcome.is_ok());
        status.failures = if outcome.is_ok() {
            0
        } else {
            status.failures + 1
        };
        drop(status);
        match outcome {
            Ok(()) => tracing::info!(
                elapsed_ms = now - started_at,
                "Rewrote the append-only file"
            ),
            Err(error) => {
                tracing::error!(%error, "Cannot rewrite the append-only file; the previous files stand")
            }
        }
    }

    fn rewrite(&mut self) -> io::Result<()> {
        let writer = &*self.writer;
        let directory = match &mut self.directory {
            Some(directory) => directory,
            closed => closed.insert(Directory::open(&writer.state.settings.current())?),
        };
        let outcome = write_base(directory, writer);
        if stage(&writer.order) == Some(FileStage::AwaitsBase) {
            writer.report(Unwritten::break_off);
            *writer.tail.lock() = Tail::default();
        }
        directory.sweep();
        let _unchanging = writer.tail.lock();
        let bytes = directory.bytes();
        let status = &mut *writer.state.aof.status.lock();
        status.bytes = bytes;
        outcome.map(|()| status.rewritten_bytes = bytes)
    }
}

fn is_abandoned(error: &io::Error) -> bool {
    error.kind() == ErrorKind::Interrupted
}

fn unusable(error: io::Error) -> String {
    format!("cannot use the append-only file: {error}")
}

/// Goes on where the files that have been loaded end.
fn resume(directory: &mut Directory, writer: &Writer) -> io::Result<()> {
    directory.upgrade()?;
    let file = match directory.manifest.increments.last() {
        Some(part) => {
            let path = directory.path_of(part);
            File::options().write(true).open(&path).map_err(at(&path))?
        }
        None => directory.add_increment()?.1,
    };
    directory.sweep();
    let (len, tail) = (file.metadata()?.len(), &mut *writer.tail.lock());
    *tail = Tail::new(file, len);
    let bytes = directory.bytes();
    let mut status = writer.state.aof.status.lock();
    (status.bytes, status.rewritten_bytes) = (bytes, bytes - len);
    drop(status);
    writer.order.change_logs(|logs| {
        let unwritten = Unwritten::after_files(writer.state.memory.ledger);
        logs.unwritten = Some(unwritten);
    });
    // The last process may have left writes that were never synced.
    writer.flush_and_sync(tail)
}

fn write_base(directory: &mut Directory, writer: &Writer) -> io::Result<()> {
    let Writer { state, order, .. } = writer;
    let base = directory.next_base();
    let path = directory.path_of(&base);
    let draft = Draft::create(&path).map_err(at(&path))?;
    // This leaves little for the sync at the change of increments, during which nothing is written.
    _ = writer.sync(writer.tail.lock());
    let (report, stage_at_cut) = crossbeam_channel::bounded(1);
    let mark = move |Logs {
                         unwritten, filed, ..
                     }: &mut Logs| {
        _ = report.send(unwritten.as_mut().and_then(|it| it.begin_increment(*filed)));
    };
    let placed = || {
        let status = &mut *state.aof.status.lock();
        if status.rewrite == Rewrite::Scheduled {
            status.rewrite = Rewrite::RunningSince(state.clock.now());
        }
    };
    let dialect = state.settings.current().data.dialect;
    let capture = Capture::begin((state, order), dialect, placed, mark);
    let stage_at_cut = stage_at_cut.recv().expect("every mark is run");
    let increment = stage_at_cut.map(|stage| change_increments(stage, directory, writer));
    let increment = increment.transpose()?;
    let is_cancelled = || match stage(order) {
        Some(FileStage::NeedsBase) => true,
        Some(FileStage::Closing) if increment.is_some() => true,
        _ => state.lifecycle.is_stopping(),
    };
    capture.save(draft, is_cancelled).map_err(at(&path))?;
    if stage_at_cut != Some(FileStage::AwaitsBase) {
        return directory.rebase(base, increment);
    }
    writer.flush(&mut writer.tail.lock())?;
    writer.sync(writer.tail.lock())?;
    directory.rebase(base, increment)?;
    writer.report(Unwritten::note_base);
    let mut tail = writer.tail.lock();
    // A failure here is the increment's, and has been reported as such.
    _ = writer.flush(&mut tail);
    _ = writer.sync(tail);
    state.aof.syncer.ring();
    Ok(())
}

/// Ends the open increment at the log's cut, and opens the next.
fn change_increments(
    stage: FileStage,
    directory: &mut Directory,
    writer: &Writer,
) -> io::Result<Part> {
    let tail = &mut *writer.tail.lock();
    let ended = writer.flush_and_sync(tail);
    let opened = if stage == FileStage::Whole {
        // If it fails, the open increment goes on, unless the manifest may list another after it.
        ended.and_then(|()| {
            let listed = directory.manifest.increments.len();
            directory.add_increment().inspect_err(|error| {
                if directory.manifest.increments.len() > listed {
                    *tail = Tail::default();
                    writer.distrust(error);
                }
            })
        })
    } else {
        // What the old one could not take is in the base, and is dropped.
        *tail = Tail::default();
        (writer.flush(tail)).and_then(|()| directory.create_increment())
    };
    let part = opened.map(|(part, file)| {
        *tail = Tail::new(file, 0);
        part
    });
    writer.with_log(|it| it.cut = None);
    writer.order.journal.file_has_work.notify_one();
    part
}
