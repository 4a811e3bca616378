//! The ACL file, a line `user NAME RULE...` for each user, and the `user` settings.
//! Errors reach the server's log, so they never quote what might be a password.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use super::selector::{SYNTAX, is_separator};
use super::users::ByName;
use super::{User, Users};
use crate::base::{Error, directory};
use crate::catalog::CommandTable;
use crate::config::{NewChannels, UserLine, text_file};

pub fn read_users(
    path: &str,
    table: &CommandTable,
    channels: NewChannels,
) -> Result<ByName, String> {
    let mut users = ByName::new();
    for (number, line) in (1..).zip(text_file::lines(&text_file::read(path)?)) {
        let words = line.split(is_separator).filter(|word| !word.is_empty());
        match Vec::from_iter(words)[..] {
            [] | [[b'#', ..], ..] => Ok(()),
            [b"user", name, ref rules @ ..] => declare(&mut users, name, rules, table, channels),
            _ => Err("a line must start with `user` and the user's name".into()),
        }
        .map_err(|reason| format!("{path}:{number}: {reason}"))?;
    }
    Ok(users)
}

pub fn declared_users(
    lines: &[UserLine],
    table: &CommandTable,
    channels: NewChannels,
) -> Result<ByName, String> {
    let mut users = ByName::new();
    for line in lines {
        let rules = Vec::from_iter(line.rules.iter().map(Vec::as_slice));
        declare(&mut users, line.name.as_bytes(), &rules, table, channels)
            .map_err(|reason| format!("{}: {reason}", line.origin))?;
    }
    Ok(users)
}

fn declare(
    users: &mut ByName,
    name: &[u8],
    rules: &[&[u8]],
    table: &CommandTable,
    channels: NewChannels,
) -> Result<(), String> {
    // Patterns may be any bytes, but a password in a legacy code page would never match.
    let is_garbled = |rule: &&[u8]| rule.starts_with(b">") && str::from_utf8(rule).is_err();
    if rules.iter().any(is_garbled) {
        return Err("a password is not UTF-8; save the file as UTF-8, or give a digest".into());
    }
    let mut rules_read = 0;
    let counted = rules.iter().copied().inspect(|_| rules_read += 1);
    let user = User::new(name, channels)
        .and_then(|mut user| user.amend(counted, table, channels).map(|()| user));
    let user = user.map_err(|error| match error {
        Error::BadRule(rule, reason) => {
            let rule = rule.to_string();
            match may_hold_password(&rule, reason, &rules[..rules_read - 1]) {
                true => {
                    format!("rule {rules_read} (not shown, as it may hold a password): {reason}")
                }
                false => format!("rule {rules_read}, '{}': {reason}", rule.escape_debug()),
            }
        }
        Error::UnmatchedSelector(start) if !may_hold_password(&start.to_string(), "", &[]) => {
            format!(
                "Unmatched parenthesis in the selector that starts '{}'",
                start.to_string().escape_debug()
            )
        }
        Error::UnmatchedSelector(_) => "Unmatched parenthesis in selector definition".into(),
        error => error.to_string().trim_start_matches("ERR ").into(),
    })?;
    if let Some(twin) = users.insert(user.name.clone(), Arc::new(user)) {
        return Err(format!(
            "Duplicate user '{}' found",
            twin.name.escape_debug()
        ));
    }
    if users.len() > Users::MAX {
        return Err("too many users".into());
    }
    Ok(())
}

/// A word that is no kind of rule, straight after a password, may be the rest of that password.
fn may_hold_password(rule: &str, reason: &str, earlier: &[&[u8]]) -> bool {
    let is_secret = |word: &str| {
        word.trim_start_matches(['(', '"', '\''])
            .starts_with(['>', '<', '#', '!'])
    };
    let is_stray = reason == SYNTAX && !rule.starts_with(['+', '-', '~', '%', '&', '(']);
    rule.split(' ').any(is_secret)
        || (is_stray && matches!(earlier.last(), Some([b'>' | b'<', ..])))
}

/// Replaces the file whole or not at all. Only its owner can read the new one.
pub fn save(path: &str, users: &Users) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let directory = path.parent().unwrap_or(Path::new("/"));
    let mut file = tempfile::NamedTempFile::new_in(directory)?;
    let lines = users
        .iter()
        .flat_map(|user| [user.describe(), b"\n".into()]);
    file.write_all(&lines.collect::<Vec<_>>().concat())?;
    file.as_file().sync_all()?;
    file.persist(&path)?;
    directory::sync(directory)
}
