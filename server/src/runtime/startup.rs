//! Starting the threads, and stopping them.

use std::thread;
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGALRM, SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::core::Core;
use super::stop::wait_for_stop;
use super::systemd::Systemd;
use super::{health, http, io, listener, packing, recovery};
use crate::base::{Clock, VERSION, process};
use crate::commands;
use crate::config::{ClusterMode, Driver, Settings, safe_maxmemory};
use crate::engine::Server;
use crate::features::cluster::Bus;
use crate::features::group::Group;
use crate::features::{aof, replication};
use crate::order::{Message, Order};
use crate::state::{State, Stop};

/// How long commands under way get to finish, and their replies to be read.
const DRAIN_LIMIT: Duration = Duration::from_secs(5);

/// Serves until a signal or SHUTDOWN says to stop. An error is one line for the operator.
pub fn run(mut settings: Settings) -> Result<(), String> {
    ignore_signals();
    let mut signals = Signals::new([SIGTERM, SIGINT])
        .map_err(|error| format!("cannot handle signals: {error}"))?;
    listener::claim_descriptors(&mut settings)?;
    let listeners = listener::bind_all(&settings)?;
    let checks = health::bind_beside(&listeners);
    let metrics_listeners = match settings.metrics_port {
        0 => Vec::new(),
        port => listener::bind_port(&settings, port)?,
    };
    let bus_listeners = (settings.cluster.mode == ClusterMode::On)
        .then(|| listener::bind_port(&settings, settings.bus_port()?))
        .transpose()?;
    settings.io = io::choose(settings.io)?;
    if let Some(limit) = settings.memory_limit
        && settings.maxmemory == safe_maxmemory(limit)
    {
        tracing::info!(
            "maxmemory is {} bytes, a safe share of the cgroup's memory limit of {limit}",
            settings.maxmemory
        );
    }
    let systemd = Systemd::find(settings.supervision);
    settings.is_supervised = systemd.is_supervising();
    let seed = random_seed()?;
    settings.data.encodings.hash_seed = random_seed()?;
    let (port, shards, driver) = (settings.port, settings.shards, settings.io);
    let server = assemble(settings, seed, Clock::System)?;
    let Server { state, order, .. } = &server;

    let (started, starts) = crossbeam_channel::unbounded();
    for id in state.router.shards() {
        let (server, started, seed) = (server.clone(), started.clone(), random_seed()?);
        process::spawn(format!("shard-{}", id.0), move || {
            io::run(driver, Core::new(id, &server, seed), &started)
        })?;
    }
    for start in starts.iter().take(shards) {
        start.map_err(|error| format!("cannot start the {driver} driver: {error}"))?;
    }
    if driver == Driver::Epoll && shards > 1 {
        let (state, order) = (state.clone(), order.clone());
        process::spawn("packing".into(), move || {
            packing::adjust_for_ever(&state, &order)
        })?;
    }
    state.stats.samples.note_startup();
    let group = Group::prepare(state, order)?;
    let bus = bus_listeners
        .map(|listeners| Bus::prepare(state, order, listeners, random_seed()?))
        .transpose()?;
    replication::prepare(state, order);
    let (loading, loaded) = crossbeam_channel::bounded::<()>(0);
    let writer = aof::Writer::start(state, order)?;
    systemd.status("Loading the data");
    let (extension, waiting) = (systemd.extend(), systemd.clone());
    recovery::recover(state, order, &writer, move || {
        tracing::info!(version = VERSION, port, shards, io = %driver, "Ready to accept connections");
        drop((loading, extension));
        waiting.ready();
    })?;
    let supervised = (state.clone(), order.clone(), group.clone());
    process::spawn("replication".into(), move || {
        let (state, order, group) = supervised;
        _ = loaded.recv();
        // After a load that has failed, the process is about to end.
        if state.saves.is_loading() {
            return;
        }
        let joined = group.map_or(Ok(()), Group::join);
        match joined.and_then(|()| bus.map_or(Ok(()), Bus::start)) {
            Ok(()) => replication::supervise_for_ever(&state, &order),
            Err(reason) => state.lifecycle.ask(Stop::Fatal(reason)),
        }
    })?;
    let checked = state.clone();
    process::spawn("health".into(), move || {
        health::answer_for_ever(&checks, &checked)
    })?;
    for listener in metrics_listeners {
        let (state, order) = (state.clone(), order.clone());
        process::spawn("metrics".into(), move || {
            http::serve_for_ever(&listener.into(), &state, &order)
        })?;
    }
    for listener in listeners {
        let (state, order) = (state.clone(), order.clone());
        process::spawn("listener".into(), move || {
            listener::accept_for_ever(&listener, &state, &order)
        })?;
    }

    let signalled = state.clone();
    process::spawn("signals".into(), move || {
        for signal in signals.forever() {
            let settings = signalled.settings.current();
            signalled.lifecycle.ask(Stop::by_signal(match signal {
                SIGINT => &settings.on_sigint,
                _ => &settings.on_sigterm,
            }));
        }
    })?;
    let stopped = wait_for_stop(state, order, group.as_deref(), &systemd);
    listener::remove_unix_socket(&state.settings.current());
    stopped?;
    systemd.stopping();
    let _extension = systemd.extend();
    drain(state, order);
    writer.finish()
}

/// Joins the layers. An error is one line for the operator.
pub fn assemble(settings: Settings, seed: u64, clock: Clock) -> Result<Server, String> {
    let (table, handlers) = commands::table();
    let state = State::new(settings, table, seed, clock)?;
    let order = Order::new(&state).map_err(|error| format!("cannot start: {error}"))?;
    Ok(Server::new(state, order, handlers))
}

/// A closed terminal or a log rotator would otherwise end the process without a save. Without
/// SIGXFSZ, a file that grows too large is a failed save and not a crash.
fn ignore_signals() {
    for signal in [SIGHUP, SIGUSR1, SIGUSR2, SIGALRM, SIGXFSZ] {
        // SAFETY: no handler is installed, so no code runs in a signal's context.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
}

fn random_seed() -> Result<u64, String> {
    let mut bytes = [0; 8];
    getrandom::getrandom(&mut bytes)
        .map_err(|error| format!("cannot get a random seed: {error}"))?;
    Ok(u64::from_ne_bytes(bytes))
}

/// Cores start no more commands, but go on serving each other until all are quiet. A busy
/// script is not waited for.
fn drain(state: &State, order: &Order) {
    let deadline = Instant::now() + DRAIN_LIMIT;
    while Instant::now() < deadline
        && !state.lifecycle.is_quiet()
        && state.scripts.running.refuse_if_busy().is_ok()
    {
        order.broadcast(|| Message::Resume);
        thread::sleep(Duration::from_millis(2));
    }
}
