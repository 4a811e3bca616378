//! Building the table, and finding a request's row in it.

use hashbrown::HashMap;
use keyloom_protocol::Words;
use keyloom_shard::{Command, Flags, Group, Keys};

use crate::base::{Error, Result};
use crate::catalog::foreign::is_foreign_command;
use crate::catalog::{Body, Row};

const MAX_NAME_BYTES: usize = 256;

pub struct CommandTable {
    /// Commands and subcommands.
    pub rows: Vec<&'static Row>,
    by_short_name: HashMap<u128, &'static Row>,
    by_long_name: HashMap<Vec<u8>, &'static Row>,
    /// By `Row::id`.
    switched_off: Vec<usize>,
}

impl CommandTable {
    /// The data commands and `others`. Also returns the handlers that [`Body::Server`] stands for.
    pub fn new<H: Copy>(
        others: impl Iterator<Item = (Group, Command<Body<H>>)>,
        help: H,
    ) -> (Self, Vec<H>) {
        let data = keyloom_shard::data_commands().map(|(group, Command { spec, handler })| {
            (
                group,
                Command {
                    spec,
                    handler: Body::Data(handler),
                },
            )
        });
        let mut commands: Vec<_> = data.chain(others).collect();
        commands.extend(implied_by_subcommands(&commands, help));
        // Backwards, so that subcommands exist before their parent, whose name is their prefix.
        commands.sort_by_key(|(_, command)| std::cmp::Reverse(command.spec.name));
        let mut handlers = Vec::new();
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
            let body = match body {
                Body::Data(handler) => Body::Data(handler),
                Body::Control(control) => Body::Control(control),
                Body::Server(handler) => {
                    handlers.push(handler);
                    Body::Server(handlers.len() - 1)
                }
            };
            let is_child = |row: &&Row| parent_name(row.spec.name) == Some(spec.name);
            let plain = matches!(body, Body::Data(_))
                && !spec.flags.intersects(Flags::BLOCKING | Flags::PAUSES);
            let row: &'static Row = Box::leak(Box::new(Row {
                id: table.rows.len(),
                spec,
                group,
                body,
                name_len: spec.name.split('|').count(),
                quick: spec.flags.intersects(Flags::FAST | Flags::QUICK),
                plain_key: spec.keys.single().filter(|_| plain),
                subcommands: table.rows.iter().rev().copied().filter(is_child).collect(),
            }));
            table.rows.push(row);
            if row.name_len == 1 {
                table.register(spec.name.as_bytes(), row);
            }
        }
        (table, handlers)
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

    /// What a request would name if no command had been renamed.
    pub fn resolve_original(&self, words: Words) -> Option<&'static Row> {
        let row = self.by_original_name(&words.at(0).to_ascii_lowercase())?;
        match row.subcommands.is_empty() {
            true => Some(row),
            false => subcommand(row, words.at(1)),
        }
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

/// Each family of subcommands gets a HELP and a parent, if it has none.
fn implied_by_subcommands<H: Copy>(
    commands: &[(Group, Command<Body<H>>)],
    help: H,
) -> Vec<(Group, Command<Body<H>>)> {
    let children = commands.iter().filter_map(|(group, command)| {
        Some((
            parent_name(command.spec.name)?,
            (*group, command.spec.flags),
        ))
    });
    let mut implied = Vec::new();
    for (parent, (group, child_flags)) in children.collect::<std::collections::BTreeMap<_, _>>() {
        let row = |name, arity, flags| {
            Command::with_handler(name, arity, flags, Keys::None, Body::Server(help))
        };
        let help_row =
            row(format!("{parent}|help").leak(), 2, Flags::LOADING).reported_flags("loading stale");
        let parent_row = match child_flags.contains(Flags::FIRST_ARGUMENT) {
            true => row(
                parent,
                -2,
                child_flags & (Flags::ADMIN | Flags::NO_SCRIPT | Flags::LOADING),
            ),
            false => row(parent, -2, Flags::LOADING)
                .reported_flags("")
                .categories(&["slow"]),
        };
        for row in [
            help_row.about("Lists the subcommands."),
            parent_row.about("See its subcommands."),
        ] {
            if commands
                .iter()
                .all(|(_, known)| known.spec.name != row.spec.name)
            {
                implied.push((group, row));
            }
        }
    }
    implied
}
