//! The clients of a single server, each with one connection.

use std::time::Duration;

use anyhow::{Result, ensure};
use mio::{Registry, Token, event::Event};

use crate::{
    link::Link,
    pipeline::{InFlight, MOST_OUTPUT_BYTES, Pipeline},
    source::Source,
    stats::Tally,
    worker::Clients,
};

pub struct Client<'a> {
    link: &'a mut Link,
    source: Source<'a>,
    pipeline: Pipeline,
    most_in_flight: usize,
}

impl<'a> Client<'a> {
    pub fn new(link: &'a mut Link, source: Source<'a>, most_in_flight: usize) -> Self {
        Self {
            link,
            source,
            pipeline: Pipeline::new(),
            most_in_flight,
        }
    }
}

impl Clients for Vec<Client<'_>> {
    fn count(&self) -> usize {
        self.len()
    }

    fn start(&mut self, registry: &Registry) -> Result<()> {
        for (index, client) in self.iter().enumerate() {
            client.link.register(registry, Token(index))?;
        }
        Ok(())
    }

    fn are_busy(&self, sending: bool) -> bool {
        self.iter()
            .any(|client| client.pipeline.is_waiting() || (sending && client.source.has_more()))
    }

    fn send(
        &mut self,
        index: usize,
        now_ns: u64,
        mut next_due: impl FnMut() -> Option<u64>,
    ) -> Result<()> {
        let Client {
            link,
            source,
            pipeline,
            most_in_flight,
        } = &mut self[index];
        if !pipeline.is_waiting() {
            pipeline.heard_ns = now_ns;
        }
        loop {
            while pipeline.in_flight.len() < *most_in_flight
                && pipeline.output.bytes.len() < MOST_OUTPUT_BYTES
                && source.has_more()
            {
                let Some(due_ns) = next_due() else { break };
                let (command, key) = source.take();
                pipeline.push(
                    InFlight {
                        command,
                        key,
                        due_ns,
                    },
                    source,
                );
                if let Some(next) = source.workload.commands[command].then {
                    source.follow_ups.push_back((next, key));
                }
            }
            let len = pipeline.output.bytes.len();
            let is_flushed = pipeline.flush(link)?;
            if pipeline.written_bytes() == len {
                pipeline.forget(len);
            }
            if !is_flushed || len < MOST_OUTPUT_BYTES {
                return Ok(());
            }
        }
    }

    #[inline]
    fn receive(
        &mut self,
        event: &Event,
        clock: impl Fn() -> u64,
        tallies: &mut [Tally],
    ) -> Result<(usize, u64)> {
        let index = event.token().0;
        let Client {
            link,
            source,
            pipeline,
            ..
        } = &mut self[index];
        let now_ns = pipeline.handle(event, link, clock, source, tallies, &mut ())?;
        Ok((index, now_ns))
    }

    fn check_for_silence(&self, now_ns: u64, timeout: Duration) -> Result<()> {
        let is_hung =
            |client: &Client| client.pipeline.silence_ns(now_ns) > timeout.as_nanos() as u64;
        ensure!(
            !self.iter().any(is_hung),
            "no reply from the server for {timeout:?} (--timeout)"
        );
        Ok(())
    }
}
