//! Histories recorded from racing clients, held against a model of four keys by the Wing, Gong and
//! Lowe checker in `todc-utils`. `KEYLOOM_RUNS` is the number of histories for each driver.

use std::sync::{Barrier, Mutex};
use std::thread;

use keyloom_fuzz::{Rng, setting};
use keyloom_tests::{Client, Frame, Server, Setup, bulk, items, ok};
use todc_utils::linearizability::WGLChecker;
use todc_utils::linearizability::history::{Action, History};
use todc_utils::specifications::Specification;

const CLIENTS: usize = 4;
const COMMANDS_EACH: usize = 12;

/// An index into the four keys, each of which is on a shard of its own.
type Key = usize;
type Values = [Option<i64>; 4];

#[derive(Debug, Clone)]
enum Command {
    Get(Key),
    Set(Key, i64),
    Incr(Key),
    Del([Key; 2]),
    GetAll,
    SetAll(i64),
    SetIfAbsent([Key; 2], i64),
    Rename([Key; 2]),
    Multi(Vec<Command>),
}

impl Command {
    fn draw(rng: &mut Rng) -> Self {
        match rng.u8(..5) {
            0 => Self::Multi((0..3).map(|_| Self::draw_plain(rng)).collect()),
            _ => Self::draw_plain(rng),
        }
    }

    fn draw_plain(rng: &mut Rng) -> Self {
        let (keys, value) = ([rng.usize(..4), rng.usize(..4)], rng.i64(1..1 << 40));
        match rng.u8(..11) {
            0 => Self::Get(keys[0]),
            1 => Self::Set(keys[0], value),
            2 => Self::Incr(keys[0]),
            3 => Self::Del(keys),
            4 => Self::SetAll(value),
            5 => Self::SetIfAbsent(keys, value),
            6 | 7 => Self::Rename(keys),
            _ => Self::GetAll,
        }
    }

    fn lines(&self, names: &[String; 4]) -> Vec<String> {
        let line = match *self {
            Self::Get(key) => format!("GET {}", names[key]),
            Self::Set(key, value) => format!("SET {} {value}", names[key]),
            Self::Incr(key) => format!("INCR {}", names[key]),
            Self::Del([a, b]) => format!("DEL {} {}", names[a], names[b]),
            Self::GetAll => format!("MGET {}", names.join(" ")),
            Self::SetAll(value) => format!("MSET {} {value}", names.join(&format!(" {value} "))),
            Self::SetIfAbsent([a, b], value) => {
                format!("MSETNX {} {value} {} {value}", names[a], names[b])
            }
            Self::Rename([from, to]) => format!("RENAME {} {}", names[from], names[to]),
            Self::Multi(ref commands) => {
                let queued = commands.iter().flat_map(|command| command.lines(names));
                return ["MULTI".into()]
                    .into_iter()
                    .chain(queued)
                    .chain(["EXEC".into()])
                    .collect();
            }
        };
        vec![line]
    }

    /// What one Redis would do and reply.
    fn apply(&self, values: &mut Values) -> Frame {
        let shown = |value: Option<i64>| value.map_or(Frame::Null, |value| bulk(value.to_string()));
        match *self {
            Self::Get(key) => return shown(values[key]),
            Self::Set(key, value) => values[key] = Some(value),
            Self::Incr(key) => {
                return Frame::Integer(*values[key].insert(values[key].unwrap_or(0) + 1));
            }
            Self::Del(keys) => {
                let deleted = keys.iter().filter_map(|&key| values[key].take());
                return Frame::Integer(deleted.count() as i64);
            }
            Self::GetAll => return Frame::Array(values.map(shown).into()),
            Self::SetAll(value) => values.fill(Some(value)),
            Self::SetIfAbsent([a, b], value) => {
                let absent = values[a].or(values[b]).is_none();
                if absent {
                    (values[a], values[b]) = (Some(value), Some(value));
                }
                return Frame::Integer(absent.into());
            }
            Self::Rename([from, to]) => match values[from].take() {
                None => return Frame::Error("ERR no such key".into()),
                value => values[to] = value,
            },
            Self::Multi(ref commands) => {
                return Frame::Array(commands.iter().map(|each| each.apply(values)).collect());
            }
        }
        ok()
    }
}

struct Model;

/// A call has no reply yet.
type Operation = (Command, Option<Frame>);
type Events = Vec<(usize, Action<Operation>)>;

impl Specification for Model {
    type State = Values;
    type Operation = Operation;

    fn init() -> Values {
        [None; 4]
    }

    fn apply((command, reply): &Operation, values: &Values) -> (bool, Values) {
        let mut values = *values;
        (Some(command.apply(&mut values)) == *reply, values)
    }
}

fn is_linearizable(events: &Events) -> bool {
    WGLChecker::<Model>::is_linearizable(History::from_actions(events.clone()))
}

/// The clients race; then one of them alone reads all keys, overwrites them, and reads them again.
fn record(server: &Server, seed: u64) -> Events {
    let mut first = server.client();
    first.ok("FLUSHALL");
    let names = first.spread_keys("k");
    let (events, start) = (Mutex::new(Events::new()), Barrier::new(CLIENTS));
    let call = |id, client: &mut Client, command: Command| {
        let (lines, log) = (command.lines(&names), |action| {
            events.lock().unwrap().push((id, action))
        });
        log(Action::Call((command.clone(), None)));
        let reply = client.pipeline(&lines).pop();
        log(Action::Response((command, reply)));
    };
    let mut rng = Rng::with_seed(seed);
    thread::scope(|scope| {
        for id in 0..CLIENTS {
            let (mut client, mut rng, call, start) = (server.client(), rng.fork(), &call, &start);
            scope.spawn(move || {
                start.wait();
                (0..COMMANDS_EACH).for_each(|_| call(id, &mut client, Command::draw(&mut rng)));
            });
        }
    });
    for command in [Command::GetAll, Command::SetAll(-1), Command::GetAll] {
        call(0, &mut first, command);
    }
    events.into_inner().unwrap()
}

#[test]
fn histories_from_racing_clients_are_linearizable() {
    for io in ["glommio", "epoll"] {
        let server = Setup { shards: 4, io }.start(&[]);
        let mut overlaps = 0;
        for seed in 0..setting("KEYLOOM_RUNS", 40) {
            let events = record(&server, seed);
            assert!(is_linearizable(&events), "on {io}: {events:?}");
            let both_calls =
                |pair: &&[_]| matches!(pair, [(_, Action::Call(_)), (_, Action::Call(_))]);
            overlaps += events.windows(2).filter(both_calls).count();
        }
        assert!(overlaps > 0, "the clients never raced");
    }
}

#[test]
fn a_history_with_one_stale_key_is_rejected() {
    let mut events = record(&Server::keyloom(&["--shards", "4"]), 0);
    assert!(is_linearizable(&events));
    let [
        ..,
        (_, Action::Response((_, Some(before)))),
        _,
        _,
        _,
        (_, Action::Response((_, Some(Frame::Array(after))))),
    ] = &mut events[..]
    else {
        panic!("a history ends with a read, a write and a read");
    };
    after[2] = items(before)[2].clone();
    assert!(!is_linearizable(&events));
}
