//! The thread that writes `nodes.conf`, so that a slow disk does not make a node fall silent.

use std::mem::take;
use std::sync::Arc;

use crossbeam_channel::Sender;
use parking_lot::Mutex;

use super::nodes_file::NodesFile;
use crate::base::{Bell, process};
use crate::state::{State, Stop};

#[derive(Default)]
struct Pending {
    /// Only the latest is written.
    text: Option<String>,
    waiters: Vec<Sender<()>>,
}

#[derive(Default)]
pub struct Saver(Arc<(Mutex<Pending>, Bell)>);

impl Saver {
    pub fn start(mut file: NodesFile, state: Arc<State>) -> Result<Self, String> {
        let saver = Self::default();
        let shared = saver.0.clone();
        process::spawn("nodes-file".into(), move || {
            let mut has_failed = false;
            loop {
                shared.1.wait();
                let Pending { text, waiters } = take(&mut *shared.0.lock());
                if let Some(Err(reason)) = text.map(|text| file.save(&text)) {
                    // A node that cannot keep its word must not go on.
                    state.lifecycle.ask(Stop::Fatal(reason));
                    has_failed = true;
                }
                for waiter in waiters.iter().filter(|_| !has_failed) {
                    _ = waiter.send(());
                }
            }
        })?;
        Ok(saver)
    }

    /// Each waiter is told once this and all earlier texts are on the disk, or else dropped.
    pub fn save(&self, text: Option<String>, waiters: Vec<Sender<()>>) {
        if text.is_some() || !waiters.is_empty() {
            let mut pending = self.0.0.lock();
            pending.text = text.or(pending.text.take());
            pending.waiters.extend(waiters);
            self.0.1.ring();
        }
    }

    /// Returns whether all texts so far are on the disk.
    pub fn wait(&self) -> bool {
        let (sender, saved) = crossbeam_channel::bounded(1);
        self.save(None, vec![sender]);
        saved.recv().is_ok()
    }
}
