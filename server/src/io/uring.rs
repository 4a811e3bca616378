//! The glommio driver. Reads complete in the ring, so they cost no system call of their own.
//!
//! The whole core is one task. A socket's waker only notes which socket it was and wakes that task,
//! which saves a task switch for each connection and lets a tick see all that are ready.

use std::cell::RefCell;
use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use futures_lite::{AsyncBufRead, AsyncWrite, FutureExt};
use glommio::io::{PollState, PollableFd};
use glommio::net::{Preallocated, TcpStream};
use glommio::timer::Timer;
use glommio::{LocalExecutor, LocalExecutorBuilder, Placement};
use socket2::Socket;

use super::linger::Linger;
use super::{Attach, Readiness, Received, Stream};
use crate::core::Core;
use crate::message::ConnId;

const RECEIVE_BYTES: usize = 16 << 10;
const RING_DEPTH: usize = 1024;

thread_local! {
    static EVENTS: RefCell<Events> = RefCell::default();
}

#[derive(Default)]
struct Events {
    ready: Vec<(ConnId, Readiness)>,
    /// The core's task, while it waits.
    sleeper: Option<Waker>,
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
        let (mut timer, mut timer_due) = (Timer::new(Duration::ZERO), Instant::now());
        let mut ready = Vec::new();
        let mut linger = Linger::default();
        announce();
        loop {
            let allowed = core.tick(&mut Ring);
            let timeout = linger.prepare_to_wait(&core, allowed);
            let now = Instant::now();
            if !timeout.is_zero()
                && (timer_due <= now || timer_due > now + timeout + Duration::from_millis(1))
            {
                timer.reset(timeout);
                timer_due = now + timeout;
            }
            if timeout.is_zero() || EVENTS.with_borrow(|events| !events.ready.is_empty()) {
                glommio::executor().yield_task_queue_now().await;
            } else {
                poll_fn(|context| {
                    let mut rung = false;
                    while bell.poll_readable(context, &mut bell_state).is_ready() {
                        rung = true;
                        let _ = rustix::io::read(bell.get_ref(), &mut [0; 8]);
                    }
                    let idle = EVENTS.with_borrow_mut(|events| {
                        events.sleeper = Some(context.waker().clone());
                        events.ready.is_empty()
                    });
                    if idle && !rung && timer.poll(context).is_pending() {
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
    fn attach(&mut self, id: ConnId, socket: Socket) -> io::Result<Box<dyn Stream>> {
        let waker = |readiness| Waker::from(Arc::new(SocketWaker(id, readiness)));
        Ok(Box::new(RingStream {
            descriptor: std::os::fd::AsRawFd::as_raw_fd(&socket),
            stream: TcpStream::from(socket).buffered_with(Preallocated::new(RECEIVE_BYTES)),
            on_readable: waker(Readiness {
                readable: true,
                ..Readiness::default()
            }),
            on_writable: waker(Readiness {
                writable: true,
                ..Readiness::default()
            }),
        }))
    }
}

struct RingStream {
    descriptor: i32,
    stream: TcpStream<Preallocated>,
    on_readable: Waker,
    on_writable: Waker,
}

impl Stream for RingStream {
    fn descriptor(&self) -> i32 {
        self.descriptor
    }

    /// Reads until glommio has nothing, which is also what queues the next receive.
    fn read(&mut self, buffer: &mut Vec<u8>) -> io::Result<Received> {
        let mut context = Context::from_waker(&self.on_readable);
        while buffer.len() < buffer.capacity() {
            let Poll::Ready(bytes) = Pin::new(&mut self.stream).poll_fill_buf(&mut context)? else {
                return Ok(Received::Drained);
            };
            if bytes.is_empty() {
                return Ok(Received::Closed);
            }
            let len = bytes.len().min(buffer.capacity() - buffer.len());
            buffer.extend_from_slice(&bytes[..len]);
            Pin::new(&mut self.stream).consume(len);
        }
        Ok(Received::More)
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut context = Context::from_waker(&self.on_writable);
        let mut written = 0;
        while written < bytes.len() {
            match Pin::new(&mut self.stream).poll_write(&mut context, &bytes[written..])? {
                Poll::Ready(len) => written += len,
                Poll::Pending => break,
            }
        }
        Ok(written)
    }
}
