//! Manual failover. The replica asks its primary to hold writes; the primary gives its last offset;
//! once the replica has reached that, it stands for election. So no write is lost.

use super::Cluster;
use crate::Millis;
use crate::id::Id;
use crate::node::NodeFlags;
use crate::refusal::Refusal;
use crate::wire::{Beat, Body, Header};

/// The primary holds on for this much longer than the replica tries, so that it hears of a late win.
const GRACE: Millis = 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Failover {
    Orderly,
    /// Without the primary.
    Force,
    /// Without votes either.
    Takeover,
}

pub(super) struct Handover {
    deadline: Millis,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// At the primary. `has_told` is whether the replica has been sent the last offset.
    Holding {
        replica: Id,
        has_told: bool,
    },
    Asked,
    CatchingUp(u64),
    Standing,
}

impl Cluster {
    pub fn fail_over(&mut self, how: Failover) -> Result<(), Refusal> {
        if self.topology.me().is(NodeFlags::PRIMARY) {
            return Err(Refusal::FailoverOnPrimary);
        }
        let primary = self.topology.my_primary().ok_or(Refusal::PrimaryUnknown)?;
        let stage = match how {
            Failover::Orderly if primary.is(NodeFlags::FAILED) || primary.outbound.is_none() => {
                return Err(Refusal::PrimaryDown);
            }
            Failover::Orderly => {
                self.send_to(primary.id, Body::PauseRequest);
                Stage::Asked
            }
            Failover::Force => Stage::Standing,
            Failover::Takeover => {
                let epoch = self.next_epoch();
                self.succeed_primary(epoch);
                return Ok(());
            }
        };
        let deadline = self.now + self.options.manual_failover_timeout;
        (self.handover, self.election) = (Some(Handover { deadline, stage }), None);
        Ok(())
    }

    /// Whether this primary must let no write through.
    pub fn holds_writes(&self) -> bool {
        matches!(self.stage(), Some(Stage::Holding { .. }))
    }

    /// Whether the driver should report progress without waiting for a tick.
    pub fn is_handing_over(&self) -> bool {
        self.handover.is_some()
    }

    fn stage(&self) -> Option<Stage> {
        self.handover.as_ref().map(|handover| handover.stage)
    }

    fn enter(&mut self, stage: Stage) {
        if let Some(handover) = &mut self.handover {
            handover.stage = stage;
        }
    }

    pub(super) fn is_ordered_to_stand(&self) -> bool {
        self.stage() == Some(Stage::Standing)
    }

    pub(super) fn pause_for(&mut self, replica: Id) {
        let me = self.topology.me();
        if me.is(NodeFlags::PRIMARY) && self.node(replica).primary == Some(me.id) {
            self.handover = Some(Handover {
                deadline: self.now + self.options.manual_failover_timeout + GRACE,
                stage: Stage::Holding {
                    replica,
                    has_told: false,
                },
            });
            self.note(format!("Holding writes, so that {replica} can take over"));
        }
    }

    /// In case the first message was lost with its link.
    pub(super) fn repeat_pause(&mut self) {
        if let Some(Stage::Holding { replica, .. }) = self.stage() {
            let has_told = false;
            self.enter(Stage::Holding { replica, has_told });
        }
    }

    pub(super) fn note_pause(&mut self, header: &Header) {
        if self.stage() == Some(Stage::Asked) && self.topology.me().primary == Some(header.sender) {
            self.enter(Stage::CatchingUp(header.offset));
        }
    }

    pub(super) fn advance_handover(&mut self) {
        if self.handover.take_if(|it| it.deadline < self.now).is_some() {
            return self.note("The manual failover has timed out".into());
        }
        match self.stage() {
            Some(Stage::Holding {
                replica,
                has_told: false,
            }) if self.progress.is_still => {
                let has_told = true;
                self.enter(Stage::Holding { replica, has_told });
                let node = self.topology.get(replica);
                if let Some(link) = node.and_then(|it| self.ready_link(it).or(it.inbound)) {
                    self.send_heartbeat(link, Beat::Ping);
                }
            }
            Some(Stage::CatchingUp(offset))
                if self.progress.followed_at.is_some()
                    && !self.progress.is_primary_empty
                    && self.progress.offset >= offset =>
            {
                self.enter(Stage::Standing);
                self.election = None;
            }
            _ => {}
        }
    }
}
