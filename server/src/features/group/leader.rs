//! What a primary does about its group.
//!
//! It steps down once the Sentinels name a successor, and has them watch it if they watch no one, or
//! a member that is no primary. While it hears from neither them nor a replica, it is not sure.

use std::time::{Duration, Instant};

use super::Step;
use super::survey::{Role, Survey};

/// How long a successor has to answer, before it is believed in unheard.
const HEARING: Duration = Duration::from_millis(1500);
/// How long the Sentinels may take to notice a promotion of their own.
const NOTICING: Duration = Duration::from_secs(4);
const RIVALRY: Duration = Duration::from_secs(10);
/// After a longer gap between two looks, what has been heard is from before the gap.
const MAX_GAP: Duration = Duration::from_secs(1);

pub struct Leader {
    pub since: Instant,
    /// It has made itself the primary, and no Sentinel has named it yet.
    is_elected: bool,
    /// That of the last verdict which named it, or else of the first that it has seen.
    epoch: Option<u64>,
    /// Since when the Sentinels have named another.
    disputed_since: Option<Instant>,
    looked_at: Instant,
    running_since: Instant,
}

impl Leader {
    pub fn new(since: Instant, is_elected: bool) -> Self {
        Self {
            since,
            is_elected,
            epoch: None,
            disputed_since: None,
            looked_at: since,
            running_since: since,
        }
    }

    pub fn is_disputed(&self) -> bool {
        self.disputed_since.is_some()
    }

    /// Also returns whether it is sure of being the primary.
    pub fn decide(&mut self, survey: &Survey, hears_replica: bool, now: Instant) -> (Step, bool) {
        if now - std::mem::replace(&mut self.looked_at, now) > MAX_GAP {
            self.running_since = now;
        }
        let Some(verdict) = survey.verdict() else {
            return (
                Step::Wait,
                hears_replica && now - self.running_since > HEARING,
            );
        };
        let register = |from_epoch: u64, is_urgent: bool| {
            let astray = survey.answers().filter(|(_, it)| match it.named {
                Some(named) => {
                    named != survey.me
                        && it.epoch >= from_epoch
                        && (is_urgent || !it.is_failing_over)
                }
                None => true,
            });
            Step::Register(astray.map(|(index, _)| index).collect())
        };
        let Some(other) = verdict.named.filter(|&named| named != survey.me) else {
            self.is_elected &= verdict.named.is_none();
            (self.epoch, self.disputed_since) = (Some(verdict.epoch), None);
            return (register(verdict.epoch, false), true);
        };
        let is_newer = verdict.epoch > *self.epoch.get_or_insert(verdict.epoch);
        let disputed = now - *self.disputed_since.get_or_insert(now);
        let is_member = other < survey.members.len();
        match survey.role_of(other) {
            Some(Role::Primary) if is_newer || disputed > RIVALRY => (Step::Follow(other), false),
            None if is_newer && is_member && disputed > HEARING => (Step::Follow(other), false),
            Some(Role::Primary) => (Step::Wait, true),
            None if is_newer && is_member => (Step::Wait, false),
            _ if self.is_elected => (register(0, true), true),
            _ if disputed > NOTICING && !survey.is_failing_over() && hears_replica => {
                (register(0, false), true)
            }
            _ => (Step::Wait, !is_newer),
        }
    }
}
