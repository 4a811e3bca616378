//! Opens a thread's connections in the background, as a dead node can take `--timeout` to fail.

use std::{
    collections::HashSet,
    sync::{
        Arc,
        mpsc::{self, Receiver, Sender},
    },
    thread,
};

use anyhow::Result;

use super::directory::{Directory, NodeId};
use crate::link::Link;

pub struct Dialer {
    directory: Arc<Directory>,
    busy: HashSet<NodeId>,
    sender: Sender<Outcome>,
    receiver: Receiver<Outcome>,
}

struct Outcome {
    node: NodeId,
    link: Result<Link>,
    is_last: bool,
}

impl Dialer {
    pub fn new(directory: Arc<Directory>) -> Self {
        let (sender, receiver) = mpsc::channel();
        Self {
            directory,
            busy: HashSet::new(),
            sender,
            receiver,
        }
    }

    /// Opens `count` connections, at least one, or stops at the first that fails. Does nothing while
    /// that node is being dialled.
    pub fn dial(&mut self, node: NodeId, count: impl FnOnce() -> usize) {
        if !self.busy.insert(node) {
            return;
        }
        let (directory, sender, count) = (self.directory.clone(), self.sender.clone(), count());
        thread::spawn(move || {
            for opened in 1.. {
                let link = directory.open(node);
                let is_last = link.is_err() || opened >= count;
                if sender
                    .send(Outcome {
                        node,
                        link,
                        is_last,
                    })
                    .is_err()
                    || is_last
                {
                    break;
                }
            }
        });
    }

    pub fn take(&mut self) -> Option<(NodeId, Result<Link>)> {
        let Outcome {
            node,
            link,
            is_last,
        } = self.receiver.try_recv().ok()?;
        if is_last {
            self.busy.remove(&node);
        }
        Some((node, link))
    }
}
