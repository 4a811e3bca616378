//! The epoll driver, edge-triggered: one system call to wait, one to read and one to write.

use std::any::Any;
use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, recv, send, sendmsg};
use rustls::ServerConfig;
use socket2::Socket;

use super::linger::Linger;
use super::polling::Polling;
use super::tls::{self, TlsStream};
use crate::base::ConnId;
use crate::coordinator::{Readiness, Received, Stream};
use crate::runtime::core::{Attach, Core};

const BELL: u64 = u64::MAX;
const EVENTS_PER_WAIT: usize = 1024;
/// None costs an eighth of the rate on two shards, and more than one only burns time.
const YIELDS: usize = 1;

pub fn run(mut core: Core, announce: impl FnOnce()) -> io::Result<Infallible> {
    let mut poller = Poller(epoll::create(CreateFlags::CLOEXEC)?);
    // Each ring of the bell is an edge, so its counter never has to be read.
    epoll::add(
        &poller.0,
        core.mailbox().bell(),
        EventData::new_u64(BELL),
        EventFlags::IN | EventFlags::ET,
    )?;
    let mut linger = Linger::new(YIELDS);
    let mut polling = Polling::default();
    announce();
    let mut events = Vec::with_capacity(EVENTS_PER_WAIT);
    loop {
        let allowed = core.sweep(&mut poller);
        let is_idle = !allowed.is_zero();
        if is_idle && polling.is_on() && !core.expects_mail() {
            polling.poll(|| {
                poller.wait(&mut events, Duration::ZERO)?;
                Ok(!events.is_empty() || !core.mailbox().is_empty())
            })?;
        }
        if events.is_empty() {
            poller.wait(&mut events, linger.prepare_to_wait(&core, allowed))?;
            core.mailbox().awake();
        }
        polling.note(events.len(), || {
            core.coordinator.settings().polls_adaptively
        });
        for event in events.drain(..) {
            let (flags, token) = (event.flags, event.data.u64());
            let hung_up = flags.intersects(EventFlags::RDHUP | EventFlags::HUP | EventFlags::ERR);
            let readiness = Readiness {
                readable: hung_up || flags.contains(EventFlags::IN),
                writable: hung_up || flags.contains(EventFlags::OUT),
                hung_up,
            };
            if token != BELL {
                core.coordinator.on_ready(ConnId(token as u32), readiness);
            }
        }
    }
}

struct Poller(OwnedFd);

impl Poller {
    fn watch(&self, id: ConnId, socket: BorrowedFd) -> io::Result<()> {
        let interest = EventFlags::IN | EventFlags::OUT | EventFlags::RDHUP | EventFlags::ET;
        Ok(epoll::add(
            &self.0,
            socket,
            EventData::new_u64(id.0.into()),
            interest,
        )?)
    }

    fn wait(&self, events: &mut Vec<Event>, timeout: Duration) -> io::Result<()> {
        let timeout = Timespec::try_from(timeout).unwrap_or_default();
        match epoll::wait(&self.0, spare_capacity(events), Some(&timeout)) {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

fn descriptor_of(stream: &dyn Stream) -> BorrowedFd<'_> {
    // SAFETY: this driver's streams own their descriptors.
    unsafe { BorrowedFd::borrow_raw(stream.descriptor()) }
}

impl Attach for Poller {
    fn attach(
        &mut self,
        id: ConnId,
        socket: Socket,
        tls: Option<Arc<ServerConfig>>,
    ) -> io::Result<Box<dyn Stream>> {
        self.watch(id, socket.as_fd())?;
        tls::wrap(socket, tls)
    }

    fn detach(&mut self, stream: Box<dyn Stream>) -> Box<dyn Stream + Send> {
        // Should this fail, the events that still come are stale, and so harmless.
        _ = epoll::delete(&self.0, descriptor_of(&*stream));
        match (stream as Box<dyn Any>).downcast::<Socket>() {
            Ok(plain) => plain,
            Err(other) => other
                .downcast::<TlsStream<Socket>>()
                .expect("this driver made it"),
        }
    }

    fn reattach(&mut self, id: ConnId, stream: &dyn Stream) -> io::Result<()> {
        self.watch(id, descriptor_of(stream))
    }
}

impl Stream for Socket {
    fn descriptor(&self) -> i32 {
        std::os::fd::AsRawFd::as_raw_fd(self)
    }

    fn share(&self) -> Option<OwnedFd> {
        self.as_fd().try_clone_to_owned().ok()
    }

    fn read(&mut self, buffer: &mut Vec<u8>) -> io::Result<Received> {
        receive(self.as_fd(), buffer)
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        bytes_taken(send(&*self, bytes, SendFlags::NOSIGNAL))
    }

    fn write_parts(&mut self, parts: &mut [IoSlice]) -> io::Result<usize> {
        let sent = sendmsg(&*self, parts, &mut Default::default(), SendFlags::NOSIGNAL);
        bytes_taken(sent)
    }
}

/// A full socket takes nothing, which is no error.
fn bytes_taken(sent: Result<usize, Errno>) -> io::Result<usize> {
    match sent {
        Err(Errno::AGAIN) => Ok(0),
        result => Ok(result?),
    }
}

/// One read from a socket that does not block.
pub fn receive(socket: BorrowedFd, buffer: &mut Vec<u8>) -> io::Result<Received> {
    match recv(socket, spare_capacity(buffer), RecvFlags::empty()) {
        Ok((0, _)) => Ok(Received::Closed),
        Ok(_) if buffer.len() == buffer.capacity() => Ok(Received::More),
        Ok(_) | Err(Errno::AGAIN) => Ok(Received::Drained),
        Err(Errno::INTR) => Ok(Received::More),
        Err(error) => Err(error.into()),
    }
}
