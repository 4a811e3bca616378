//! A set of commands, key patterns and channel patterns.

use hashbrown::HashSet;
use keyloom_protocol::Words;
use keyloom_shard::{Flags, Quoted, glob_matches};

use super::User;
use crate::catalog::foreign::{has_foreign_subcommands, is_foreign_category, is_foreign_command};
use crate::catalog::{CATEGORIES, CommandTable, Demands, KeyRights, Row, Topic, categories};
use crate::config::NewChannels;

pub const SYNTAX: &str = "Syntax error";
const UNKNOWN: &str = "Unknown command or category name in ACL";

/// An error is the reason, in the words that ACL SETUSER uses.
type Applied = Result<(), &'static str>;

/// Why a request may not run, in the order in which it is checked. A number is a word's index.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    Key(usize),
    Channel(usize),
    SortOption(&'static str),
}

impl Denial {
    /// Without the name of the key or channel.
    pub fn explain_briefly(self, user: &User, row: &Row, words: Words) -> String {
        match self {
            Denial::Key(_) => "No permissions to access a key".into(),
            Denial::Channel(_) => "No permissions to access a channel".into(),
            _ => self.explain(user, row, words),
        }
    }

    pub fn explain(self, user: &User, row: &Row, words: Words) -> String {
        let quoted = |word| Quoted::from(words.at(word));
        let action = match self {
            Denial::Command => format!("run the '{}' command", row.spec.name),
            Denial::Key(word) => format!("access the '{}' key", quoted(word)),
            Denial::Channel(word) => format!("access the '{}' channel", quoted(word)),
            Denial::SortOption(option) => format!("use the {option} option of SORT"),
        };
        format!("User {} has no permissions to {action}", user.name)
    }
}

#[derive(Clone, Default)]
pub struct Selector {
    commands: Commands,
    keys: Vec<(Vec<u8>, KeyRights)>,
    channels: Vec<Vec<u8>>,
}

#[derive(Clone, Default)]
struct Commands {
    allowed_by_default: bool,
    /// The rows, by id, to which the default does not apply.
    exceptions: HashSet<usize>,
    /// Rows that are allowed, or not, with this first argument, whatever they are otherwise.
    first_arguments: Vec<(usize, Vec<u8>, bool)>,
    /// The rules that led here, without those that later ones replaced.
    rules: Vec<Vec<u8>>,
}

/// What ends a rule in a description, and so cannot be part of one.
pub fn is_separator(byte: &u8) -> bool {
    byte.is_ascii_whitespace() || matches!(byte, 0 | 0x0b)
}

impl Selector {
    pub fn new(channels: NewChannels) -> Self {
        Self {
            channels: Vec::from_iter((channels == NewChannels::All).then(|| b"*".into())),
            ..Self::default()
        }
    }

    pub fn everything() -> Self {
        let mut selector = Self::new(NewChannels::All);
        selector.commands.allowed_by_default = true;
        selector.keys.push((b"*".into(), KeyRights::all()));
        selector
    }

    pub fn allows_everything(&self) -> bool {
        self.commands.allowed_by_default
            && self.commands.exceptions.is_empty()
            && (self.commands.first_arguments.iter()).all(|&(.., allowed)| allowed)
            && self.has_every_key(KeyRights::all())
            && self.has_every_channel()
    }

    fn has_every_key(&self, needed: KeyRights) -> bool {
        (self.keys.iter()).any(|(pattern, rights)| pattern == b"*" && rights.contains(needed))
    }

    fn has_every_channel(&self) -> bool {
        self.channels == [b"*"]
    }

    pub fn check(&self, row: &Row, words: Words, demands: &Demands) -> Result<(), Denial> {
        if !self.commands.allow(row, words) {
            return Err(Denial::Command);
        }
        for (word, needed) in demands.keys() {
            let covers = |(pattern, rights): &(Vec<u8>, KeyRights)| {
                rights.contains(needed) && glob_matches(pattern, words.at(word))
            };
            if !self.keys.iter().any(covers) {
                return Err(Denial::Key(word));
            }
        }
        if let Some((topic, mut names)) = demands.channels.clone()
            && let Some(word) = names.find(|&word| !self.allows_channel(topic, words.at(word)))
        {
            return Err(Denial::Channel(word));
        }
        match demands.sort_option {
            Some(option) if !self.has_every_key(KeyRights::READ) => Err(Denial::SortOption(option)),
            _ => Ok(()),
        }
    }

    /// A subscriber's pattern must be one of the selector's own, letter for letter.
    pub fn allows_channel(&self, topic: Topic, name: &[u8]) -> bool {
        self.has_every_channel()
            || self.channels.iter().any(|pattern| match topic {
                Topic::Pattern => pattern == name,
                Topic::Channel | Topic::ShardChannel => glob_matches(pattern, name),
            })
    }

    pub fn apply(&mut self, rule: &[u8], table: &CommandTable) -> Applied {
        if rule.iter().any(is_separator) {
            return Err(SYNTAX);
        }
        match (rule, &*rule.to_ascii_lowercase()) {
            (_, b"allkeys" | b"~*") => self.keys = Self::everything().keys,
            (_, b"resetkeys") => self.keys.clear(),
            (_, b"allchannels" | b"&*") => self.channels = Self::everything().channels,
            (_, b"resetchannels") => self.channels.clear(),
            (_, b"allcommands" | b"+@all") => self.commands = Self::everything().commands,
            (_, b"nocommands" | b"-@all") => self.commands = Commands::default(),
            // Valkey writes this into ACL files. Every user may use every database.
            (_, b"alldbs") => {}
            (_, b"resetdbs" | [b'd', b'b', b'=', ..]) => {
                return Err("Keyloom has no rules for databases");
            }
            ([b'~', pattern @ ..], _) => self.add_key(pattern, KeyRights::all())?,
            ([b'%', rest @ ..], _) => {
                let mut parts = rest.splitn(2, |&byte| byte == b'~');
                let rights = parts.next().and_then(KeyRights::parse).ok_or(SYNTAX)?;
                self.add_key(parts.next().unwrap_or_default(), rights)?;
            }
            ([b'&', pattern @ ..], _) => self.add_channel(pattern)?,
            (_, rule @ [b'+' | b'-', ..]) => self.commands.apply(rule, table)?,
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn add_key(&mut self, pattern: &[u8], rights: KeyRights) -> Applied {
        if self.has_every_key(KeyRights::all()) {
            return Err(
                "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and \
                 does not have any effect. Try 'resetkeys' to start with an empty list of patterns",
            );
        }
        match self.keys.iter_mut().find(|(known, _)| known == pattern) {
            Some((_, known)) => *known |= rights,
            None => self.keys.push((pattern.into(), rights)),
        }
        if self.has_every_key(KeyRights::all()) {
            self.keys = Self::everything().keys;
        }
        Ok(())
    }

    fn add_channel(&mut self, pattern: &[u8]) -> Applied {
        if self.has_every_channel() {
            return Err(
                "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and \
                 does not have any effect. Try 'resetchannels' to start with an empty list of \
                 channels",
            );
        }
        if !self.channels.iter().any(|known| known == pattern) {
            self.channels.push(pattern.into());
        }
        Ok(())
    }

    pub fn describe_commands(&self) -> Vec<u8> {
        let default = match self.commands.allowed_by_default {
            true => b"+@all",
            false => b"-@all",
        };
        let rules = self.commands.rules.iter().cloned();
        spaced([default.to_vec()].into_iter().chain(rules))
    }

    pub fn describe_keys(&self) -> Vec<u8> {
        spaced((self.keys.iter()).map(|(pattern, rights)| [rights.prefix(), pattern].concat()))
    }

    pub fn describe_channels(&self) -> Vec<u8> {
        spaced((self.channels.iter()).map(|pattern| [b"&", &pattern[..]].concat()))
    }

    /// Rules that make this selector out of a new one.
    pub fn describe(&self) -> Vec<u8> {
        let reset = (!self.has_every_channel()).then(|| b"resetchannels".to_vec());
        spaced([
            self.describe_keys(),
            reset.unwrap_or_default(),
            self.describe_channels(),
            self.describe_commands(),
        ])
    }
}

fn spaced(parts: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    let parts: Vec<_> = parts.into_iter().filter(|part| !part.is_empty()).collect();
    parts.join(&b' ')
}

impl Commands {
    fn allow(&self, row: &Row, words: Words) -> bool {
        let is_first = |(id, first, _): &&(usize, Vec<u8>, bool)| {
            *id == row.id && (words.get(1)).is_some_and(|word| word.eq_ignore_ascii_case(first))
        };
        match self.first_arguments.iter().find(is_first) {
            _ if row.is(Flags::NO_AUTH) => true,
            Some(&(.., allowed)) => allowed,
            None => self.allowed_by_default != self.exceptions.contains(&row.id),
        }
    }

    /// `rule` is in lower case, and starts with its sign.
    fn apply(&mut self, rule: &[u8], table: &CommandTable) -> Applied {
        let (allowed, name) = (rule[0] == b'+', &rule[1..]);
        let rows: Vec<&Row> = if let Some(category) = name.strip_prefix(b"@") {
            let known = CATEGORIES.iter().find(|known| known.as_bytes() == category);
            if known.is_none() && !is_foreign_category(category) {
                return Err(UNKNOWN);
            }
            let belongs = |row: &&Row| known.is_some_and(|known| categories(row).contains(known));
            table.rows.iter().copied().filter(belongs).collect()
        } else if let Some(row) = table.by_original_name(name) {
            row.subcommands.iter().copied().chain([row]).collect()
        } else {
            self.apply_without_row(name, allowed, table)?;
            Vec::new()
        };
        for row in rows {
            self.first_arguments.retain(|(id, ..)| *id != row.id);
            if allowed == self.allowed_by_default {
                self.exceptions.remove(&row.id);
            } else {
                self.exceptions.insert(row.id);
            }
        }
        self.rules
            .retain(|old| !matches!(old[1..].strip_prefix(name), Some([] | [b'|', ..])));
        self.rules.push(rule.into());
        Ok(())
    }

    /// For a command that Keyloom lacks, and for a command with its first argument. SENTINEL is one
    /// row, so its subcommands are first arguments too.
    fn apply_without_row(&mut self, name: &[u8], allowed: bool, table: &CommandTable) -> Applied {
        let is_foreign = is_foreign_command(name);
        let Some(bar) = name.iter().rposition(|&byte| byte == b'|') else {
            return is_foreign.then_some(()).ok_or(UNKNOWN);
        };
        let (parent, first) = (&name[..bar], &name[bar + 1..]);
        let row = table.by_original_name(parent);
        if !is_foreign {
            let has_subcommands = has_foreign_subcommands(parent)
                || row.is_some_and(|row| {
                    row.subcommands
                        .iter()
                        .all(|sub| !sub.is(Flags::FIRST_ARGUMENT))
                        && !row.subcommands.is_empty()
                });
            if !allowed || (row.is_none() && !is_foreign_command(parent)) {
                return Err(UNKNOWN);
            } else if parent.contains(&b'|') {
                return Err("Allowing first-arg of a subcommand is not supported");
            } else if first.is_empty() {
                return Err(SYNTAX);
            } else if has_subcommands {
                return Err(UNKNOWN);
            }
        }
        if let Some(row) = row.filter(|row| row.subcommands.is_empty()) {
            (self.first_arguments).retain(|(id, old, _)| *id != row.id || old != first);
            self.first_arguments.push((row.id, first.into(), allowed));
        }
        Ok(())
    }
}
