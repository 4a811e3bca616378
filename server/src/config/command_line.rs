//! The command line, read as Redis reads it: a file, then `--name` and the words of its value.

use std::ffi::OsString;
use std::path::PathBuf;

use super::file::{self, Directive};
use super::{is_directive, setting_named};

pub enum Request {
    Help,
    Version,
    Serve(CommandLine),
}

#[derive(Default)]
pub struct CommandLine {
    pub file: Option<PathBuf>,
    /// Asked for with `-`, as the first or the last argument.
    pub reads_stdin: bool,
    pub flags: Vec<Directive>,
    /// The settings describe a server to check, and not one to start.
    pub checks_health: bool,
}

impl CommandLine {
    /// Whether it gives no settings.
    pub fn is_empty(&self) -> bool {
        self.file.is_none() && !self.reads_stdin && self.flags.is_empty()
    }
}

pub fn parse(arguments: &[OsString]) -> Result<Request, String> {
    let (mut line, mut rest) = (CommandLine::default(), arguments);
    while let [argument, following @ ..] = rest {
        let is_outermost = rest.len() == arguments.len() || following.is_empty();
        rest = following;
        match argument.as_encoded_bytes() {
            b"--help" | b"-h" => return Ok(Request::Help),
            b"--version" | b"-V" | b"-v" => return Ok(Request::Version),
            b"--health-check" => line.checks_health = true,
            b"-" if is_outermost => line.reads_stdin = true,
            b"--" => {}
            [b'-', b'-', ..] => line.flags.push(take_flag(argument, &mut rest)?),
            bytes if line.file.is_none() && !bytes.starts_with(b"-") => {
                line.file = Some(argument.into());
            }
            // It may be the rest of a password, so it is not shown.
            _ => {
                let position = arguments.len() - rest.len();
                return Err(format!(
                    "argument {position} belongs to no flag; see --help"
                ));
            }
        }
    }
    Ok(Request::Serve(line))
}

/// Reads `--name=value`, or `--name` with words in the same argument or at the front of `rest`.
fn take_flag(argument: &OsString, rest: &mut &[OsString]) -> Result<Directive, String> {
    let name = flag_name(argument).unwrap_or_default();
    let origin = format!("--{}", name.escape_debug());
    let words = utf8(argument)
        .and_then(|text| {
            let tail = &text[2 + name.len()..];
            match tail.strip_prefix('=') {
                Some(value) => Ok(vec![value.into()]),
                None => take_words(&name, tail, rest),
            }
        })
        .map_err(|reason| format!("{origin}: {reason}"))?;
    Ok(Directive {
        origin,
        name,
        words,
    })
}

fn take_words(name: &str, tail: &str, rest: &mut &[OsString]) -> Result<Vec<String>, String> {
    let mut words = file::words(tail.as_bytes())?;
    let may_be_bare = matches!(name, "save" | "sentinel") || !is_directive(name);
    while let [next, following @ ..] = *rest {
        let is_needed = words.is_empty() && !may_be_bare;
        let is_word = match next.as_encoded_bytes() {
            b"-h" | b"-V" | b"-v" => is_needed,
            b"-" => is_needed || !following.is_empty(),
            [b'-', b'-', ..] => is_needed && !is_known_flag(next),
            _ => true,
        };
        if !is_word {
            break;
        }
        words.push(utf8(next)?.into());
        *rest = following;
    }
    let takes_one = setting_named(name.as_bytes()).is_some_and(|setting| !setting.takes_words);
    match &words[..] {
        [] if may_be_bare => Ok(vec![String::new()]),
        [] => Err("it needs a value".into()),
        [first, _, ..] if first.starts_with("--") => Err("it needs a value".into()),
        [_, _, ..] if takes_one || name == "include" => {
            Err("it takes one value; put quotes around one that holds spaces".into())
        }
        [old] if name == "rename-command" && !old.contains(char::is_whitespace) => {
            Err("it needs a new name, or \"\" to switch the command off".into())
        }
        _ => Ok(words),
    }
}

/// A value may start with two dashes, as in Redis. But were a flag taken for one, an unset shell
/// variable would make `--requirepass $UNSET --save` a password that anyone can guess.
fn is_known_flag(argument: &OsString) -> bool {
    flag_name(argument).is_some_and(|name| {
        matches!(&*name, "" | "help" | "version" | "health-check") || is_directive(&name)
    })
}

/// In lower case.
fn flag_name(argument: &OsString) -> Option<String> {
    let text = argument.to_string_lossy();
    let ends_name = |letter: char| letter == '=' || letter.is_ascii_whitespace();
    let name = text.strip_prefix("--")?.split(ends_name).next()?;
    Some(name.to_ascii_lowercase())
}

fn utf8(argument: &OsString) -> Result<&str, String> {
    argument.to_str().ok_or("it is not UTF-8 text".into())
}
