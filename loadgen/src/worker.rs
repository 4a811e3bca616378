//! One thread's event loop over its share of the connections.

use std::{sync::mpsc::Sender, time::Instant};

use anyhow::{Result, ensure};
use mio::{Events, Interest, Poll, Token, unix::SourceFd};

use crate::{
    client::Client,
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

pub struct Worker<'a> {
    pub plan: &'a Plan<'a>,
    pub clients: Vec<Client<'a>>,
    pub schedule: Option<Schedule>,
    pub start: Instant,
    /// Takes one tally for each command at the end of every tick.
    pub ticks: Sender<Vec<Tally>>,
    pub tallies: Vec<Tally>,
}

impl Worker<'_> {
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
        for (index, client) in self.clients.iter().enumerate() {
            let interest = Interest::READABLE | Interest::WRITABLE;
            poll.registry()
                .register(&mut SourceFd(&client.link.fd()), Token(index), interest)?;
        }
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
            if !self
                .clients
                .iter()
                .any(|client| client.is_waiting() || (sending && client.has_more()))
            {
                break;
            }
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
                let client = &mut self.clients[event.token().0];
                if event.is_readable() {
                    client.receive(clock, &mut self.tallies)?;
                }
                ensure!(!event.is_read_closed(), "the server closed the connection");
                // The time of the read serves for the requests that replace those it answered.
                let now_ns = if event.is_readable() {
                    client.heard_ns
                } else {
                    clock()
                };
                let refill = self.schedule.is_none() && now_ns < end_ns;
                client.send(now_ns, || refill.then_some(now_ns))?;
            }
            if wake_ns <= now_ns || events.is_empty() {
                self.check_for_silence(now_ns)?;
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
        for _ in 0..self.clients.len() {
            if schedule.next_ns() > due_by_ns {
                break;
            }
            *turn = (*turn + 1) % self.clients.len();
            self.clients[*turn].send(now_ns, || schedule.take_due(due_by_ns))?;
        }
        Ok(Some(schedule.next_ns()).filter(|&next_ns| next_ns > due_by_ns))
    }

    fn check_for_silence(&self, now_ns: u64) -> Result<()> {
        let timeout = self.plan.timeout;
        let is_hung = |client: &Client| {
            client.is_waiting() && now_ns > client.heard_ns + timeout.as_nanos() as u64
        };
        ensure!(
            !self.clients.iter().any(is_hung),
            "no reply from the server for {timeout:?} (--timeout)"
        );
        Ok(())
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
