//! The ACL file, a line `user NAME RULE...` for each user, and the password file. Errors reach the
//! server's log, so they give a line's number and never quote what might be a password.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Arc;

use super::selector::is_separator;
use super::users::ByName;
use super::{User, Users};
use crate::command_table::CommandTable;
use crate::config::NewChannels;
use crate::error::Error;

const MAX_FILE_BYTES: u64 = 64 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub fn read(path: &str) -> Result<Vec<u8>, String> {
    let mut text = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut text))
        .map_err(|error| format!("cannot read {path}: {error}"))?;
    if text.len() as u64 > MAX_FILE_BYTES {
        return Err(format!("{path} is larger than {MAX_FILE_BYTES} bytes"));
    }
    if text.contains(&0) {
        return Err(format!("{path} is UTF-16, or not text; save it as UTF-8"));
    }
    Ok(text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&text).into())
}

/// An empty file is an error, since it would leave the server open.
pub fn read_password(path: &str) -> Result<Vec<u8>, String> {
    let text = read(path)?;
    match lines(&text)
        .filter(|line| !line.is_empty())
        .collect::<Vec<_>>()[..]
    {
        [password] => Ok(password.into()),
        _ => Err(format!("{path} must hold one line, the password")),
    }
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n').flat_map(|line| {
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        line.split(|&byte| byte == b'\r')
    })
}

pub fn parse(
    source: &str,
    text: &[u8],
    table: &CommandTable,
    channels: NewChannels,
) -> Result<ByName, String> {
    let mut users = ByName::new();
    for (number, line) in (1..).zip(lines(text)) {
        let at = |reason: &str| format!("{source}:{number}: {reason}");
        let mut words = line.split(is_separator).filter(|word| !word.is_empty());
        let name = match (words.next(), words.next()) {
            (None | Some([b'#', ..]), _) => continue,
            (Some(b"user"), Some(name)) => name,
            _ => return Err(at("a line must start with `user` and the user's name")),
        };
        // Patterns may be any bytes, but a password in a legacy code page would never match.
        let is_garbled = |rule: &[u8]| rule.starts_with(b">") && str::from_utf8(rule).is_err();
        if words.clone().any(is_garbled) {
            return Err(at(
                "a password is not UTF-8; save the file as UTF-8, or give a digest",
            ));
        }
        let mut rules_read = 0;
        let rules = words.inspect(|_| rules_read += 1);
        let user = User::new(name, channels)
            .and_then(|mut user| user.amend(rules, table, channels).map(|()| user));
        let user = user.map_err(|error| match error {
            Error::BadRule(_, reason) => at(&format!("rule {rules_read}: {reason}")),
            Error::UnmatchedSelector(_) => at("Unmatched parenthesis in selector definition"),
            error => at(error.to_string().trim_start_matches("ERR ")),
        })?;
        if let Some(twin) = users.insert(user.name.clone(), Arc::new(user)) {
            return Err(at(&format!(
                "Duplicate user '{}' found",
                twin.name.escape_debug()
            )));
        }
        if users.len() > Users::MAX {
            return Err(at("too many users"));
        }
    }
    Ok(users)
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
    crate::directory::sync(directory)
}
