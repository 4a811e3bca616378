//! A load generator for any server that speaks the Redis protocol.
//!
//! - `options`, `plan`, `target`: what to do, and to which servers.
//! - `workload`, `template`, `dataset`, `trace`: the commands, keys and values.
//! - `experiment`, `run`, `worker`, `client`, `source`, `pipeline`, `link`: from the order of
//!   runs down to one socket.
//! - `cluster`: the clients of a Redis Cluster, in place of `client`.
//! - `memcache`: the requests and replies of memcached, for comparisons with it.
//! - `stats`, `node_figures`, `server_cpu`, `progress`, `report`: what was measured; `units`
//!   formats it.

mod client;
mod cluster;
mod dataset;
mod experiment;
mod link;
mod memcache;
mod node_figures;
mod options;
mod os;
mod pipeline;
mod plan;
mod progress;
mod report;
mod run;
mod server_cpu;
mod source;
mod stats;
mod target;
mod template;
mod trace;
mod units;
mod worker;
mod workload;

use std::{process::ExitCode, time::Duration};

use anyhow::Result;
use clap::Parser;

use crate::{
    dataset::Dataset,
    experiment::{Experiment, Subject},
    options::Options,
    plan::{INTERRUPTED_STATUS, Limit, Plan, Stop},
    report::{Outputs, Report},
    target::Target,
    workload::Workload,
};

fn main() -> ExitCode {
    let stop = Stop::default();
    let Err(error) = measure(&Options::parse(), &stop) else {
        return ExitCode::SUCCESS;
    };
    eprintln!("keyloom-loadgen: {error:#}");
    ExitCode::from(if stop.is_interrupted() {
        INTERRUPTED_STATUS
    } else {
        1
    })
}

fn measure(options: &Options, stop: &Stop) -> Result<()> {
    let dataset = Dataset::new(options)?;
    let mut workload = Workload::new(options, &dataset)?;
    let targets = Target::all(options)?;
    if options.cluster {
        cluster::locate_keys(&mut workload, &targets[0], options)?;
    }
    let limit = match (options.requests, options.duration) {
        (Some(requests), _) => Limit::Requests(requests),
        (_, Some(duration)) => Limit::Time(duration),
        _ if options.trace.is_some() && options.sweep.is_none() => Limit::Keys(dataset.key_count),
        _ => Limit::Time(Duration::from_secs(10)),
    };
    let plan = Plan {
        workload: &workload,
        limit,
        rate: options.rate,
        threads: options.threads as usize,
        pipeline: options.pipeline as usize,
        timeout: options.timeout,
        stop,
    };
    let connect = |target| Subject::connect(target, options);
    let mut subjects = targets.iter().map(connect).collect::<Result<Vec<_>>>()?;
    let mut outputs = Outputs::create(options)?;
    stop.watch_signals()?;
    let result = Experiment::new(options, plan, outputs.hdr_log.take())?.conduct(&mut subjects);
    let report = Report::new(options, &workload, &subjects, result);
    outputs.write(&report)?;
    report.verdict
}
