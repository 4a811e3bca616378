//! Waking a thread that sleeps until there is something to look at.

use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};

/// A ring that comes while the thread is busy ends its next wait.
pub struct Bell(Sender<()>, Receiver<()>);

impl Default for Bell {
    fn default() -> Self {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        Self(sender, receiver)
    }
}

impl Bell {
    pub fn ring(&self) {
        _ = self.0.try_send(());
    }

    pub fn wait(&self) {
        _ = self.1.recv();
    }

    /// Returns whether it has rung.
    pub fn wait_at_most(&self, patience: Duration) -> bool {
        self.1.recv_timeout(patience).is_ok()
    }
}
