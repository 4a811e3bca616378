//! `--health-check`, and the server's side of it.
//!
//! Beside each socket that it listens on, a server has an abstract Unix socket that is named after it,
//! and that answers with one line what `/healthz` would. So a check needs no password, certificate or
//! free place among the clients, and sees a stall on any shard.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{self, UnixListener, UnixStream};
use std::path::Path;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use socket2::SockAddr;

use super::http::why_unhealthy;
use super::listener::{Listener, RETRY_DELAY};
use crate::base::process;
use crate::config::{self, CommandLine, Settings};
use crate::state::State;

const PREFIX: &str = "keyloom-health/";
const ALIVE: &str = "ok";
const PATIENCE: Duration = Duration::from_secs(3);

fn name_of_port(address: SocketAddr) -> String {
    format!("{PREFIX}{address}")
}

/// A path has many spellings, and may be too long for a name.
fn name_of_path(path: &Path) -> io::Result<String> {
    fs::metadata(path).map(|file| format!("{PREFIX}{}.{}", file.dev(), file.ino()))
}

/// A server that cannot be checked still serves.
pub fn bind_beside(listeners: &[Listener]) -> Vec<UnixListener> {
    let bind = |address: SockAddr| {
        let name = match address.as_socket() {
            Some(address) => name_of_port(address),
            None => name_of_path(address.as_pathname().ok_or(io::ErrorKind::NotFound)?)?,
        };
        let socket = UnixListener::bind_addr(&net::SocketAddr::from_abstract_name(name)?)?;
        socket.set_nonblocking(true).map(|()| socket)
    };
    let bound = listeners.iter().map(|it| it.address().and_then(bind));
    let warn = |error: &io::Error| tracing::warn!(%error, "Cannot listen for --health-check");
    bound.flat_map(|it| it.inspect_err(warn)).collect()
}

pub fn answer_for_ever(sockets: &[UnixListener], state: &State) {
    let mut waits = Vec::from_iter(sockets.iter().map(|it| PollFd::new(it, PollFlags::IN)));
    loop {
        _ = poll(&mut waits, None);
        for socket in sockets {
            match socket.accept() {
                // A new socket has room for a line, so no peer can hold this up.
                Ok((mut peer, _)) => {
                    let verdict = why_unhealthy(state).unwrap_or(ALIVE.into());
                    _ = peer.write_all((verdict + "\n").as_bytes());
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(_) => std::thread::sleep(RETRY_DELAY),
            }
        }
    }
}

/// An error is one line for the operator.
pub fn check(command_line: CommandLine) -> Result<(), String> {
    let (done, outcome) = crossbeam_channel::bounded(1);
    process::spawn("check".into(), move || {
        _ = done.send(find(command_line).and_then(ask));
    })?;
    let late = |_| format!("no answer within {} seconds", PATIENCE.as_secs());
    outcome.recv_timeout(PATIENCE).map_err(late)?
}

fn ask(server: UnixStream) -> Result<(), String> {
    let answer = io::read_to_string(server.take(200));
    match answer.unwrap_or_default().trim_end() {
        ALIVE => Ok(()),
        "" => Err("the server ended without an answer".into()),
        reason => Err(reason.escape_debug().to_string()),
    }
}

fn find(command_line: CommandLine) -> Result<UnixStream, String> {
    let connect = |name: &String| {
        let address = net::SocketAddr::from_abstract_name(name).ok()?;
        UnixStream::connect_addr(&address).ok()
    };
    if command_line.is_empty()
        && let [only] = &running_servers()[..]
        && let Some(server) = connect(only)
    {
        return Ok(server);
    }
    let (place, names) = described(&config::load(command_line)?.0);
    (names.iter().find_map(connect)).ok_or(format!("no Keyloom server listens on {place}"))
}

/// Where the server should be, and the names that it may have there. `port` comes last, as it is set
/// by default, and so may be another server's.
fn described(settings: &Settings) -> (String, Vec<String>) {
    let path = &settings.connections.unix_socket;
    if !path.is_empty() {
        return (path.clone(), Vec::from_iter(name_of_path(path.as_ref())));
    }
    let port = match settings.connections.tls_port {
        0 => settings.port,
        port => port,
    };
    // A server on every address is on any one of them too.
    let or_any = |ip: IpAddr| match ip {
        IpAddr::V4(_) => [ip, Ipv4Addr::UNSPECIFIED.into()],
        IpAddr::V6(_) => [ip, Ipv6Addr::UNSPECIFIED.into()],
    };
    let ips = settings.bind.iter().flat_map(|bind| or_any(bind.ip));
    let names = ips.map(|ip| name_of_port(SocketAddr::new(ip, port)));
    (format!("port {port}"), names.collect())
}

/// A name for each server in `/proc` that has all of this process's `KEYLOOM_*` variables. In a
/// container that is the one to check, whatever flags and files it was given.
fn running_servers() -> Vec<String> {
    let table = fs::read("/proc/net/unix").unwrap_or_default();
    let table = String::from_utf8_lossy(&table);
    let sockets = Vec::from_iter(table.lines().filter_map(|line| {
        let mut columns = line.split_ascii_whitespace().skip(6);
        let (inode, name) = (columns.next()?, columns.next()?.strip_prefix('@')?);
        (name.starts_with(PREFIX)).then(|| (OsString::from(format!("socket:[{inode}]")), name))
    }));
    let own = variables("/proc/self".as_ref()).unwrap_or_default();
    let name_in = |process: &Path| {
        variables(process).filter(|theirs| theirs.is_superset(&own))?;
        let descriptors = fs::read_dir(process.join("fd")).ok()?.flatten();
        let mut files = descriptors.flat_map(|it| fs::read_link(it.path()));
        files.find_map(|file| sockets.iter().find(|(socket, _)| *socket == file))
    };
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    let found = processes.filter_map(|process| name_in(&process.path()));
    found.map(|(_, name)| name.to_string()).collect()
}

fn variables(process: &Path) -> Option<BTreeSet<Vec<u8>>> {
    let all = fs::read(process.join("environ")).ok()?;
    let all = all.split(|&byte| byte == 0);
    let ours = all.filter(|it| it.starts_with(config::PREFIX.as_bytes()));
    Some(ours.map(Vec::from).collect())
}
