//! Telling systemd how the server stands, as `sd_notify(3)` describes.

use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{RecvTimeoutError, Sender};

use crate::base::process;
use crate::config::Supervision;

/// Slow work asks for this much more time, this often.
const EXTENSION: Duration = Duration::from_secs(30);
const EXTENSION_PERIOD: Duration = Duration::from_secs(1);

/// Does nothing unless the server is supervised.
#[derive(Clone)]
pub struct Systemd(Option<Arc<(UnixDatagram, SocketAddr)>>);

/// Keeps systemd's timeouts from running out until it is dropped.
pub struct Extension {
    _ends_with: Sender<()>,
}

impl Systemd {
    pub fn find(supervision: Supervision) -> Self {
        let name = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty());
        Self(match (supervision, name) {
            (Supervision::No, _) | (Supervision::Auto, None) => None,
            (Supervision::Systemd, None) => {
                tracing::warn!("Not supervised, as NOTIFY_SOCKET is not set; use Type=notify");
                None
            }
            (_, Some(name)) => open(&name)
                .inspect_err(|error| tracing::warn!(%error, "Cannot use NOTIFY_SOCKET"))
                .map(Arc::new)
                .ok(),
        })
    }

    pub fn is_supervising(&self) -> bool {
        self.0.is_some()
    }

    pub fn ready(&self) {
        self.send("READY=1\nSTATUS=Ready to accept connections");
    }

    /// Only once nothing can call the stop off, as systemd goes on to kill a service that says this.
    pub fn stopping(&self) {
        self.send("STOPPING=1\nSTATUS=Stopping");
    }

    pub fn status(&self, text: &str) {
        self.send(&format!("STATUS={text}"));
    }

    pub fn extend(&self) -> Extension {
        let (_ends_with, ended) = crossbeam_channel::bounded(0);
        if self.is_supervising() {
            let request = format!("EXTEND_TIMEOUT_USEC={}", EXTENSION.as_micros());
            self.send(&request);
            let systemd = self.clone();
            let spawned = process::spawn("systemd".into(), move || {
                while ended.recv_timeout(EXTENSION_PERIOD) == Err(RecvTimeoutError::Timeout) {
                    systemd.send(&request);
                }
            });
            _ = spawned.inspect_err(|reason| tracing::warn!("Cannot ask for time: {reason}"));
        }
        Extension { _ends_with }
    }

    fn send(&self, message: &str) {
        if let Some((socket, address)) = self.0.as_deref()
            && let Err(error) = socket.send_to_addr(message.as_bytes(), address)
        {
            tracing::warn!(%error, "Cannot notify systemd");
        }
    }
}

fn open(name: &OsStr) -> io::Result<(UnixDatagram, SocketAddr)> {
    let address = match name.as_encoded_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(EXTENSION_PERIOD))?;
    Ok((socket, address))
}
