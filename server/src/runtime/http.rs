//! The metrics port: `/metrics`, `/healthz` and `/readyz`. It has threads of its own and takes no
//! place in the shards' order, so it answers even when they do not.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::metrics;
use crate::features::cluster;
use crate::order::Order;
use crate::state::State;
use crate::state::replication::LinkStage;

/// Beyond this the oldest is dropped, so that idle connections cannot lock a probe out.
const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: u64 = 16 << 10;
const PATIENCE: Duration = Duration::from_secs(10);

pub fn serve_for_ever(listener: &TcpListener, state: &Arc<State>, order: &Arc<Order>) {
    let mut open = VecDeque::<Weak<TcpStream>>::new();
    loop {
        let started = listener.accept().and_then(|(stream, _)| {
            open.retain(|stream| stream.strong_count() > 0);
            if open.len() == MAX_CONNECTIONS
                && let Some(oldest) = open.pop_front().and_then(|oldest| oldest.upgrade())
            {
                let _ = oldest.shutdown(Shutdown::Both);
            }
            let (stream, state, order) = (Arc::new(stream), state.clone(), order.clone());
            open.push_back(Arc::downgrade(&stream));
            std::thread::Builder::new()
                .name("metrics".into())
                .spawn(move || answer(&stream, &state, &order))
        });
        if let Err(error) = started {
            tracing::warn!(%error, "Cannot serve a connection to the metrics port");
            std::thread::sleep(super::listener::RETRY_DELAY);
        }
    }
}

fn answer(mut stream: &TcpStream, state: &State, order: &Order) -> io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    let mut lines = BufReader::new(stream.take(MAX_REQUEST_BYTES)).split(b'\n');
    let request = lines.next().transpose()?.unwrap_or_default();
    // Closing with headers unread would reset the connection under the response.
    while lines.next().transpose()?.is_some_and(|line| line.len() > 1) {}
    let mut parts = request.split(|byte| b" ?".contains(byte));
    let method = parts.next().unwrap_or_default();
    let probe = |trouble: Option<String>| match trouble {
        None => ("200 OK", "ok\n".into()),
        Some(reason) => ("503 Service Unavailable", reason + "\n"),
    };
    let (status, body) = match (method, parts.next()) {
        (b"GET" | b"HEAD", Some(b"/metrics")) => ("200 OK", metrics::page(state, order)),
        (b"GET" | b"HEAD", Some(b"/healthz")) => probe(why_unhealthy(state)),
        (b"GET" | b"HEAD", Some(b"/readyz")) => probe(why_unready(state)),
        (b"GET" | b"HEAD", Some(b"/primary")) => {
            probe(why_unready(state).or_else(|| why_no_primary(state)))
        }
        (b"GET" | b"HEAD", Some(b"/replica")) => {
            probe(why_unready(state).or_else(|| why_no_replica(state)))
        }
        _ => (
            "404 Not Found",
            "GET /metrics, /healthz, /readyz, /primary or /replica\n".into(),
        ),
    };
    let mut response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         X-Content-Type-Options: nosniff\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    if method != b"HEAD" {
        response += &body;
    }
    stream.write_all(response.as_bytes())
}

pub(super) fn why_unhealthy(state: &State) -> Option<String> {
    let (now, settings) = (state.clock.now(), state.settings.current());
    let stalled = state
        .router
        .shards()
        .find(|&id| state.lifecycle.is_stalled(id, now, &settings))?;
    Some(format!("shard {} makes no progress", stalled.0))
}

/// A replica that has lost its primary stays ready, as it has the last data that there is.
fn why_unready(state: &State) -> Option<String> {
    let is_replica = state.settings.current().replication.primary.is_some();
    // In a cluster, the primary may start only once this node is ready.
    let can_sync = state.cluster.get().is_none_or(cluster::reaches_primary);
    let link = state.replication.link.lock();
    let reason = match link.stage {
        _ if state.lifecycle.is_stopping() => "stopping",
        _ if state.saves.is_loading() => "loading",
        _ if !is_replica || !can_sync => return None,
        LinkStage::Syncing => "syncing",
        _ if !link.has_had_current_data => "not in sync yet",
        _ if !state.group.is_known.load(Relaxed) => "not known to the Sentinels yet",
        _ => return None,
    };
    Some(reason.into())
}

fn why_no_primary(state: &State) -> Option<String> {
    match state.settings.current().replication.primary {
        Some(_) => Some("a replica".into()),
        None => (!state.group.has_lease(&state.clock)).then(|| "cut off from its group".into()),
    }
}

fn why_no_replica(state: &State) -> Option<String> {
    (!state.replication.is_link_up.load(Relaxed)).then(|| "not following a primary".into())
}
