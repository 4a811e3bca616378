//! Following a primary, on a thread of its own. A new primary gets a new thread, so a name that is
//! slow to resolve holds up nothing; the old one notices that its epoch is over, and ends.
//!
//! - `wire`: the connection.
//! - `greeting`: logging in, and asking for the stream.
//! - `guard`: refusing a primary that has come back empty.
//! - `snapshot`, `payload`: a full sync.
//! - `stream`: applying changes, and acknowledging them.

mod greeting;
mod guard;
mod payload;
mod snapshot;
mod stream;
mod wire;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::failover;
use crate::base::process;
use crate::config::HostPort;
use crate::features::outbound::Outcome;
use crate::order::Order;
use crate::state::State;
use crate::state::replication::{FailoverStage, LinkStage, LinkStatus};
use greeting::Offer;
use guard::Guard;
pub use guard::refuses_empty_primary;
use wire::Wire;

/// How often whatever waits looks whether it should go on waiting.
const POLL: Duration = Duration::from_millis(100);
/// The longest pause between tries: when those cost the primary little, and when each is a snapshot.
const MAX_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE_AFTER_SNAPSHOT: Duration = Duration::from_secs(30);
/// A link that has lasted this long was no failed try.
const SOUND_LINK: Duration = Duration::from_secs(10);

struct Link {
    state: Arc<State>,
    order: Arc<Order>,
    primary: HostPort,
    epoch: u64,
}

/// What one try leaves for the next.
#[derive(Default)]
struct Memory {
    /// The stream has something that cannot be applied, so only a snapshot can get past it.
    needs_snapshot: bool,
    has_wasted_snapshot: bool,
    guard: Guard,
}

pub fn start(state: &Arc<State>, order: &Arc<Order>, primary: HostPort, epoch: u64) {
    let link = Link {
        state: state.clone(),
        order: order.clone(),
        primary,
        epoch,
    };
    if let Err(error) = process::spawn("link".into(), move || link.keep_up()) {
        tracing::error!(%error, "Cannot follow the primary");
        state.replication.link.lock().last_error = error;
    }
}

impl Link {
    fn keep_up(&self) {
        let (mut memory, mut pause) = (Memory::default(), Duration::ZERO);
        while self.is_current() {
            let start = Instant::now();
            let Err(reason) = self.follow(&mut memory);
            let was_up = self.note_failure(&reason);
            let is_costly =
                std::mem::take(&mut memory.has_wasted_snapshot) || memory.needs_snapshot;
            pause = match is_costly {
                _ if was_up && start.elapsed() > SOUND_LINK => Duration::ZERO,
                true => (2 * pause).clamp(MAX_PAUSE, MAX_PAUSE_AFTER_SNAPSHOT),
                false if was_up => POLL / 2,
                false => (2 * pause).clamp(POLL, MAX_PAUSE),
            };
            let (until, was_ordered) = (Instant::now() + pause, self.is_ordered());
            while self.is_current() && self.is_ordered() == was_ordered && Instant::now() < until {
                std::thread::sleep(POLL / 2);
            }
        }
    }

    fn follow(&self, memory: &mut Memory) -> Outcome<std::convert::Infallible> {
        self.enter(LinkStage::Connecting);
        let mut wire = Wire::connect(self)?;
        self.enter(LinkStage::Handshake);
        greeting::introduce(&mut wire, &self.state.settings.current())?;
        guard::check_node(&mut wire, self)?;
        let hands_over = self.hands_over();
        memory.guard.examine(&mut wire, self)?;
        let known = self.order.journal.logs().backlog.point();
        let offer = greeting::ask(
            &mut wire,
            known.filter(|_| !memory.needs_snapshot),
            hands_over,
        )?;
        if hands_over && self.is_current() {
            *self.state.replication.failover.lock() = None;
        }
        match offer {
            Offer::Continue(id) => {
                let _still = self.hold_still()?;
                let backlog = &mut self.order.journal.logs().backlog;
                if let Some(id) = id.filter(|id| *id != backlog.history.id) {
                    backlog.rename(id);
                }
                tracing::info!(primary = %self.primary, "Going on from the primary's backlog");
            }
            Offer::Snapshot(point) => {
                memory.guard.examine_offer(&point, self)?;
                self.enter(LinkStage::Syncing);
                memory.has_wasted_snapshot = true;
                snapshot::receive(&mut wire, point, &mut memory.guard, self)?;
            }
        }
        *memory = Memory {
            guard: Guard::following(self),
            ..Memory::default()
        };
        stream::follow(&mut wire, self, &mut memory.needs_snapshot)
    }

    fn is_current(&self) -> bool {
        self.state.replication.epoch.load(SeqCst) == self.epoch
    }

    fn is_ordered(&self) -> bool {
        self.state.replication.link.lock().is_ordered
    }

    fn hands_over(&self) -> bool {
        let failover = self.state.replication.failover.lock();
        failover
            .as_ref()
            .is_some_and(|it| it.stage == FailoverStage::HandingOver)
            && self.is_current()
    }

    fn check(&self) -> Outcome {
        (self.is_current().then_some(())).ok_or_else(|| "the primary has changed".into())
    }

    /// Due around any change to the data or the backlog.
    fn hold_still(&self) -> Outcome<MutexGuard<'_, ()>> {
        let still = self.state.replication.applying.lock();
        self.check().map(|()| still)
    }

    /// Does nothing once the epoch is over.
    fn update<T>(&self, change: impl FnOnce(&mut LinkStatus) -> T) -> Option<T> {
        let mut status = self.state.replication.link.lock();
        self.is_current().then(|| change(&mut status))
    }

    fn enter(&self, stage: LinkStage) {
        let is_up = stage == LinkStage::Up;
        self.update(|status| {
            (status.stage, status.heard_at) = (stage, self.state.clock.now());
            status.snapshot_bytes = 0;
            self.state.replication.is_link_up.store(is_up, Relaxed);
            if is_up {
                self.state.group.note_joined();
                (status.is_ordered, status.has_had_current_data) = (false, true);
                status.last_error.clear();
            }
        });
    }

    /// Logs each new reason once. Returns whether the link had been up.
    fn note_failure(&self, reason: &str) -> bool {
        if self.hands_over() {
            failover::abort(&self.state, reason);
        }
        let was_up = self.update(|status| {
            if status.last_error != reason {
                tracing::error!(primary = %self.primary, "The link to the primary is down: {reason}");
                status.last_error = reason.into();
            }
            let was_up = status.stage == LinkStage::Up;
            if was_up {
                status.down_since = Some(self.state.clock.now());
                status.followed_until = Some(status.heard_at);
            }
            was_up
        });
        self.enter(LinkStage::Idle);
        was_up.unwrap_or(false)
    }
}
