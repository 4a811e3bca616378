//! Starting the threads, and stopping them.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGALRM, SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2, SIGXFSZ};
use signal_hook::iterator::Signals;

use crate::clock::Clock;
use crate::config::{Settings, safe_maxmemory};
use crate::core::Core;
use crate::shared::Shared;
use crate::stop::{Stop, wait_for_stop};
use crate::{VERSION, io, listener, snapshot};

/// How long commands under way get to finish, and their replies to be read.
const DRAIN_LIMIT: Duration = Duration::from_secs(5);

/// Serves until a signal or SHUTDOWN says to stop. An error is one line for the operator.
pub fn run(mut settings: Settings) -> Result<(), String> {
    ignore_signals();
    let mut signals = Signals::new([SIGTERM, SIGINT])
        .map_err(|error| format!("cannot handle signals: {error}"))?;
    listener::claim_descriptors(&mut settings)?;
    let listeners = listener::bind_all(&settings)?;
    let metrics_listeners = match settings.metrics_port {
        0 => Vec::new(),
        port => listener::bind_port(&settings, port)?,
    };
    settings.io = io::choose(settings.io, settings.shards)?;
    if let Some(limit) = settings.memory_limit
        && settings.maxmemory == safe_maxmemory(limit)
    {
        tracing::info!(
            "maxmemory is {} bytes, a safe share of the cgroup's memory limit of {limit}",
            settings.maxmemory
        );
    }
    let seed = random_seed()?;
    settings.data.encodings.hash_seed = random_seed()?;
    let (port, shards, driver) = (settings.port, settings.shards, settings.io);
    let shared = Arc::new(
        Shared::new(settings, seed, Clock::System)
            .map_err(|error| format!("cannot start: {error}"))?,
    );

    crate::access::start(&shared)?;

    let (started, starts) = crossbeam_channel::unbounded();
    for id in shared.router.shards() {
        let (shared, started, seed) = (shared.clone(), started.clone(), random_seed()?);
        spawn(format!("shard-{}", id.0), move || {
            io::run(driver, Core::new(id, shared, seed), &started)
        })?;
    }
    for start in starts.iter().take(shards) {
        start.map_err(|error| format!("cannot start the {driver} driver: {error}"))?;
    }
    shared.samples.note_startup();
    snapshot::restore(&shared)?;
    for listener in metrics_listeners {
        let shared = shared.clone();
        spawn("metrics".into(), move || {
            crate::observe::http::serve_for_ever(&listener.into(), &shared)
        })?;
    }
    for listener in listeners {
        let shared = shared.clone();
        spawn("listener".into(), move || {
            listener::accept_for_ever(&listener, &shared)
        })?;
    }
    tracing::info!(version = VERSION, port, shards, io = %driver, "Ready to accept connections");

    let signalled = shared.clone();
    spawn("signals".into(), move || {
        for signal in signals.forever() {
            let settings = signalled.settings.current();
            signalled.stops.ask(Stop::by_signal(match signal {
                SIGINT => &settings.on_sigint,
                _ => &settings.on_sigterm,
            }));
        }
    })?;
    let stopped = wait_for_stop(&shared);
    listener::remove_unix_socket(&shared.settings.current());
    stopped?;
    drain(&shared);
    Ok(())
}

/// A closed terminal or a log rotator would otherwise end the process without a save. Without
/// SIGXFSZ, a file that grows too large is a failed save and not a crash.
fn ignore_signals() {
    for signal in [SIGHUP, SIGUSR1, SIGUSR2, SIGALRM, SIGXFSZ] {
        // SAFETY: no handler is installed, so no code runs in a signal's context.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
}

/// A thread that the server cannot do without: if it panics, the process ends.
pub fn spawn(name: String, body: impl FnOnce() + Send + 'static) -> Result<(), String> {
    let guarded = || {
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(body)).is_err() {
            std::process::abort();
        }
    };
    let spawned = thread::Builder::new()
        .name(name)
        .stack_size(8 << 20)
        .spawn(guarded);
    spawned
        .map(drop)
        .map_err(|error| format!("cannot start a thread: {error}"))
}

fn random_seed() -> Result<u64, String> {
    let mut bytes = [0; 8];
    getrandom::getrandom(&mut bytes)
        .map_err(|error| format!("cannot get a random seed: {error}"))?;
    Ok(u64::from_ne_bytes(bytes))
}

/// Cores start no more commands, but go on serving each other until all are quiet.
fn drain(shared: &Shared) {
    shared.stopping.store(true, Ordering::Release);
    let deadline = Instant::now() + DRAIN_LIMIT;
    while Instant::now() < deadline
        && !shared
            .cores
            .iter()
            .all(|core| core.quiet.load(Ordering::Acquire))
    {
        shared.broadcast(|| crate::message::Message::Resume);
        thread::sleep(Duration::from_millis(2));
    }
}
