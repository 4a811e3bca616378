//! What pacing and self-measurement need from Linux.

use std::{fs, io, os::fd::AsRawFd, ptr, time::Duration};

use mio::{Events, Poll};

/// Stops the kernel from rounding this thread's sleeps up by 50 µs.
pub fn sharpen_timers() {
    // SAFETY: this call takes only numbers.
    unsafe { libc::prctl(libc::PR_SET_TIMERSLACK, 1 as libc::c_ulong) };
}

/// Waits for events. epoll rounds up to whole milliseconds, so short waits go through `ppoll`.
pub fn wait(poll: &mut Poll, events: &mut Events, timeout_ns: u64) -> io::Result<()> {
    let whole_ms = timeout_ns / 1_000_000;
    if whole_ms == 0 && timeout_ns > 0 {
        let mut fd = libc::pollfd {
            fd: poll.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        };
        let timeout = libc::timespec {
            tv_sec: 0,
            tv_nsec: timeout_ns as _,
        };
        // SAFETY: both pointers are to live locals, and a null signal mask is allowed.
        if unsafe { libc::ppoll(&mut fd, 1, &timeout, ptr::null()) } == 0 {
            events.clear();
            return Ok(());
        }
    }
    match poll.poll(events, Some(Duration::from_millis(whole_ms))) {
        Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(()),
        result => result,
    }
}

/// The CPU time that this thread has used.
pub fn thread_cpu_seconds() -> f64 {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the pointer is to a live local.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// How long this thread has been ready to run without a CPU, or zero if the kernel does not say.
pub fn thread_starved_seconds() -> f64 {
    let stats = fs::read_to_string("/proc/thread-self/schedstat").unwrap_or_default();
    stats
        .split(' ')
        .nth(1)
        .and_then(|ns| ns.parse().ok())
        .unwrap_or(0.0)
        / 1e9
}
