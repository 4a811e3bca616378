//! What `--help` prints.

use clap::{Arg, ArgAction, Command};

use super::{Settings, settings_table};
use crate::base::VERSION;

pub fn text(defaults: &Settings) -> String {
    let flags = settings_table().iter().map(|setting| {
        let help = format!("{} [default: {}]", setting.about, setting.get(defaults));
        let flag = Arg::new(setting.name).long(setting.name).help(help);
        flag.value_name("VALUE")
            .num_args(1..=1 + usize::from(setting.takes_words))
    });
    let file = Arg::new("FILE").help(
        "A redis.conf-style file, or - for standard input. KEYLOOM_* variables override it, and \
         flags override both",
    );
    let include = Arg::new("include")
        .long("include")
        .value_name("FILE")
        .help("Another such file, read at this place among the flags.");
    let health_check = Arg::new("health-check")
        .long("health-check")
        .action(ArgAction::SetTrue)
        .help("Starts no server, but exits with 0 if the one with these settings is alive.");
    Command::new("keyloom")
        .version(VERSION)
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .override_usage("keyloom [FILE] [--NAME VALUE]...")
        .args([file, include, health_check])
        .args(flags)
        .render_help()
        .to_string()
}
