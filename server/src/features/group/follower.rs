//! What a replica does while it has no link to a primary.
//!
//! It follows a member that is one. Otherwise it leaves the choice to the Sentinels, as long as they
//! have a replica to choose. If they have none, as after a cold start, the members wait until all have
//! answered, and the one with the newest data leads. All see the same data, so only one does.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use super::survey::{Role, Survey};
use super::{FAILOVER_PERIOD, Step};

/// For how long there must be nothing else for it, before a member leads.
const CERTAINTY: Duration = Duration::from_secs(1);
/// For how long missing members, or Sentinels that do not act, are waited for.
const PATIENCE: Duration = Duration::from_secs(30);
/// A Sentinel looks for new replicas every ten seconds.
const DISCOVERY: Duration = Duration::from_secs(15);

pub struct Follower {
    pub since: Instant,
    /// Members keep their data on disks, so one that is missing may have the newest.
    persists: bool,
    asked_at: Option<Instant>,
    best_since: Option<Instant>,
    has_complained: bool,
}

impl Follower {
    pub fn new(since: Instant, persists: bool) -> Self {
        Self {
            since,
            persists,
            asked_at: None,
            best_since: None,
            has_complained: false,
        }
    }

    pub fn decide(&mut self, survey: &Survey, now: Instant) -> Step {
        let best_since = self.best_since.take();
        let named = survey.verdict().and_then(|it| it.named);
        let is_joining = survey.role_of(survey.me) == Some(Role::Joining);
        let is_late = now - self.since >= PATIENCE;
        let primaries = survey.members_in(Role::Primary);
        let primary = match (named, &primaries[..]) {
            (Some(named), _) if primaries.contains(&named) => Some(named),
            // The one that they name may be a primary that is only out of this server's reach.
            (Some(named), _) if survey.role_of(named).is_none() => None,
            (_, &[only]) => Some(only),
            _ => None,
        };
        match primary {
            Some(_) if survey.is_failing_over() && !is_joining => return Step::Wait,
            Some(primary) => return Step::Follow(primary),
            None if !primaries.is_empty() => return Step::Wait,
            None => {}
        }
        let survivors = survey.members_in(Role::Replica);
        let sentinel = survey.sentinel_that_can_promote(&survivors);
        let is_theirs = sentinel.is_some() || (survey.is_failing_over() && !survivors.is_empty());
        if is_theirs && !is_late {
            // It has restarted before they could miss it.
            let is_due = named == Some(survey.me)
                && !survey.is_failing_over()
                && self.asked_at.is_none_or(|at| now - at >= FAILOVER_PERIOD);
            return sentinel.filter(|_| is_due).map_or(Step::Wait, |sentinel| {
                self.asked_at = Some(now);
                Step::FailOver(sentinel)
            });
        }
        if !self.has_enough_members(survey, is_late) {
            if is_late && !std::mem::replace(&mut self.has_complained, true) {
                tracing::error!(
                    "The group has no primary, and a member that may have newer data does not answer. \
                     REPLICAOF NO ONE makes this server the primary without it"
                );
            }
            return Step::Wait;
        }
        let data = |&member: &usize| (survey.members[member].map(|it| it.data), Reverse(member));
        if (0..survey.members.len()).max_by_key(data) != Some(survey.me) {
            return Step::Wait;
        }
        match now - *self.best_since.insert(best_since.unwrap_or(now)) >= CERTAINTY {
            true => Step::Lead,
            false => Step::Wait,
        }
    }

    fn has_enough_members(&self, survey: &Survey, is_late: bool) -> bool {
        let [joining, replicas] =
            [Role::Joining, Role::Replica].map(|it| survey.members_in(it).len());
        let (all, answering) = (
            survey.members.len(),
            survey.members.iter().flatten().count(),
        );
        let Some(verdict) = survey.verdict().filter(|_| is_late && joining == answering) else {
            return joining + replicas == all;
        };
        let has_keys = survey.members[survey.me].is_some_and(|it| it.data.1);
        let was_primary = verdict.named == Some(survey.me) && has_keys;
        let has_no_primary = verdict
            .named
            .is_none_or(|it| verdict.finds_it_down || survey.role_of(it).is_some());
        joining == all || was_primary || (!self.persists && has_no_primary && joining > all / 2)
    }
}

/// Whether a replica that has been in sync for `waited` may count as ready.
pub fn is_known(survey: &Survey, waited: Duration) -> bool {
    let knowing = survey
        .answers()
        .filter(|(_, it)| it.promotable.contains(&survey.me));
    knowing.count() == survey.sentinels.len() || waited >= DISCOVERY
}

/// For a replica that has a link to `followed`. A failover that is undone can leave it behind another
/// replica, where no Sentinel sees it. `None` once it is clear that this is not so.
pub fn review_link(survey: &Survey, followed: usize) -> Option<Step> {
    let named = survey.verdict().and_then(|it| it.named);
    let primary = named.filter(|&it| survey.role_of(it) == Some(Role::Primary));
    match (survey.role_of(followed), primary) {
        (Some(Role::Primary), _) => None,
        (Some(Role::Replica), Some(primary)) if !survey.is_failing_over() => {
            Some(Step::Follow(primary))
        }
        _ => Some(Step::Wait),
    }
}
