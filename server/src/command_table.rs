//! The one command table. Dispatch, routing, COMMAND, HELP and statistics all read it.

use hashbrown::HashMap;
use keyloom_protocol::{Reply, Words};
use keyloom_shard::{Args, Command, Flags, Group, Handler, Keys, Spec};

use crate::access::is_foreign_command;
use crate::engine::Call;
use crate::error::{Error, Result};

const MAX_NAME_BYTES: usize = 256;

/// The body of a command that needs the session or the server's own state. With keys it runs in a
/// job that holds them; without, on its connection's core, once earlier commands have finished.
pub type ServerHandler = fn(&mut Call, Args, &mut Reply) -> Result;

#[derive(Clone, Copy)]
pub enum Body {
    Data(Handler),
    Server(ServerHandler),
    /// Steers the connection itself, so the coordinator carries it out.
    Control(Control),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Control {
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    Reset,
    Quit,
}

pub struct Row {
    /// Its index in [`CommandTable::rows`].
    pub id: usize,
    pub spec: Spec,
    pub group: Group,
    pub body: Body,
    /// How many words spell its name.
    pub name_len: usize,
    /// Takes a bounded, short time for each key, so it need not be timed alone.
    pub quick: bool,
    /// The index of the only key of a data command that can always go in a batch as it is.
    pub plain_key: Option<usize>,
    pub subcommands: Vec<&'static Row>,
}

impl PartialEq for Row {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Row {
    #[inline]
    pub fn is(&self, flags: Flags) -> bool {
        self.spec.flags.intersects(flags)
    }

    /// Whether its reply may be all that is left of what it took, and so is given whatever its size.
    #[inline]
    pub fn keeps_reply(&self) -> bool {
        self.is(Flags::WRITE) && !self.is(Flags::MAY_STORE)
    }

    /// Whether a short request can make it take much memory.
    pub fn amplifies(&self) -> bool {
        self.is(Flags::GROWS) && !self.quick
    }

    /// The last word of its name.
    pub fn own_name(&self) -> &'static str {
        self.spec.name.rsplit('|').next().unwrap_or_default()
    }

    #[inline]
    pub fn args<'a>(&self, words: Words<'a>) -> Args<'a> {
        Args::new(words, self.spec.name, self.name_len)
    }
}

pub struct CommandTable {
    /// Commands and subcommands.
    pub rows: Vec<&'static Row>,
    by_short_name: HashMap<u128, &'static Row>,
    by_long_name: HashMap<Vec<u8>, &'static Row>,
    /// By `Row::id`.
    switched_off: Vec<usize>,
}

impl CommandTable {
    pub fn new() -> Self {
        let data = keyloom_shard::data_commands().map(|(group, Command { spec, handler })| {
            (
                group,
                Command {
                    spec,
                    handler: Body::Data(handler),
                },
            )
        });
        let mut commands: Vec<_> = data.chain(crate::commands::server_commands()).collect();
        commands.extend(implied_by_subcommands(&commands));
        // Backwards, so that subcommands exist before their parent, whose name is their prefix.
        commands.sort_by_key(|(_, command)| std::cmp::Reverse(command.spec.name));
        let mut table = Self {
            rows: Vec::new(),
            by_short_name: HashMap::new(),
            by_long_name: HashMap::new(),
            switched_off: Vec::new(),
        };
        for (
            group,
            Command {
                spec,
                handler: body,
            },
        ) in commands
        {
            let is_child = |row: &&Row| parent_name(row.spec.name) == Some(spec.name);
            let plain = matches!(body, Body::Data(_))
                && !spec.flags.intersects(Flags::BLOCKING | Flags::PAUSES);
            let row: &'static Row = Box::leak(Box::new(Row {
                id: table.rows.len(),
                spec,
                group,
                body,
                name_len: spec.name.split('|').count(),
                quick: spec.flags.contains(Flags::FAST)
                    || matches!(spec.name, "set" | "setex" | "psetex" | "mset" | "del"),
                plain_key: spec.keys.single().filter(|_| plain),
                subcommands: table.rows.iter().rev().copied().filter(is_child).collect(),
            }));
            table.rows.push(row);
            if row.name_len == 1 {
                table.register(spec.name.as_bytes(), row);
            }
        }
        table
    }

    fn register(&mut self, name: &[u8], row: &'static Row) {
        let clash = match short_name(name) {
            Some(short) => self.by_short_name.insert(short, row),
            None => self.by_long_name.insert(name.to_ascii_lowercase(), row),
        };
        assert!(clash.is_none(), "two commands are called {}", row.spec.name);
    }

    /// Gives commands new names, or none. An error is one line, without the new name: that may be
    /// a secret.
    pub fn rename(&mut self, renames: &[(String, String)]) -> std::result::Result<(), String> {
        for (old, new) in renames {
            let failed = |reason| format!("rename-command {old}: {reason}");
            let row = match self.named(old.as_bytes()) {
                Some(row) => row,
                None if is_foreign_command(old.to_ascii_lowercase().as_bytes()) => continue,
                None => return Err(failed("no such command")),
            };
            self.by_short_name.retain(|_, known| known.id != row.id);
            self.by_long_name.retain(|_, known| known.id != row.id);
            if self.named(new.as_bytes()).is_some() {
                return Err(failed("the new name is taken"));
            } else if new.len() > MAX_NAME_BYTES {
                return Err(failed("the new name is too long"));
            } else if new.is_empty() {
                self.switched_off.push(row.id);
            } else {
                self.register(new.as_bytes(), row);
            }
        }
        Ok(())
    }

    /// Finds `get` or `object|encoding`, even if it has been renamed or switched off.
    pub fn by_original_name(&self, name: &[u8]) -> Option<&'static Row> {
        let mut rows = self.rows.iter().copied();
        rows.find(|row| row.spec.name.as_bytes() == name)
    }

    /// Commands, without their subcommands, by name.
    pub fn top_level(&self) -> impl Iterator<Item = &'static Row> + Clone + '_ {
        self.rows
            .iter()
            .rev()
            .copied()
            .filter(|row| row.name_len == 1 && !self.switched_off.contains(&row.id))
    }

    #[inline(always)]
    pub fn named(&self, name: &[u8]) -> Option<&'static Row> {
        match short_name(name) {
            Some(short) => self.by_short_name.get(&short).copied(),
            None if name.len() > MAX_NAME_BYTES => None,
            None => self.by_long_name.get(&name.to_ascii_lowercase()).copied(),
        }
    }

    /// Finds `get` or `object|encoding`.
    pub fn by_full_name(&self, name: &[u8]) -> Option<&'static Row> {
        let mut parts = name.splitn(2, |&byte| byte == b'|');
        let row = self.named(parts.next()?)?;
        parts.next().map_or(Some(row), |name| subcommand(row, name))
    }

    /// The command or subcommand that a request names. Its arity is yet to be checked.
    #[inline(always)]
    pub fn resolve(&self, words: Words) -> Result<&'static Row> {
        let row = self
            .named(words.at(0))
            .ok_or_else(|| unknown_command(words))?;
        if row.subcommands.is_empty() || words.len() < 2 {
            return Ok(row);
        }
        subcommand(row, words.at(1)).ok_or_else(|| {
            Error::UnknownSubcommand(words.at(1).into(), row.spec.name.to_uppercase())
        })
    }
}

/// A name of up to 15 bytes, in lower case and with its length, as one number. It is read as two
/// pieces that may overlap, which together with the length tell it from every other name.
#[inline(always)]
fn short_name(name: &[u8]) -> Option<u128> {
    let len = name.len();
    let (head, tail) = match len {
        1..4 => (
            u64::from_le_bytes([name[0], name[len / 2], name[len - 1], 0, 0, 0, 0, 0]),
            0,
        ),
        4..8 => (
            u32::from_le_bytes(*name.first_chunk()?).into(),
            u32::from_le_bytes(*name.last_chunk()?).into(),
        ),
        8..16 => (
            u64::from_le_bytes(*name.first_chunk()?),
            u64::from_le_bytes(*name.last_chunk()?) >> 8,
        ),
        _ => return None,
    };
    Some(u128::from(lower_case(head)) << 64 | u128::from(lower_case(tail) << 8 | len as u64))
}

/// Eight bytes at once. Adding to a byte's low seven bits carries into the eighth at a chosen letter.
#[inline(always)]
fn lower_case(bytes: u64) -> u64 {
    const EACH: u64 = u64::MAX / 255;
    let from = |letter: u8| (bytes & (0x7f * EACH)) + u64::from(0x80 - letter) * EACH;
    let capitals = from(b'A') & !from(b'Z' + 1) & !bytes & (0x80 * EACH);
    bytes | capitals >> 2
}

fn subcommand(row: &Row, name: &[u8]) -> Option<&'static Row> {
    row.subcommands
        .iter()
        .copied()
        .find(|sub| name.eq_ignore_ascii_case(sub.own_name().as_bytes()))
}

fn parent_name(name: &'static str) -> Option<&'static str> {
    name.split_once('|').map(|(parent, _)| parent)
}

#[cold]
fn unknown_command(words: Words) -> Error {
    let mut start = String::new();
    for word in words.iter().skip(1) {
        let Some(room) = 128usize.checked_sub(start.len()).filter(|&room| room > 0) else {
            break;
        };
        start += &format!(
            "'{}' ",
            String::from_utf8_lossy(&word[..word.len().min(room)])
        );
    }
    Error::UnknownCommand(words.at(0).into(), start)
}

/// Each family of subcommands gets a HELP, and a parent if it has none.
fn implied_by_subcommands(commands: &[(Group, Command<Body>)]) -> Vec<(Group, Command<Body>)> {
    let parents = commands
        .iter()
        .filter_map(|(group, command)| Some((parent_name(command.spec.name)?, *group)));
    let mut implied = Vec::new();
    for (parent, group) in parents.collect::<std::collections::BTreeMap<_, _>>() {
        let help = |name, arity| {
            Command::with_handler(
                name,
                arity,
                Flags::LOADING,
                Keys::None,
                Body::Server(crate::commands::help),
            )
        };
        implied.push((
            group,
            help(format!("{parent}|help").leak(), 2).about("Lists the subcommands."),
        ));
        if commands
            .iter()
            .all(|(_, command)| command.spec.name != parent)
        {
            implied.push((group, help(parent, -2).about("See its subcommands.")));
        }
    }
    implied
}
