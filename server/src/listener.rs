//! Accepting connections, and handing each to the core that has the fewest.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::Ordering;
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use crate::config::Settings;
use crate::message::Message;
use crate::shared::Shared;

const BACKLOG: i32 = 4096;
/// After a failed accept, such as for want of file descriptors.
const RETRY_DELAY: Duration = Duration::from_millis(100);

pub fn bind_all(settings: &Settings) -> Result<Vec<Socket>, String> {
    let mut listeners = Vec::new();
    for bind in &settings.bind {
        let address = SocketAddr::new(bind.ip, settings.port);
        match listen(address) {
            Ok(listener) => listeners.push(listener),
            Err(error) if bind.optional && error.kind() != io::ErrorKind::AddrInUse => {}
            Err(error) => return Err(format!("cannot listen on {address}: {error}")),
        }
    }
    if listeners.is_empty() {
        return Err("none of the addresses in `bind` is available".into());
    }
    Ok(listeners)
}

fn listen(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}

pub fn accept_for_ever(listener: &Socket, shared: &Shared) {
    loop {
        match listener.accept() {
            Ok((socket, _)) => {
                if let Err(error) = hand_over(socket, shared) {
                    tracing::debug!(%error, "A new connection failed");
                }
            }
            Err(error) => {
                tracing::warn!(%error, "Cannot accept a connection");
                std::thread::sleep(RETRY_DELAY);
            }
        }
    }
}

fn hand_over(socket: Socket, shared: &Shared) -> io::Result<()> {
    socket.set_nonblocking(true)?;
    socket.set_tcp_nodelay(true)?;
    let load = |id| &shared.core(id).connections;
    let core = shared
        .router
        .shards()
        .min_by_key(|&id| load(id).load(Ordering::Relaxed))
        .unwrap_or_default();
    load(core).fetch_add(1, Ordering::Relaxed);
    shared.core(core).mailbox.send(Message::Accepted(socket));
    Ok(())
}
