//! One client's stream of requests.

use std::collections::VecDeque;

use crate::{
    dataset::Chooser,
    plan::{Limit, Plan},
    template::{Gap, write_argument, write_block, write_grouped_number, write_number},
    workload::{Answer, Command, Workload},
};

/// How many different numbers `{rand}` takes.
const RANDOM_RANGE: u64 = 100;

/// Requests as they are sent, and what checking their replies needs.
#[derive(Default)]
pub struct Encoded {
    pub bytes: Vec<u8>,
    pub keys_to_check: VecDeque<u64>,
}

pub struct Source<'a> {
    pub workload: &'a Workload<'a>,
    /// Commands that go before any new choice, each with its key.
    pub follow_ups: VecDeque<(usize, u64)>,
    chooser: &'a mut Chooser,
    quota: u64,
    follow_ups_are_free: bool,
}

impl<'a> Source<'a> {
    pub fn new(chooser: &'a mut Chooser, plan: &Plan<'a>, clients: u64) -> Self {
        let quota = match plan.limit {
            Limit::Time(_) => u64::MAX,
            Limit::Requests(total) | Limit::Keys(total) => {
                total / clients + u64::from(chooser.connection < total % clients)
            }
        };
        Self {
            quota,
            follow_ups_are_free: matches!(plan.limit, Limit::Keys(_)),
            ..Self::endless(chooser, plan.workload)
        }
    }

    pub fn endless(chooser: &'a mut Chooser, workload: &'a Workload<'a>) -> Self {
        Self {
            workload,
            follow_ups: VecDeque::new(),
            chooser,
            quota: u64::MAX,
            follow_ups_are_free: false,
        }
    }

    #[inline]
    pub fn has_more(&self) -> bool {
        self.quota > 0 || (self.follow_ups_are_free && !self.follow_ups.is_empty())
    }

    /// The next command's index and its first key.
    #[inline(always)]
    pub fn take(&mut self) -> (usize, u64) {
        let follow_up = self.follow_ups.pop_front();
        if follow_up.is_none() || !self.follow_ups_are_free {
            self.quota -= 1;
        }
        follow_up.unwrap_or_else(|| self.choose())
    }

    /// A new choice, which the quota does not count.
    #[inline(always)]
    pub fn choose(&mut self) -> (usize, u64) {
        self.workload.choose(self.chooser)
    }

    #[inline(always)]
    pub fn write(&mut self, command: &Command, key: u64, cursor: &[u8], out: &mut Encoded) {
        match &command.template.stamp {
            Some(stamp) if command.answer != Answer::Checked => stamp.write(&mut out.bytes, key),
            _ => self.encode(command, key, cursor, out),
        }
    }

    #[inline(never)]
    fn encode(&mut self, command: &Command, mut key: u64, cursor: &[u8], encoded: &mut Encoded) {
        let (dataset, out) = (self.workload.dataset, &mut encoded.bytes);
        let mut key_is_used = false;
        for (before, gap) in &command.template.gaps {
            out.extend_from_slice(before);
            match gap {
                Gap::Key | Gap::GroupedKey | Gap::TraceKey => {
                    if std::mem::replace(&mut key_is_used, true) && !command.is_second {
                        key = match gap {
                            Gap::GroupedKey => dataset.choose_in_group(key, self.chooser),
                            _ => dataset.choose_key(&self.workload.order, self.chooser),
                        };
                    }
                    if command.answer == Answer::Checked {
                        encoded.keys_to_check.push_back(key);
                    }
                    match gap {
                        Gap::Key => write_number(out, key),
                        Gap::GroupedKey => write_grouped_number(out, key),
                        _ => write_argument(out, &dataset.trace[key as usize]),
                    }
                }
                Gap::Value => write_argument(out, dataset.choose_value(key, self.chooser)),
                Gap::Block => write_block(out, dataset.choose_value(key, self.chooser)),
                Gap::Random => write_number(out, self.chooser.below(RANDOM_RANGE)),
                Gap::Connection => write_number(out, self.chooser.connection),
                Gap::Cursor => write_argument(out, cursor),
            }
        }
        out.extend_from_slice(&command.template.tail);
    }
}
