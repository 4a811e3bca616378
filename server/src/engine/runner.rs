//! Runs jobs and keyless commands in a view, and acts on the effects that commands leave.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use keyloom_protocol::{Reply, Words};
use keyloom_shard::{Command, Effects, Keyspace, ShardId, View, Waiter};

use super::call::Call;
use super::host::{Finished, Gathered};
use super::task::Pauser;
use crate::command_table::{Body, Row};
use crate::config::SettingsCache;
use crate::job::{Answer, Holding, Job, Queued, Work};
use crate::message::{Address, Post, ToCoordinator};
use crate::scripting::Interpreter;
use crate::session::Session;
use crate::shared::Shared;
use crate::stats::{Recorder, Stats};

pub struct Runner {
    pub effects: Effects,
    pub recorder: Recorder,
    pub(super) settings: SettingsCache,
    pub interpreter: Interpreter,
    /// Holds lent keys while a job runs on them, and is empty otherwise.
    spare: Vec<Keyspace>,
}

impl Runner {
    pub fn new(shared: &Shared, seed: u64) -> Self {
        let settings = SettingsCache::new(&shared.settings);
        let spare = vec![Keyspace::new(ShardId(0), shared.router, settings.databases)];
        Self {
            effects: Effects::new(seed),
            recorder: Recorder::default(),
            interpreter: Interpreter::default(),
            settings,
            spare,
        }
    }

    /// Runs a command that names no key, on its connection's core.
    pub fn run_keyless(
        &mut self,
        row: &'static Row,
        words: Words,
        session: &mut Session,
        out: &mut Vec<u8>,
        shared: &Arc<Shared>,
    ) {
        self.settings.refresh(&shared.settings);
        let mut reply =
            Reply::new(out, session.version).limited_to(self.settings.max_reply_bytes());
        let view = View::new(
            &mut self.spare,
            &mut self.effects,
            &self.settings.data,
            shared.clock.now(),
        );
        let (settings, recorder) = (&*self.settings, &mut self.recorder);
        Call {
            shared,
            settings,
            session,
            view,
            recorder,
            in_transaction: false,
            interpreter: &mut self.interpreter,
            pinned: None,
            pauser: None,
        }
        .run_nested(row, words, &mut reply);
    }

    /// Runs a job on what it has borrowed: every shard's keyspace, or keys put into the spare one.
    pub fn run_gathered(
        &mut self,
        Gathered { job, mut holdings }: Gathered,
        shared: &Arc<Shared>,
        pauser: Option<&Pauser>,
    ) -> Finished {
        let reply_to = job.reply_to;
        let mut spare = std::mem::take(&mut self.spare);
        let mut shards = Vec::new();
        for holding in holdings.extract_if(.., |holding| matches!(holding, Holding::Shard(_))) {
            if let Holding::Shard(keyspace) = holding {
                shards.push(*keyspace);
            }
        }
        shards.sort_by_key(Keyspace::id);
        loans(&mut holdings).for_each(|loan| spare[0].borrow(loan));
        let answer = self.run_job(
            *job,
            if shards.is_empty() {
                &mut spare
            } else {
                &mut shards
            },
            shared,
            pauser,
        );
        loans(&mut holdings).for_each(|loan| spare[0].repay(loan));
        if spare[0].census().any(|census| census.keys > 0) {
            tracing::error!("A command wrote to a key that it had not declared; the write is lost");
            spare[0] = Keyspace::new(ShardId(0), shared.router, self.settings.databases);
        }
        spare[0].tidy();
        self.spare = spare;
        holdings.extend(
            shards
                .into_iter()
                .map(|keyspace| Holding::Shard(Box::new(keyspace))),
        );
        Finished {
            reply_to,
            answer,
            holdings,
        }
    }

    pub fn run_job(
        &mut self,
        mut job: Job,
        shards: &mut [Keyspace],
        shared: &Arc<Shared>,
        pauser: Option<&Pauser>,
    ) -> Box<Answer> {
        let mut out = Vec::new();
        let mut waiter = None;
        self.settings.refresh(&shared.settings);
        let replied = job.session.client.job_reply_bytes.load(Ordering::Relaxed);
        let room = self.settings.max_reply_bytes().saturating_sub(replied);
        let mut reply = Reply::new(&mut out, job.session.version).limited_to(room);
        let in_transaction = matches!(job.work, Work::Transaction { .. });
        let mut with_call = |body: &mut dyn FnMut(&mut Call)| {
            self.settings.refresh(&shared.settings);
            let mut view = View::new(shards, &mut self.effects, &self.settings.data, job.now);
            view.db = job.session.db;
            let (settings, recorder) = (&*self.settings, &mut self.recorder);
            body(&mut Call {
                shared,
                settings,
                session: &mut job.session,
                view,
                recorder,
                in_transaction,
                interpreter: &mut self.interpreter,
                pinned: None,
                pauser,
            });
        };
        match &mut job.work {
            Work::Command(queued) => with_call(&mut |call| {
                call.pinned = queued.pinned.take();
                call.view.effects().offer(queued.request.blob());
                call.run_nested(queued.row, queued.request.words(), &mut reply);
                call.view.effects().offer(None);
                waiter = block(call, queued, job.reply_to).inspect(|_| reply.rewind(0));
            }),
            Work::Watch(queued, watch) => with_call(&mut |call| {
                queued
                    .request
                    .words()
                    .iter()
                    .skip(1)
                    .for_each(|key| call.view.watch(key, watch));
                reply.ok();
            }),
            Work::Transaction { commands, watch } => {
                if let Some((watch, keys)) = watch {
                    with_call(&mut |call| {
                        keys.iter()
                            .for_each(|key| call.view.expire_if_due(key.db, &key.bytes))
                    });
                    let tripped = watch.is_tripped();
                    watch.trip();
                    if tripped {
                        commands.clear();
                        reply.null_array();
                    }
                }
                if reply.position() == 0 {
                    reply.array(commands.len());
                }
                for queued in commands {
                    with_call(&mut |call| {
                        call.pinned = queued.pinned.take();
                        call.run_queued(queued.row, queued.request.words(), &mut reply);
                    });
                }
            }
        }
        with_call(&mut |call| call.view.serve_waiters());
        let replied = &job.session.client.job_reply_bytes;
        replied.fetch_add(out.len(), Ordering::Relaxed);
        Box::new(Answer {
            number: job.number,
            reply: out,
            waiter,
            session: job.session,
        })
    }

    /// Acts on what commands have left behind.
    #[inline]
    pub fn settle(&mut self, post: &mut Post) {
        for (waiter, outcome) in self.effects.outcomes.drain(..) {
            let Address { core, conn } = waiter.address.into();
            post.send(core, ToCoordinator::Unblocked(conn, outcome));
        }
        for item in self.effects.garbage.drain(..) {
            post.shared.freer.free(item);
        }
        if !self.effects.notifications.is_empty() {
            self.settings.refresh(&post.shared.settings);
            crate::pubsub::publish_key_events(
                &post.shared,
                &self.settings,
                &mut self.effects.notifications,
            );
        }
    }

    pub fn publish(&mut self, stats: &mut Stats) {
        self.recorder.publish(stats);
        stats.keyspace += std::mem::take(&mut self.effects.counters);
    }
}

fn loans(holdings: &mut [Holding]) -> impl Iterator<Item = &mut keyloom_shard::Loan> {
    holdings.iter_mut().filter_map(|holding| match holding {
        Holding::Keys { loan, .. } => Some(loan),
        Holding::Shard(_) => None,
    })
}

/// Queues a waiter, if the data command that has just run asked to block.
fn block(call: &mut Call, queued: &mut Queued, address: Address) -> Option<Arc<Waiter>> {
    let (block, Body::Data(handler)) = (call.view.take_block()?, queued.row.body) else {
        return None;
    };
    let command = Command {
        spec: queued.row.spec,
        handler,
    };
    let request = std::mem::take(&mut queued.request);
    Some(call.view.add_waiter(
        *block,
        command,
        request,
        call.session.version,
        address.into(),
    ))
}
