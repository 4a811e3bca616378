//! MIGRATE's target in the simulator. Its host name spells what it does with each request in turn, SELECT first: it
//! says `y`es or `n`o, `t`imes out, or has `b`roken the connection. Its port is its delay in ms.

use std::time::Duration;

use fastrand::Rng;

use super::Peer;
use crate::base::{Error, Result};
use crate::engine::{Call, Pause};

pub const REFUSAL: &str = "BUSYKEY no";
/// SELECT, and a RESTORE for each key.
const MAX_REQUESTS: usize = 4;

pub fn choose_host(rng: &mut Rng) -> String {
    let letter = |_| char::from(b"yyyyyyyntb"[rng.usize(..10)]);
    (0..MAX_REQUESTS).map(letter).collect()
}

pub struct FakeTarget<'a> {
    conduct: &'a [u8],
    delay: Duration,
    timeout: Duration,
    db: Option<i64>,
    call: &'a Call<'a>,
}

impl<'a> FakeTarget<'a> {
    pub fn new(host: &'a str, port: u16, timeout: Duration, call: &'a Call<'a>) -> Self {
        Self {
            conduct: host.as_bytes(),
            delay: Duration::from_millis(port.into()),
            timeout,
            db: None,
            call,
        }
    }
}

impl Peer for FakeTarget<'_> {
    fn db(&mut self) -> &mut Option<i64> {
        &mut self.db
    }

    fn queue(&mut self, _: &[&[u8]]) {}

    fn queued_bytes(&self) -> usize {
        0
    }

    fn send(&mut self) -> Result {
        match self.conduct[0] {
            b'b' => Err(Error::MigrateWrite),
            _ => Ok(()),
        }
    }

    fn receive(&mut self) -> Result<Result> {
        let (wait, reply) = match self.conduct.split_off_first() {
            Some(b'y') => (self.delay, Ok(Ok(()))),
            Some(b'n') => (self.delay, Ok(Err(Error::MigrateRefused(REFUSAL.into())))),
            Some(b't') => (self.timeout, Err(Error::MigrateRead)),
            _ => (self.delay, Err(Error::MigrateRead)),
        };
        self.call.pause(Pause::For(wait));
        reply
    }
}

/// A script that does what `MIGRATE host port "" db timeout option KEYS key…` should. It shares no
/// code with the command, and deletes only the keys to which the target says yes.
pub fn model(request: &str) -> String {
    let words: Vec<_> = request.split(' ').collect();
    let (host, option, keys) = (words[1], words[6], &words[8..]);
    let refused = Error::MigrateRefused(REFUSAL.into());
    let (unwritten, unread) = (Error::MigrateWrite, Error::MigrateRead);
    format!(
        "EVAL \"local keys, reply = {{}}, {{ok = 'OK'}} \
         for _, key in ipairs(KEYS) do \
           if redis.call('exists', key) == 1 then keys[#keys + 1] = key end \
         end \
         if #keys == 0 then return {{ok = 'NOKEY'}} end \
         for i = 0, #keys do \
           local answer = ARGV[1]:sub(i + 1, i + 1) \
           if answer == 'b' and i <= 1 then return {{err = '{unwritten}'}} \
           elseif answer == 'b' or answer == 't' then return {{err = '{unread}'}} \
           elseif answer == 'n' then reply = {{err = '{refused}'}} if i == 0 then break end \
           elseif i > 0 and ARGV[2] ~= 'COPY' then redis.call('del', keys[i]) end \
         end \
         return reply\" {} {} {host} {option}",
        keys.len(),
        keys.join(" ")
    )
}
