//! Accepting connections, turning away those that may not come in, and handing each of the others
//! to the core that has the fewest.

use std::fs::{self, File, Permissions};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::net::SendFlags;
use rustix::process::{Resource, getrlimit, setrlimit};
use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};

use crate::base::Error;
use crate::config::Settings;
use crate::order::{Accepted, Message, Order};
use crate::state::access::Users;
use crate::state::{Clients, State};

const BACKLOG: i32 = 4096;
/// After a failed accept.
pub const RETRY_DELAY: Duration = Duration::from_millis(100);
/// Descriptors kept from clients: for files and listeners, and for each core's driver.
const RESERVED_DESCRIPTORS: usize = 32;
const RESERVED_DESCRIPTORS_PER_CORE: usize = 8;
/// The longest that Linux lets a connection be silent before it is probed.
const MAX_KEEPALIVE_SECONDS: u64 = 32_767;

/// A cgroup also pays for what waits in sockets, which the ledger cannot see. So under its limit
/// a socket takes only this much more than it can send.
const UNSENT_BYTES: u32 = 128 << 10;

pub struct Listener {
    socket: Socket,
    is_tls: bool,
}

/// Takes all the descriptors that the process may have, and lowers `maxclients` if they are few.
pub fn claim_descriptors(settings: &mut Settings) -> Result<(), String> {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    if let Err(error) = setrlimit(Resource::Nofile, limit) {
        tracing::warn!(%error, "Cannot raise the limit on open files");
    }
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) as usize;
    let reserved = RESERVED_DESCRIPTORS + RESERVED_DESCRIPTORS_PER_CORE * settings.shards;
    let (room, connections) = (limit.saturating_sub(reserved), &mut settings.connections);
    if room == 0 {
        return Err(format!(
            "the limit on open files is {limit}; raise it above {reserved} with `ulimit -n`"
        ));
    }
    if room < connections.max_clients {
        tracing::warn!("Lowering maxclients to {room}, because the limit on open files is {limit}");
        connections.max_clients = room;
    }
    connections.descriptor_room = room;
    Ok(())
}

pub fn bind_all(settings: &Settings) -> Result<Vec<Listener>, String> {
    let connections = &settings.connections;
    let mut listeners = Vec::new();
    for (port, is_tls) in [(settings.port, false), (connections.tls_port, true)] {
        if port != 0 && !settings.bind.is_empty() {
            let sockets = bind_port(settings, port)?.into_iter();
            listeners.extend(sockets.map(|socket| Listener { socket, is_tls }));
        }
    }
    let path = &connections.unix_socket;
    if !path.is_empty() {
        let socket = listen_unix(path, connections.unix_socket_mode)
            .map_err(|error| format!("cannot listen on {path}: {error}"))?;
        listeners.push(Listener {
            socket,
            is_tls: false,
        });
    }
    if listeners.is_empty() {
        return Err(
            "nothing to listen on: set `bind` with `port` or `tls-port`, or `unixsocket`".into(),
        );
    }
    Ok(listeners)
}

pub fn bind_port(settings: &Settings, port: u16) -> Result<Vec<Socket>, String> {
    let mut listeners = Vec::new();
    for bind in &settings.bind {
        let address = SocketAddr::new(bind.ip, port);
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

/// Replaces a socket that a dead server left behind, but never a live one or another kind of file.
fn listen_unix(path: &str, mode: u32) -> io::Result<Socket> {
    if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket())
        && UnixStream::connect(path)
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    if mode != 0 {
        fs::set_permissions(path, Permissions::from_mode(mode))?;
    }
    socket.listen(BACKLOG)?;
    Ok(socket)
}

pub fn remove_unix_socket(settings: &Settings) {
    let path = &settings.connections.unix_socket;
    if !path.is_empty()
        && let Err(error) = fs::remove_file(path)
    {
        tracing::warn!(%error, "Cannot remove {path}");
    }
}

pub fn accept_for_ever(listener: &Listener, state: &State, order: &Order) {
    // Given up when descriptors run out, so that a client can be accepted and told so.
    let take_spare = || File::open("/").ok();
    let mut spare = take_spare();
    loop {
        match listener.socket.accept() {
            Ok((socket, peer)) => {
                spare = spare.or_else(take_spare);
                if spare.is_none() {
                    listener.turn_away(&socket, &Error::OutOfDescriptors, &state.clients);
                } else if let Err(error) = listener.admit(socket, &peer, state, order) {
                    tracing::debug!(%error, "A new connection failed");
                }
            }
            Err(error)
                if matches!(
                    Errno::from_io_error(&error),
                    Some(Errno::MFILE | Errno::NFILE)
                ) && spare.take().is_some() =>
            {
                tracing::warn!(%error, "Turning new connections away");
            }
            Err(error) => {
                tracing::warn!(%error, "Cannot accept a connection");
                std::thread::sleep(RETRY_DELAY);
            }
        }
    }
}

impl Listener {
    pub fn address(&self) -> io::Result<SockAddr> {
        self.socket.local_addr()
    }

    fn admit(
        &self,
        socket: Socket,
        peer: &SockAddr,
        state: &State,
        order: &Order,
    ) -> io::Result<()> {
        /// Makes counting the clients and adding one a single step, across listeners.
        static DOOR: Mutex<()> = Mutex::new(());
        let (settings, peer) = (state.settings.current(), peer.as_socket());
        let names = if let (Some(peer), Some(local)) = (peer, socket.local_addr()?.as_socket()) {
            tune(&socket, &settings)?;
            (peer.to_string(), local.to_string())
        } else {
            let name = format!("{}:0", settings.connections.unix_socket);
            (name.clone(), name)
        };
        socket.set_nonblocking(true)?;
        let served = (self.is_tls).then(|| state.certificates.current(&settings.connections));
        let tls = served.flatten().map(|served| served.config);

        let _door = DOOR.lock();
        let load = |id| state.clients.count_on(id).load(Ordering::Relaxed);
        if state.router.shards().map(load).sum::<usize>() >= settings.connections.max_clients {
            self.turn_away(&socket, &Error::TooManyClients, &state.clients);
        } else if peer.is_some_and(|peer| {
            is_protected_from(peer.ip(), &settings, &state.accounts.users.current())
        }) {
            self.turn_away(&socket, &Error::ProtectedMode, &state.clients);
        } else {
            let core = state.clients.emptiest_core();
            state.clients.count_on(core).fetch_add(1, Ordering::Relaxed);
            order
                .mailbox(core)
                .send(Message::Accepted(Box::new(Accepted { socket, tls, names })));
        }
        Ok(())
    }

    /// A TLS client gets no reason, since giving it one would cost a handshake.
    fn turn_away(&self, socket: &Socket, reason: &Error, clients: &Clients) {
        clients.rejected.fetch_add(1, Ordering::Relaxed);
        if !self.is_tls {
            let flags = SendFlags::NOSIGNAL | SendFlags::DONTWAIT;
            let _ = rustix::net::send(socket, format!("-{reason}\r\n").as_bytes(), flags);
        }
    }
}

fn is_protected_from(peer: IpAddr, settings: &Settings, users: &Users) -> bool {
    settings.access.protected_mode
        && users.default_user().takes_any_password
        && !peer.to_canonical().is_loopback()
}

fn tune(socket: &Socket, settings: &Settings) -> io::Result<()> {
    if settings.memory_limit.is_some() {
        socket.set_tcp_notsent_lowat(UNSENT_BYTES)?;
    }
    let keepalive_seconds = settings.connections.keepalive_seconds;
    if keepalive_seconds > 0 {
        // A silent peer is given up after about twice the setting.
        let seconds = keepalive_seconds.min(MAX_KEEPALIVE_SECONDS);
        let keepalive = TcpKeepalive::new()
            .with_time(Duration::from_secs(seconds))
            .with_interval(Duration::from_secs((seconds / 3).max(1)))
            .with_retries(3);
        socket.set_tcp_keepalive(&keepalive)?;
    }
    socket.set_tcp_nodelay(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn protected_mode_admits_only_loopback_until_there_is_a_password() {
        let users = std::cell::RefCell::new(Users::default());
        let refused = |ip: &str, settings: &Settings| {
            is_protected_from(ip.parse().unwrap(), settings, &users.borrow())
        };
        let mut settings = Settings::default();
        for local in ["127.0.0.1", "127.9.9.9", "::1", "::ffff:127.0.0.1"] {
            assert!(!refused(local, &settings), "{local}");
        }
        for remote in ["192.0.2.1", "2001:db8::1"] {
            assert!(refused(remote, &settings), "{remote}");
        }
        settings.access.protected_mode = false;
        assert!(!refused("192.0.2.1", &settings));
        settings.access.protected_mode = true;
        users.borrow_mut().require_password(b"secret");
        assert!(!refused("192.0.2.1", &settings));
    }
}
