//! The harness of the black-box tests. Everything here panics on failure.
//!
//! - `server`: runs Keyloom, Valkey, Redis or memcached on a free port.
//! - `client`: a blocking client.
//! - `certificates`: certificates of the usual kinds, sound and unsound.
//! - `cluster`: nodes of a cluster, a client for them, and a load that verifies.
//! - `dataset`: data of every type, and comparing two servers' contents.
//! - `following`, `relay`: primaries and replicas, and a link between them that can be cut.
//! - `pair`: holds Keyloom's replies against Valkey's.
//! - `programs`: runs the programs of `tests/clients`.
//! - `network`, `sentinels`, `writers`: hosts, a group under Sentinel on them, and its clients.

pub mod certificates;
mod client;
pub mod cluster;
pub mod dataset;
pub mod following;
mod network;
mod pair;
mod programs;
mod relay;
pub mod sentinels;
mod server;
pub mod writers;

use std::time::{Duration, Instant};

pub use client::{Client, assert_error, bulk, into_items, items, ok, show, text, texts, words};
pub use keyloom_protocol::Frame;
pub use pair::{Pair, compare, each_pair, each_pair_with};
pub use programs::client_program;
pub use relay::Relay;
pub use server::{Program, Server, Setup, each_scale, each_setup, free_port, refusal_to_start};

const PATIENCE: Duration = Duration::from_secs(30);

/// Polls `condition` until it holds.
#[track_caller]
pub fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    wait_up_to(PATIENCE, what, condition);
}

#[track_caller]
pub fn wait_up_to(patience: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + patience;
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(3));
    }
}
