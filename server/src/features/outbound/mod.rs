//! Blocking connections to other servers, for threads that are not cores.
//!
//! - `line`: for short questions.
//! - `tls`: under `tls-replication` or `tls-cluster`.

mod line;
pub mod tls;

pub use line::Line;

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use crate::config::{HostPort, Settings};

/// An error is one line for the operator.
pub type Outcome<T = ()> = Result<T, String>;

/// A name may lead to another address by the next try, so a silent one is not waited for long.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

pub trait Duplex: Read + Write {}

impl<T: Read + Write> Duplex for T {}

/// Resolves the name anew. Returns what to read and write, and the socket under it.
pub fn connect(
    HostPort { host, port }: &HostPort,
    timeout: Duration,
    settings: &Settings,
) -> Outcome<(Box<dyn Duplex>, TcpStream)> {
    let addresses = (host.as_str(), *port).to_socket_addrs();
    let mut socket = Err(io::Error::other("the name has no address"));
    for address in addresses.map_err(|error| format!("cannot resolve its name: {error}"))? {
        socket =
            socket.or_else(|_| TcpStream::connect_timeout(&address, timeout.min(CONNECT_TIMEOUT)));
    }
    let tune = |socket: TcpStream| {
        socket.set_nodelay(true)?;
        socket.set_write_timeout(Some(timeout))?;
        socket.set_read_timeout(Some(timeout))?;
        Ok((socket.try_clone()?, socket))
    };
    let (copy, socket) =
        (socket.and_then(tune)).map_err(|error| format!("cannot connect: {error}"))?;
    match settings.replication.uses_tls {
        true => Ok((tls::open(copy, host, settings)?, socket)),
        false => Ok((Box::new(copy), socket)),
    }
}
