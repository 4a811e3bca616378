//! A shard's part in keeping to the memory budget.

use keyloom_shard::{Keyspace, LockId, UnixMillis, View};

use super::Runner;
use crate::message::{Post, ToEngine};

/// Evicts a slice of this shard's share of any excess. Returns `None` if it has no such duty, and
/// otherwise the bytes freed. The caller settles the runner.
pub fn evict(
    keyspace: &mut Keyspace,
    now: UnixMillis,
    is_locked: impl Fn(LockId) -> bool,
    runner: &mut Runner,
    post: &mut Post,
) -> Option<usize> {
    let budget = &post.shared.budget;
    budget.publish(keyspace);
    runner.settings.refresh(&post.shared.settings);
    let duty = budget.duty(post.me, &runner.settings)?;
    let mut view = View::new(
        std::slice::from_mut(keyspace),
        &mut runner.effects,
        &runner.settings.data,
        now,
    );
    let freed = view.evict_slice(duty.bytes, duty.spared_bytes, is_locked);
    budget.report(post.me, freed);
    budget.publish(keyspace);
    let me = post.me;
    for shard in budget.summons(&runner.settings, Some(me)) {
        post.send(shard, ToEngine::Evict);
    }
    Some(freed)
}
