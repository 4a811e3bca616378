//! A connection for short questions, with the login that replication uses.

use std::io::{Read, Write};
use std::time::Duration;

use keyloom_protocol::{Frame, write_request};

use super::{Duplex, Outcome, connect};
use crate::config::{HostPort, Settings};

const TIMEOUT: Duration = Duration::from_secs(1);
const MAX_REPLY_BYTES: usize = 1 << 20;

pub struct Line {
    stream: Box<dyn Duplex>,
    input: Vec<u8>,
}

impl Line {
    /// A login that fails shows in the next reply, unless none was needed.
    pub fn open(address: &HostPort, settings: &Settings) -> Outcome<Self> {
        let (stream, _) = connect(address, TIMEOUT, settings)?;
        let (mut line, replication) = (
            Self {
                stream,
                input: Vec::new(),
            },
            &settings.replication,
        );
        match (&*replication.primary_user, &*replication.primary_password) {
            (_, "") => {}
            ("", password) => _ = line.ask(&["AUTH", password])?,
            (user, password) => _ = line.ask(&["AUTH", user, password])?,
        }
        Ok(line)
    }

    pub fn ask(&mut self, words: &[&str]) -> Outcome<Frame> {
        self.send(&[words])?;
        self.read()
    }

    pub fn send(&mut self, requests: &[&[&str]]) -> Outcome {
        let mut bytes = Vec::new();
        requests
            .iter()
            .for_each(|words| write_request(&mut bytes, words));
        (self
            .stream
            .write_all(&bytes)
            .and_then(|()| self.stream.flush()))
        .map_err(|error| error.to_string())
    }

    pub fn read(&mut self) -> Outcome<Frame> {
        let mut part = [0; 16 << 10];
        while self.input.len() < MAX_REPLY_BYTES {
            if let Some((frame, len)) =
                Frame::parse(&self.input).map_err(|error| error.to_string())?
            {
                self.input.drain(..len);
                return Ok(frame);
            }
            match self
                .stream
                .read(&mut part)
                .map_err(|error| error.to_string())?
            {
                0 => return Err("it has closed the connection".into()),
                len => self.input.extend_from_slice(&part[..len]),
            }
        }
        Err("its reply is too long".into())
    }
}
