//! One thread's event loop over its share of the clients.

use std::{
    sync::mpsc::Sender,
    time::{Duration, Instant},
};

use anyhow::Result;
use mio::{Events, Poll, Registry, event::Event};

use crate::{
    os,
    plan::{Limit, Plan},
    stats::Tally,
};

/// The longest sleep, and so the longest that Ctrl-C goes unnoticed.
const LONGEST_WAIT_NS: u64 = 100_000_000;

/// The open loop's timetable. Its backlog is a subtraction, so falling behind costs no memory.
pub struct Schedule {
    pub first_ns: f64,
    pub gap_ns: f64,
    pub sent: u64,
}

impl Schedule {
    fn next_ns(&self) -> u64 {
        (self.first_ns + self.sent as f64 * self.gap_ns) as u64
    }

    fn take_due(&mut self, now_ns: u64) -> Option<u64> {
        let due_ns = Some(self.next_ns()).filter(|&due_ns| due_ns <= now_ns)?;
        self.sent += 1;
        Some(due_ns)
    }

    /// The requests that were due by `end_ns` and never sent, with how long they had waited.
    /// Leaving them out would hide a stall at the end of a run.
    fn abandon(&mut self, end_ns: u64) -> Tally {
        let mut unsent = Tally::default();
        let backlog = end_ns.saturating_sub(self.next_ns()) as f64 / self.gap_ns;
        let step = (backlog / 10_000.0).ceil().max(1.0) as u64;
        while self.next_ns() < end_ns {
            unsent
                .latency_ns
                .saturating_record_n(end_ns - self.next_ns(), step);
            self.sent += step;
        }
        unsent
    }
}

pub struct Ending {
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub starved_seconds: f64,
    pub unsent: Tally,
    pub result: Result<()>,
}

/// A thread's clients, of one server or of a cluster.
pub trait Clients: Send {
    fn count(&self) -> usize;

    fn start(&mut self, registry: &Registry) -> Result<()>;

    /// Whether any awaits a reply or, while `sending`, has more to send.
    fn are_busy(&self, sending: bool) -> bool;

    /// Sends requests for as long as there is room and `next_due` gives the time each was due.
    fn send(
        &mut self,
        client: usize,
        now_ns: u64,
        next_due: impl FnMut() -> Option<u64>,
    ) -> Result<()>;

    /// Returns the client that may now have room, and the time.
    fn receive(
        &mut self,
        event: &Event,
        clock: impl Fn() -> u64,
        tallies: &mut [Tally],
    ) -> Result<(usize, u64)>;

    /// Does what no event prompts, and returns when to come back.
    fn tend(&mut self, _: &Registry, _now_ns: u64) -> Result<u64> {
        Ok(u64::MAX)
    }

    /// Fails if a silent server ends the run.
    fn check_for_silence(&self, _now_ns: u64, _timeout: Duration) -> Result<()> {
        Ok(())
    }
}

pub struct Worker<'a, C> {
    pub plan: &'a Plan<'a>,
    pub clients: &'a mut C,
    pub schedule: Option<Schedule>,
    pub start: Instant,
    /// Takes one tally for each command at the end of every tick.
    pub ticks: Sender<Vec<Tally>>,
    pub tallies: Vec<Tally>,
}

impl<C: Clients> Worker<'_, C> {
    pub fn run(mut self) -> Ending {
        os::sharpen_timers();
        let result = self.drive();
        let elapsed = self.start.elapsed();
        self.report();
        let unsent = match (&mut self.schedule, self.plan.limit) {
            (Some(schedule), Limit::Time(limit)) => {
                schedule.abandon(limit.min(elapsed).as_nanos() as u64)
            }
            _ => Tally::default(),
        };
        Ending {
            seconds: elapsed.as_secs_f64(),
            cpu_seconds: os::thread_cpu_seconds(),
            starved_seconds: os::thread_starved_seconds(),
            unsent,
            result: result.inspect_err(|_| self.plan.stop.fail()),
        }
    }

    fn drive(&mut self) -> Result<()> {
        let mut poll = Poll::new()?;
        let mut events = Events::with_capacity(1024);
        self.clients.start(poll.registry())?;
        let start = self.start;
        let clock = || start.elapsed().as_nanos() as u64;
        let end_ns = match self.plan.limit {
            Limit::Time(limit) => limit.as_nanos() as u64,
            _ => u64::MAX,
        };
        let tick_ns = self.plan.tick().as_nanos() as u64;
        let mut tick_end_ns = tick_ns;
        let mut turn = 0;
        let mut sending = true;
        while !self.plan.stop.is_set() {
            let now_ns = clock();
            let mut wake_ns = tick_end_ns.min(now_ns + LONGEST_WAIT_NS);
            if sending {
                let next_due_ns = self.pace(&mut turn, now_ns, end_ns)?;
                wake_ns = wake_ns.min(end_ns).min(next_due_ns.unwrap_or(u64::MAX));
                sending = now_ns < end_ns;
            }
            if !self.clients.are_busy(sending) {
                break;
            }
            wake_ns = wake_ns.min(self.clients.tend(poll.registry(), now_ns)?);
            while now_ns >= tick_end_ns {
                self.report();
                tick_end_ns += tick_ns;
            }
            let timeout_ns = match self.schedule {
                Some(_) => wake_ns.saturating_sub(clock()),
                None => wake_ns.saturating_sub(now_ns).next_multiple_of(1_000_000),
            };
            os::wait(&mut poll, &mut events, timeout_ns)?;
            for event in &events {
                let (client, now_ns) = self.clients.receive(event, clock, &mut self.tallies)?;
                let refill = self.schedule.is_none() && now_ns < end_ns;
                self.clients
                    .send(client, now_ns, || refill.then_some(now_ns))?;
            }
            if wake_ns <= now_ns || events.is_empty() {
                self.clients.check_for_silence(now_ns, self.plan.timeout)?;
            }
        }
        Ok(())
    }

    /// Hands what is due to the connections in turn. Returns when to come back, unless that is
    /// when a reply makes room.
    fn pace(&mut self, turn: &mut usize, now_ns: u64, end_ns: u64) -> Result<Option<u64>> {
        let Some(schedule) = &mut self.schedule else {
            return Ok(None);
        };
        let due_by_ns = now_ns.min(end_ns - 1);
        for _ in 0..self.clients.count() {
            if schedule.next_ns() > due_by_ns {
                break;
            }
            *turn = (*turn + 1) % self.clients.count();
            self.clients
                .send(*turn, now_ns, || schedule.take_due(due_by_ns))?;
        }
        Ok(Some(schedule.next_ns()).filter(|&next_ns| next_ns > due_by_ns))
    }

    fn report(&mut self) {
        self.tallies.iter_mut().for_each(Tally::settle);
        let fresh = vec![Tally::default(); self.tallies.len()];
        // The receiver outlives every worker.
        let _ = self.ticks.send(std::mem::replace(&mut self.tallies, fresh));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_fall_due_evenly_and_late_ones_keep_their_time() {
        let mut schedule = Schedule {
            first_ns: 0.0,
            gap_ns: 2500.5,
            sent: 0,
        };
        let due: Vec<_> = std::iter::from_fn(|| schedule.take_due(8000)).collect();
        assert_eq!(due, [0, 2500, 5001, 7501]);
    }

    #[test]
    fn a_stall_in_the_last_of_ten_seconds_gives_a_p99_of_900_ms() {
        let mut schedule = Schedule {
            first_ns: 0.0,
            gap_ns: 1e6,
            sent: 9000,
        };
        let mut tally = schedule.abandon(10_000_000_000);
        tally.latency_ns.saturating_record_n(1000, 9000);
        assert_eq!((tally.latency_us(0.99).unwrap() / 1e4).round(), 90.0);
    }
}
