//! The weighted mix of commands that a run sends.

use anyhow::{Context, Result, ensure};

use crate::{
    dataset::{Chooser, Dataset, Order},
    memcache,
    options::{Options, Protocol},
    template::{Gap, Template},
};

/// What a reply tells, beyond success.
#[derive(Clone, Copy, PartialEq)]
pub enum Answer {
    Opaque,
    /// Hits and misses.
    Lookup,
    /// Hits and misses, with one value to verify for each key.
    Checked,
    /// The next cursor.
    Cursor,
}

pub struct Command {
    pub name: String,
    pub template: Template,
    pub answer: Answer,
    /// The argument that decides its slot in a cluster.
    pub key_place: Option<usize>,
    /// The command that follows this one, on the same key.
    pub then: Option<usize>,
    /// Whether it is another's `then`. Each of its `{key}`s is that command's key.
    pub is_second: bool,
    /// The command that follows a miss, on the same key.
    pub on_miss: Option<usize>,
    /// The sum of the weights up to and including this command's.
    weight_so_far: u64,
}

impl Command {
    pub fn is_in_sequence(&self) -> bool {
        self.then.is_some() || self.is_second
    }
}

pub struct Workload<'a> {
    pub commands: Vec<Command>,
    pub dataset: &'a Dataset,
    pub order: Order,
    pub protocol: Protocol,
    total_weight: u64,
}

impl<'a> Workload<'a> {
    pub fn new(options: &Options, dataset: &'a Dataset) -> Result<Self> {
        if options.protocol == Protocol::Memcache {
            memcache::check(options)?;
        }
        let mut workload = Self::empty(dataset, dataset.order, options.protocol);
        for line in &options.command {
            let weighted = line
                .trim()
                .split_once(' ')
                .and_then(|(weight, rest)| Some((weight.parse().ok()?, rest)));
            let (weight, command) = weighted.unwrap_or((1, line));
            workload
                .add(weight, command)
                .with_context(|| format!("--command {line:?}"))?;
        }
        if options.command.is_empty() {
            workload.add_named(options)?;
        }
        ensure!(
            workload.total_weight > 0,
            "every weight in the workload is zero"
        );
        Ok(workload)
    }

    pub fn prefill(options: &Options, dataset: &'a Dataset) -> Result<Self> {
        let mut workload = Self::empty(dataset, Order::Sequential, options.protocol);
        workload.add(1, &set_command(options))?;
        Ok(workload)
    }

    fn empty(dataset: &'a Dataset, order: Order, protocol: Protocol) -> Self {
        Self {
            commands: Vec::new(),
            dataset,
            order,
            protocol,
            total_weight: 0,
        }
    }

    fn add_named(&mut self, options: &Options) -> Result<()> {
        let (get, set) = ("GET {key}", &*set_command(options));
        let many = |name: &str, each: &str| name.to_owned() + &each.repeat(options.batch.into());
        let (mget, mset) = (&*many("MGET", " {key}"), &*many("MSET", " {key} {value}"));
        match options.workload.as_str() {
            "get" => self.add(1, get),
            "set" => self.add(1, set),
            "mget" => self.add(1, mget),
            "mset" => self.add(1, mset),
            "expiring" => self.add_all(&[(1, get), (1, set)]),
            "scan" => self.add_all(&[(89, get), (10, set), (1, "SCAN {cursor} COUNT 100")]),
            name @ ("cache-aside" | "trace") => {
                ensure!(
                    name != "trace" || options.trace.is_some(),
                    "--workload trace needs --trace FILE"
                );
                self.add_all(&[(1, get), (0, set)])?;
                self.commands[0].on_miss = Some(1);
                Ok(())
            }
            "multi-key" => {
                // Each connection renames a key of its own, which no other can have deleted.
                let staging = if options.cluster {
                    ensure!(
                        options.trace.is_none(),
                        "with --cluster, multi-key cannot take its keys from --trace"
                    );
                    "{key}:staging:{connection}".into()
                } else {
                    shlex::try_quote(&options.key_prefix)? + "staging:{connection}"
                };
                self.add_all(&[
                    (1, &format!("SET {staging} {{value}}")),
                    (0, &format!("RENAME {staging} {{key}}")),
                    (4, mget),
                    (3, mset),
                    (1, &many("DEL", " {key}")),
                    (1, &many("EXISTS", " {key}")),
                ])?;
                self.commands[0].then = Some(1);
                self.commands[1].is_second = true;
                Ok(())
            }
            "collections" => self.add_all(&[
                (1, "HSET {key}:hash {rand} {value}"),
                (1, "HGETALL {key}:hash"),
                (1, "LPUSH {key}:list {value}"),
                (1, "LRANGE {key}:list 0 9"),
                (1, "RPOP {key}:list"),
                (1, "SADD {key}:set {rand}"),
                (1, "SISMEMBER {key}:set {rand}"),
                (1, "ZADD {key}:zset {rand} {rand}"),
                (1, "ZRANGE {key}:zset 0 9"),
            ]),
            other => {
                let ratio = other
                    .split_once(':')
                    .and_then(|(gets, sets)| gets.parse().ok().zip(sets.parse().ok()));
                let (gets, sets) = ratio
                    .with_context(|| format!("unknown workload {other:?}; --help lists them"))?;
                self.add_all(&[(gets, get), (sets, set)])
            }
        }
    }

    fn add_all(&mut self, commands: &[(u32, &str)]) -> Result<()> {
        commands
            .iter()
            .try_for_each(|&(weight, line)| self.add(weight, line))
    }

    fn add(&mut self, weight: u32, line: &str) -> Result<()> {
        let args = shlex::split(line).context("a quote is not closed")?;
        let name = args.first().context("the command is empty")?.to_uppercase();
        ensure!(
            !name.ends_with("SUBSCRIBE") && !["MONITOR", "SYNC", "PSYNC"].contains(&&*name),
            "{name} does not give one reply to each request"
        );
        let template = match self.protocol {
            Protocol::Resp => Template::resp(&args, self.dataset)?,
            Protocol::Memcache => memcache::template(&args, self.dataset)?,
        };
        let answer = match name.as_str() {
            _ if template.gaps.iter().any(|(_, gap)| *gap == Gap::Cursor) => Answer::Cursor,
            "GET" | "MGET" if self.dataset.verify => {
                let is_key = |arg: &String| arg.matches("{key}").count() == 1;
                ensure!(
                    args[1..].iter().all(is_key),
                    "--verify needs one {{key}} in each key"
                );
                Answer::Checked
            }
            "GET" | "MGET" | "GETEX" | "GETDEL" | "HGET" | "HMGET" => Answer::Lookup,
            _ => Answer::Opaque,
        };
        self.total_weight += u64::from(weight);
        self.commands.push(Command {
            name,
            template,
            answer,
            key_place: args.iter().position(|arg| arg.contains("{key}")),
            then: None,
            is_second: false,
            on_miss: None,
            weight_so_far: self.total_weight,
        });
        Ok(())
    }

    /// A command's index and its first key.
    #[inline]
    pub fn choose(&self, chooser: &mut Chooser) -> (usize, u64) {
        let mut index = 0;
        if self.commands.len() > 1 {
            let roll = chooser.below(self.total_weight);
            index = self
                .commands
                .iter()
                .filter(|command| command.weight_so_far <= roll)
                .count();
        }
        (index, self.dataset.choose_key(&self.order, chooser))
    }
}

fn set_command(options: &Options) -> String {
    let ttl_ms = options.ttl.map(|ttl| ttl.as_millis().max(1));
    match ttl_ms.or((options.workload == "expiring").then_some(1000)) {
        Some(ttl_ms) => format!("SET {{key}} {{value}} PX {ttl_ms}"),
        None => "SET {key} {value}".to_owned(),
    }
}
