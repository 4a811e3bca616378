//! The MIGRATE commands under way, and the sockets that are kept between them.

use std::io::BufReader;

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::base::{Channel, Counter};

const MAX_IDLE_SOCKETS: usize = 64;
const MAX_IDLE_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, PartialEq, Eq)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
    /// A command without a password must not get a connection that another has logged in.
    pub logs_in: bool,
}

pub struct IdleSocket {
    pub endpoint: Endpoint,
    pub stream: BufReader<Channel>,
    /// The database that the other end is known to have selected.
    pub db: Option<i64>,
}

#[derive(Default)]
pub struct Migrations {
    pub under_way: Counter,
    /// The longest idle first.
    idle: Mutex<Vec<(Instant, IdleSocket)>>,
}

impl Migrations {
    pub fn idle_count(&self) -> usize {
        self.idle.lock().len()
    }

    pub fn take_socket(&self, endpoint: &Endpoint) -> Option<IdleSocket> {
        let mut idle = self.idle.lock();
        let at = idle
            .iter()
            .position(|(_, socket)| socket.endpoint == *endpoint)?;
        Some(idle.remove(at).1)
    }

    pub fn keep_socket(&self, socket: IdleSocket) {
        let mut idle = self.idle.lock();
        if idle.len() == MAX_IDLE_SOCKETS {
            idle.remove(0);
        }
        idle.push((Instant::now(), socket));
    }

    pub fn close_stale(&self) {
        self.idle
            .lock()
            .retain(|(since, _)| since.elapsed() < MAX_IDLE_TIME);
    }
}
