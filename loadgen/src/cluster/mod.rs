//! Redis Cluster. Each client has a connection to every primary.
//!
//! - `slots`: what nodes say of who owns a slot. `directory` keeps the latest, for all threads.
//! - `keys`: which argument decides a request's slot.
//! - `router`: one thread's clients. `connection` keeps their requests until they are answered, and
//!   `dialer` replaces the connections that are missing.

mod connection;
mod dialer;
mod directory;
mod keys;
mod router;
mod slots;

use std::{collections::BTreeMap, sync::Arc, thread};

use anyhow::{Context, Result};

pub use self::keys::locate_keys;
use self::{
    connection::{Connection, Connections},
    directory::{Directory, NodeId},
    router::{Client, Router},
};
use crate::{
    dataset::Chooser,
    node_figures::ClusterFigures,
    options::Options,
    plan::Plan,
    run::{Run, run, share_out},
    server_cpu,
    stats::Tally,
    target::Target,
};

pub struct Cluster {
    directory: Arc<Directory>,
    /// For each client.
    connections: Vec<Connections>,
}

impl Cluster {
    pub fn connect(target: &Target, options: &Options) -> Result<Self> {
        let directory = Directory::read(target, options)?;
        let primaries = directory.map().primaries();
        let connect = |_| {
            let mut connections = Connections::default();
            for &node in &primaries {
                let link = directory.open(node).with_context(|| {
                    format!(
                        "cannot connect to {}, a node of {}",
                        directory.address(node),
                        target.name
                    )
                })?;
                connections.insert(node, Connection::new(link));
            }
            Ok(connections)
        };
        let connections = (0..options.connections)
            .map(connect)
            .collect::<Result<_>>()?;
        Ok(Self {
            directory,
            connections,
        })
    }

    /// Returns what was measured, even if the run failed.
    pub fn run(
        &mut self,
        plan: &Plan,
        choosers: &mut [Chooser],
        on_tick: impl FnMut(&Run, &Tally, f64),
    ) -> (Run, Result<()>) {
        let directory = &self.directory;
        // Replicas are asked too, as one may take over.
        let cpu_before = cpu_seconds(directory, directory.members());
        let shares = share_out(plan, &mut self.connections, choosers, Client::new);
        let router = |clients| Router::new(clients, directory, plan);
        let mut routers = Vec::from_iter(shares.into_iter().map(router));
        let (mut run, result) = run(plan, &mut routers, on_tick);
        let mut figures = ClusterFigures::default();
        for router in routers {
            figures.add(&router.finish((run.seconds * 1e9) as u64), 0.0);
        }
        if result.is_ok() && !plan.stop.is_interrupted() {
            // A node that was lost may hang, or have restarted.
            let is_steady = |&node: &NodeId| {
                let node = figures.nodes.get(&directory.address(node).to_string());
                node.is_some_and(|node| node.lost_connections == 0)
            };
            for (node, after) in
                cpu_seconds(directory, cpu_before.keys().copied().filter(is_steady))
            {
                let name = directory.address(node).to_string();
                figures.nodes.entry(name).or_default().server_cpu_seconds =
                    server_cpu::growth(cpu_before[&node], after);
            }
            run.server_cpu_seconds = figures
                .nodes
                .values()
                .map(|node| node.server_cpu_seconds)
                .sum();
        }
        run.cluster = Some(figures);
        (run, result)
    }
}

/// Asks all at once, so that one that hangs does not shift the others' readings.
fn cpu_seconds(
    directory: &Directory,
    nodes: impl IntoIterator<Item = NodeId>,
) -> BTreeMap<NodeId, Option<f64>> {
    let ask = |node| server_cpu::used_seconds(&mut directory.open(node).ok()?).ok()?;
    thread::scope(|scope| {
        let spawn = |node| scope.spawn(move || (node, ask(node)));
        let threads = Vec::from_iter(nodes.into_iter().map(spawn));
        threads
            .into_iter()
            .filter_map(|thread| thread.join().ok())
            .collect()
    })
}

/// What to tell someone who has run against a cluster's node without `--cluster`.
pub fn hint(tally: &Tally, options: &Options) -> Option<&'static str> {
    let is_telling = |text: &String| {
        ["MOVED ", "ASK ", "CROSSSLOT "]
            .iter()
            .any(|code| text.starts_with(code))
    };
    (!options.cluster && tally.error_texts.keys().any(is_telling))
        .then_some("this server is a node of a cluster; add --cluster")
}
