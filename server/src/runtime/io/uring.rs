//! The glommio driver. Reads complete in the ring, so they cost no system call of their own.
//!
//! The whole core is one task. A socket's waker only notes which socket it was and wakes that task,
//! which saves a task switch for each connection and lets a tick see all that are ready.
//!
//! A receive that completes in the ring interrupts the core, and glommio offers no way to defer
//! that. So a socket that has just had data gets no receive queued at once. After its reply it is
//! read directly, and only if that finds nothing does it go back to the ring.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use futures_lite::{AsyncBufRead, AsyncWrite};
use glommio::io::{PollState, PollableFd};
use glommio::net::{Preallocated, TcpStream};
use glommio::{LocalExecutor, LocalExecutorBuilder, Placement};
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, timerfd_create, timerfd_settime,
};
use socket2::Socket;

use super::linger::Linger;
use crate::base::ConnId;
use crate::coordinator::{Readiness, Received, Stream};
use crate::runtime::core::{Attach, Core};

const RECEIVE_BYTES: usize = 16 << 10;
const RING_DEPTH: usize = 1024;
/// More than under epoll, because a sleep costs more.
const YIELDS: usize = 4;
/// On a core that never idles, a socket that gets no reply is read again after this many sweeps.
const UNARMED_SWEEPS: u64 = 16;
const HIT_GAIN: u8 = 8;
const MISS_COST: u8 = 16;
const READABLE: Readiness = Readiness {
    readable: true,
    writable: false,
    hung_up: false,
};

thread_local! {
    static EVENTS: RefCell<Events> = RefCell::default();
}

#[derive(Default)]
struct Events {
    ready: Vec<(ConnId, Readiness)>,
    /// Sockets with no receive queued, each with whether it is to be read directly at the next tick.
    unarmed: Vec<(ConnId, Rc<Cell<bool>>)>,
    /// Rises when direct reads find data and falls when they do not. They are tried while it lasts.
    credit: u8,
    /// The core's task, while it waits.
    sleeper: Option<Waker>,
}

impl Events {
    /// Credit creeps back, so that direct reads get another try now and then.
    fn distrusts_direct_reads(&mut self) -> bool {
        let distrusts = self.credit < MISS_COST;
        self.credit += u8::from(distrusts);
        distrusts
    }

    /// Reports as readable the unarmed sockets that have had their reply, or else all of them.
    /// Returns whether there were any.
    fn retry_unarmed(&mut self, all: bool) -> bool {
        let before = self.ready.len();
        let due = self
            .unarmed
            .extract_if(.., |(_, replied)| all || replied.get());
        self.ready.extend(due.map(|(id, _)| (id, READABLE)));
        self.ready.len() > before
    }
}

struct SocketWaker(ConnId, Readiness);

impl Wake for SocketWaker {
    fn wake(self: Arc<Self>) {
        let sleeper = EVENTS.with_borrow_mut(|events| {
            events.ready.push((self.0, self.1));
            events.sleeper.take()
        });
        sleeper.into_iter().for_each(Waker::wake);
    }
}

fn executor() -> io::Result<LocalExecutor> {
    let builder = LocalExecutorBuilder::new(Placement::Unbound)
        .io_memory(0)
        .ring_depth(RING_DEPTH);
    builder
        .make()
        .map_err(|error| io::Error::other(error.to_string()))
}

/// Whether this process may use io_uring; if not, why not, in one line.
pub fn probe() -> Result<(), String> {
    executor()
        .map(drop)
        .map_err(|error| error.to_string().lines().next().unwrap_or_default().into())
}

pub fn run(mut core: Core, announce: impl FnOnce()) -> io::Result<Infallible> {
    executor()?.run(async {
        let bell = PollableFd::new(core.mailbox().bell().try_clone_to_owned()?)?;
        let mut bell_state = PollState::new();
        // glommio's own timers add an entry to its wheel each time that they are polled.
        let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
        let timer = PollableFd::new(timerfd_create(TimerfdClockId::Monotonic, flags)?)?;
        let (mut timer_state, mut timer_due) = (PollState::new(), Instant::now());
        let (mut ready, mut sweeps) = (Vec::new(), 0u64);
        let mut linger = Linger::new(YIELDS);
        announce();
        loop {
            let allowed = core.sweep(&mut Ring);
            let all = !allowed.is_zero() || sweeps.is_multiple_of(UNARMED_SWEEPS);
            sweeps += 1;
            let retries = EVENTS.with_borrow_mut(|events| events.retry_unarmed(all));
            let timeout =
                linger.prepare_to_wait(&core, if retries { Duration::ZERO } else { allowed });
            let now = Instant::now();
            if !timeout.is_zero()
                && (timer_due <= now || timer_due > now + timeout + Duration::from_millis(1))
            {
                let once = Itimerspec {
                    it_interval: Default::default(),
                    it_value: timeout.try_into().unwrap_or_default(),
                };
                timerfd_settime(timer.get_ref(), TimerfdTimerFlags::empty(), &once)?;
                timer_due = now + timeout;
            }
            if timeout.is_zero() || EVENTS.with_borrow(|events| !events.ready.is_empty()) {
                // Merely yielding would not reach the ring until the time slice ran out. The bell is
                // always writable, so this is one trip through the reactor that never sleeps.
                bell.writable().await?;
            } else {
                poll_fn(|context| {
                    let mut rung = false;
                    for (source, state) in [(&bell, &mut bell_state), (&timer, &mut timer_state)] {
                        while source.poll_readable(context, state).is_ready() {
                            rung = true;
                            let _ = rustix::io::read(source.get_ref(), &mut [0; 8]);
                        }
                    }
                    let idle = EVENTS.with_borrow_mut(|events| {
                        events.sleeper = Some(context.waker().clone());
                        events.ready.is_empty()
                    });
                    if idle && !rung {
                        Poll::Pending
                    } else {
                        Poll::Ready(())
                    }
                })
                .await;
            }
            core.mailbox().awake();
            EVENTS.with_borrow_mut(|events| {
                events.sleeper = None;
                std::mem::swap(&mut events.ready, &mut ready);
            });
            for (id, readiness) in ready.drain(..) {
                core.coordinator.on_ready(id, readiness);
            }
        }
    })
}

struct Ring;

impl Attach for Ring {
    fn attach(
        &mut self,
        id: ConnId,
        socket: Socket,
        tls: Option<Arc<rustls::ServerConfig>>,
    ) -> io::Result<Box<dyn Stream>> {
        let waker = |readiness| Waker::from(Arc::new(SocketWaker(id, readiness)));
        super::tls::wrap(
            RingStream {
                descriptor: std::os::fd::AsRawFd::as_raw_fd(&socket),
                stream: TcpStream::from(socket).buffered_with(Preallocated::new(RECEIVE_BYTES)),
                id,
                armed: false,
                replied: Rc::default(),
                on_readable: waker(READABLE),
                on_writable: waker(Readiness {
                    writable: true,
                    ..Readiness::default()
                }),
            },
            tls,
        )
    }
}

struct RingStream {
    descriptor: i32,
    stream: TcpStream<Preallocated>,
    id: ConnId,
    /// Glommio has a receive queued, or bytes in its buffer.
    armed: bool,
    replied: Rc<Cell<bool>>,
    on_readable: Waker,
    on_writable: Waker,
}

impl RingStream {
    fn socket(&self) -> BorrowedFd<'_> {
        // SAFETY: the stream owns the descriptor.
        unsafe { BorrowedFd::borrow_raw(self.stream.as_raw_fd()) }
    }
}

impl Stream for RingStream {
    fn descriptor(&self) -> i32 {
        self.descriptor
    }

    fn share(&self) -> Option<OwnedFd> {
        self.socket().try_clone_to_owned().ok()
    }

    fn read(&mut self, buffer: &mut Vec<u8>) -> io::Result<Received> {
        let before = buffer.len();
        if !self.armed {
            let received = super::epoll::receive(self.socket(), buffer)?;
            self.armed = received == Received::Drained && buffer.len() == before;
            EVENTS.with_borrow_mut(|events| {
                events.credit = if self.armed {
                    events.credit.saturating_sub(MISS_COST)
                } else {
                    events.credit.saturating_add(HIT_GAIN)
                };
            });
            if received != Received::Drained {
                return Ok(received);
            }
        }
        if self.armed {
            let mut context = Context::from_waker(&self.on_readable);
            let Poll::Ready(bytes) = Pin::new(&mut self.stream).poll_fill_buf(&mut context)? else {
                return Ok(Received::Drained);
            };
            let len = bytes.len();
            buffer.extend_from_slice(bytes);
            Pin::new(&mut self.stream).consume(len);
            self.armed = false;
            match len {
                0 => return Ok(Received::Closed),
                RECEIVE_BYTES => return Ok(Received::More),
                _ if EVENTS.with_borrow_mut(Events::distrusts_direct_reads) => {
                    self.armed = true;
                    return Ok(Received::More);
                }
                _ => {}
            }
        }
        self.replied.set(false);
        EVENTS.with_borrow_mut(|events| events.unarmed.push((self.id, self.replied.clone())));
        Ok(Received::Drained)
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut context = Context::from_waker(&self.on_writable);
        self.replied.set(true);
        let mut written = 0;
        while written < bytes.len() {
            match Pin::new(&mut self.stream).poll_write(&mut context, &bytes[written..])? {
                Poll::Ready(len) => written += len,
                Poll::Pending => break,
            }
        }
        Ok(written)
    }

    fn write_parts(&mut self, mut parts: &mut [IoSlice]) -> io::Result<usize> {
        let mut context = Context::from_waker(&self.on_writable);
        self.replied.set(true);
        let mut written = 0;
        while !parts.is_empty()
            && let Poll::Ready(len) =
                Pin::new(&mut self.stream).poll_write_vectored(&mut context, parts)?
        {
            IoSlice::advance_slices(&mut parts, len);
            written += len;
        }
        Ok(written)
    }
}
