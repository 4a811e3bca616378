//! The command line: a configuration file, and `--name value` for every setting.

use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, Command, value_parser};

use super::{Change, Settings, foreign, settings_table, text};

pub struct CommandLine {
    pub file: Option<PathBuf>,
    pub flags: Vec<(&'static str, String)>,
}

fn flag(name: &'static str) -> Arg {
    let flag = Arg::new(name).long(name).value_name("VALUE");
    flag.num_args(0..)
        .default_missing_value("yes")
        .allow_negative_numbers(true)
}

/// Prints the help or the version and exits, if that is what was asked.
pub fn parse(defaults: &Settings) -> Result<CommandLine, String> {
    let own = settings_table().iter().map(|setting| {
        let help = format!("{} [default: {}]", setting.about, setting.get(defaults));
        let action = match setting.change {
            Change::Repeated => ArgAction::Append,
            _ if matches!(setting.name, "save" | "client-output-buffer-limit") => ArgAction::Append,
            _ => ArgAction::Set,
        };
        flag(setting.name)
            .action(action)
            .aliases(setting.alias)
            .help(help)
    });
    let file = Arg::new("FILE")
        .value_parser(value_parser!(PathBuf))
        .help("A redis.conf-style file. KEYLOOM_* variables override it, and flags override both");
    let matches = Command::new("keyloom")
        .version(crate::VERSION)
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .override_usage("keyloom [FILE] [--NAME VALUE]...")
        .args_override_self(true)
        .arg(file)
        .args(own)
        .args(foreign::names().map(|name| flag(name).hide(true)))
        .try_get_matches()
        .map_err(one_line)?;
    let names = settings_table()
        .iter()
        .map(|setting| setting.name)
        .chain(foreign::names());
    let given = |name| {
        let mentions = matches
            .get_occurrences::<String>(name)
            .into_iter()
            .flatten();
        mentions.map(move |words| (name, text::joined(words)))
    };
    Ok(CommandLine {
        file: matches.get_one("FILE").cloned(),
        flags: names.flat_map(given).collect(),
    })
}

fn one_line(error: clap::Error) -> String {
    if matches!(
        error.kind(),
        ErrorKind::DisplayHelp | ErrorKind::DisplayVersion
    ) {
        error.exit();
    }
    let text = error.to_string();
    let reason = text.lines().next().unwrap_or_default();
    format!("{}; see --help", reason.trim_start_matches("error: "))
}
