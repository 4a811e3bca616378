//! Flags: `--name value` for every setting.

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, Command};

use super::{Change, Settings, settings_table};

/// Prints the help or the version and exits, if that is what was asked.
pub fn from_command_line() -> Result<Settings, String> {
    let mut settings = Settings::default();
    let flags = settings_table().iter().map(|setting| {
        let help = format!("{} [default: {}]", setting.about, setting.get(&settings));
        let flag = Arg::new(setting.name)
            .long(setting.name)
            .aliases(setting.alias)
            .help(help);
        flag.value_name("VALUE")
            .action(match setting.change {
                Change::Repeated => ArgAction::Append,
                _ => ArgAction::Set,
            })
            .num_args(0..)
            .default_missing_value("yes")
            .allow_negative_numbers(true)
    });
    let command = Command::new("keyloom")
        .version(crate::VERSION)
        .about(env!("CARGO_PKG_DESCRIPTION"));
    let matches = command
        .args_override_self(true)
        .args(flags)
        .try_get_matches()
        .map_err(|error| {
            if matches!(
                error.kind(),
                ErrorKind::DisplayHelp | ErrorKind::DisplayVersion
            ) {
                error.exit();
            }
            let text = error.to_string();
            format!(
                "{}; see --help",
                text.lines()
                    .next()
                    .unwrap_or_default()
                    .trim_start_matches("error: ")
            )
        })?;
    for setting in settings_table() {
        for words in matches
            .get_occurrences::<String>(setting.name)
            .into_iter()
            .flatten()
        {
            let text = super::text::joined(words);
            setting
                .set(&mut settings, &text)
                .map_err(|reason| format!("--{}: {reason}", setting.name))?;
        }
    }
    Ok(settings)
}
