//! The command line.

use std::{ops::RangeInclusive, path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum, value_parser};

/// Measures any server that speaks the Redis protocol. It overwrites keys under --key-prefix.
#[derive(Parser, Clone)]
#[command(name = "keyloom-loadgen", version)]
pub struct Options {
    /// [NAME=]redis[s]://[USER:PASSWORD@]HOST[:PORT][/DB]; several are compared with the first
    #[arg(value_name = "URL", conflicts_with_all = ["host", "port"])]
    pub urls: Vec<String>,
    /// The server's name or address
    #[arg(long, default_value = "127.0.0.1")]
    pub host: String,
    /// The server's port
    #[arg(short, long, default_value_t = 6379)]
    pub port: u16,
    /// The user to log in as
    #[arg(long)]
    pub user: Option<String>,
    /// The password to log in with
    #[arg(short = 'a', long)]
    pub password: Option<String>,
    /// A file whose one line is that password, as for the server's --requirepass-file
    #[arg(long, value_name = "FILE", conflicts_with = "password")]
    pub password_file: Option<String>,
    /// The database to select
    #[arg(long, alias = "db", default_value_t = 0)]
    pub database: u32,
    /// What the server speaks; memcache is memcached's text protocol
    #[arg(long, default_value = "resp")]
    pub protocol: Protocol,
    /// The version of RESP, 2 or 3
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u8).range(2..=3))]
    pub resp: u8,
    /// Trust the authorities in this PEM file instead of the system's
    #[arg(long, value_name = "FILE")]
    pub cacert: Option<String>,
    /// Show the certificate in this PEM file to a server that asks for one
    #[arg(long, value_name = "FILE", requires = "key")]
    pub cert: Option<String>,
    /// The private key of --cert
    #[arg(long, value_name = "FILE", requires = "cert")]
    pub key: Option<String>,
    /// Give up on a server that is silent for this long
    #[arg(long, default_value = "5s", value_parser = period)]
    pub timeout: Duration,
    /// The target is a node of a Redis Cluster: send each request to its slot's node
    #[arg(long)]
    pub cluster: bool,
    /// With --cluster, give up on a request that no node has served for this long
    #[arg(long, default_value = "60s", value_parser = period, requires = "cluster")]
    pub retry_for: Duration,

    /// Threads that share the connections
    #[arg(short, long, default_value_t = 1, value_parser = value_parser!(u64).range(1..=1024))]
    #[arg(help_heading = "Load")]
    pub threads: u64,
    /// Connections to each target, over all threads; with --cluster, clients that each connect to
    /// every primary
    #[arg(short, long, default_value_t = 50)]
    #[arg(value_parser = value_parser!(u64).range(1..=1_000_000), help_heading = "Load")]
    pub connections: u64,
    /// Most requests in flight on one connection; with --cluster, from one client
    #[arg(short = 'P', long, default_value_t = 1)]
    #[arg(value_parser = value_parser!(u64).range(1..=1_000_000), help_heading = "Load")]
    pub pipeline: u64,
    /// Length of each run [default: 10s]
    #[arg(short, long, value_parser = period, help_heading = "Load")]
    pub duration: Option<Duration>,
    /// Send exactly this many requests in each run
    #[arg(short = 'n', long, conflicts_with = "duration")]
    #[arg(value_parser = value_parser!(u64).range(1..), help_heading = "Load")]
    pub requests: Option<u64>,
    /// Run this long first, unmeasured
    #[arg(long, value_parser = duration, help_heading = "Load")]
    pub warmup: Option<Duration>,
    /// Open loop: requests a second over all connections, timed from when each was due
    #[arg(long, value_parser = positive, help_heading = "Load")]
    pub rate: Option<f64>,
    /// Find the highest rate whose p99 is within this time, such as 2ms
    #[arg(long, value_name = "P99")]
    #[arg(value_parser = period, conflicts_with_all = ["rate", "requests", "rounds"], help_heading = "Load")]
    pub sweep: Option<Duration>,
    /// Runs for each target, interleaved [default: 1, or 5 with several targets]
    #[arg(long, value_parser = value_parser!(u64).range(1..=1000), help_heading = "Load")]
    pub rounds: Option<u64>,

    /// get, set, a GET:SET ratio, cache-aside, expiring, mget, mset, multi-key, scan, collections
    /// or trace
    #[arg(short, long, default_value = "9:1", help_heading = "Workload")]
    pub workload: String,
    /// A custom command, such as '3 HSET {key} f{rand} {value}', with an optional weight first;
    /// repeatable
    #[arg(long, conflicts_with = "workload", help_heading = "Workload")]
    pub command: Vec<String>,
    /// How many distinct keys
    #[arg(short, long, default_value_t = 10_000)]
    #[arg(value_parser = value_parser!(u64).range(1..=1_000_000_000_000), help_heading = "Workload")]
    pub keys: u64,
    /// The text before each key's number
    #[arg(long, default_value = "key:", help_heading = "Workload")]
    pub key_prefix: String,
    /// How keys are chosen
    #[arg(long, default_value = "uniform", help_heading = "Workload")]
    pub distribution: Distribution,
    /// The skew of --distribution zipf [default: 0.99]
    #[arg(long, value_parser = positive, help_heading = "Workload")]
    pub zipf_exponent: Option<f64>,
    /// Take keys in order from this file, one a line
    #[arg(long, value_name = "FILE", conflicts_with_all = ["keys", "key_prefix", "distribution"])]
    #[arg(help_heading = "Workload")]
    pub trace: Option<PathBuf>,
    /// Bytes in a value: N or MIN-MAX
    #[arg(long, default_value = "64", value_parser = sizes, help_heading = "Workload")]
    pub value_size: RangeInclusive<usize>,
    /// Keys in each MGET, MSET, DEL and EXISTS
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u16).range(1..))]
    #[arg(help_heading = "Workload")]
    pub batch: u16,
    /// Lifetime of the keys that SET writes [default: none, or 1s for expiring]
    #[arg(long, value_parser = period, conflicts_with = "command", help_heading = "Workload")]
    pub ttl: Option<Duration>,
    /// SET every key first
    #[arg(long, help_heading = "Workload")]
    pub prefill: bool,
    /// Seeds every connection's own stream of choices
    #[arg(long, default_value_t = 0, help_heading = "Workload")]
    pub seed: u64,
    /// Check that GET and MGET return what a run with --verify writes to that key
    #[arg(long, help_heading = "Workload")]
    pub verify: bool,

    /// Write the results as JSON; - is standard output
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub json: Option<PathBuf>,
    /// Write a self-contained page of charts
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub html: Option<PathBuf>,
    /// Write one chart as an image
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub svg: Option<PathBuf>,
    /// The chart for --svg
    #[arg(
        long,
        default_value = "percentiles",
        requires = "svg",
        help_heading = "Output"
    )]
    pub chart: ChartKind,
    /// Write an HdrHistogram interval log, in nanoseconds
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub hdr_log: Option<PathBuf>,
    /// Show no progress
    #[arg(short, long, help_heading = "Output")]
    pub quiet: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Protocol {
    Resp,
    Memcache,
}

#[derive(Clone, Copy, PartialEq, Debug, ValueEnum)]
pub enum Distribution {
    Uniform,
    Zipf,
    Sequential,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum ChartKind {
    Rate,
    Latency,
    Percentiles,
}

fn duration(text: &str) -> Result<Duration> {
    let duration = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds)?,
        Err(_) => humantime::parse_duration(text)?,
    };
    ensure!(duration.as_secs() <= 365 * 86_400, "the limit is a year");
    Ok(duration)
}

fn period(text: &str) -> Result<Duration> {
    let period = duration(text)?;
    ensure!(!period.is_zero(), "it must be more than zero");
    Ok(period)
}

fn positive(text: &str) -> Result<f64> {
    let number = text.parse()?;
    ensure!(
        (0.001..=1e9).contains(&number),
        "it must be from 0.001 to 1e9"
    );
    Ok(number)
}

fn sizes(text: &str) -> Result<RangeInclusive<usize>> {
    let (min, max) = text.split_once('-').unwrap_or((text, text));
    let (min, max) = (min.parse()?, max.parse()?);
    ensure!(min <= max, "the smaller size comes first");
    ensure!(max <= 512 << 20, "a value is at most 512 MiB");
    Ok(min..=max)
}
