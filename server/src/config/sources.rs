//! The image's defaults, the file, the environment and the flags, each overriding the one before.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::Path;

use super::command_line::{self, CommandLine, Request};
use super::file::{self, Directive};
use super::text::{Parsed, Text};
use super::{Settings, foreign, help, hosts, known_names, paths, setting_named, text_file};
use crate::base::VERSION;

const PREFIX: &str = "KEYLOOM_";
/// For an image to change a default, and yet leave the last word to a mounted file.
const DEFAULT_PREFIX: &str = "KEYLOOM_DEFAULT_";
const MAX_INCLUDE_DEPTH: usize = 8;
const REDIS_SAVE_POINTS: &str = "3600 1 300 100 60 10000";

struct Loader {
    settings: Settings,
    warnings: Vec<String>,
    /// Within one source, each `save` adds to the ones before, and an empty one clears them.
    saves_in_source: String,
    given: BTreeSet<String>,
    file_names_snapshot: bool,
}

/// The settings, and the warnings to log once there is a log. Leaves the process in `dir`. Prints
/// the help or the version and exits, if that is what was asked.
pub fn load() -> Result<(Settings, Vec<String>), String> {
    let defaults = Settings::for_this_cgroup();
    let answer = match command_line::parse(&Vec::from_iter(std::env::args_os().skip(1)))? {
        Request::Serve(command_line) => return Loader::new(defaults).load(command_line),
        Request::Help => help::text(&defaults),
        Request::Version => format!("keyloom {}\n", VERSION),
    };
    // A reader that has seen enough may close the pipe.
    _ = std::io::stdout().write_all(answer.as_bytes());
    std::process::exit(0)
}

impl Loader {
    fn new(settings: Settings) -> Self {
        Self {
            settings,
            warnings: Vec::new(),
            saves_in_source: String::new(),
            given: BTreeSet::new(),
            file_names_snapshot: false,
        }
    }

    fn load(mut self, command_line: CommandLine) -> Result<(Settings, Vec<String>), String> {
        self.read_environment(DEFAULT_PREFIX)?;
        self.saves_in_source.clear();
        if let Some(path) = &command_line.file {
            self.read_file(path, 1)?;
            self.settings.config_file = std::path::absolute(path).unwrap_or_default();
        }
        if command_line.reads_stdin {
            let text = text_file::read_from(std::io::stdin())
                .map_err(|reason| format!("cannot read standard input: {reason}"))?;
            self.follow(file::parse("standard input", &text)?, 1)?;
        }
        self.saves_in_source.clear();
        self.read_environment(PREFIX)?;
        self.saves_in_source.clear();
        self.follow(command_line.flags, 0)?;
        self.finish()
    }

    fn finish(mut self) -> Result<(Settings, Vec<String>), String> {
        if !self.settings.inert.is_empty() {
            let names = Vec::from_iter(self.settings.inert.keys().copied()).join(", ");
            self.warnings.push(format!(
                "These directives have no effect in Keyloom: {names}"
            ));
        }
        // A file written for Redis counts on its default. Without it, a restart loads stale data.
        if self.file_names_snapshot && !self.given.contains("save") {
            self.settings.save = Text::parse(REDIS_SAVE_POINTS)?;
            self.warnings.push(format!(
                "The configuration names `dbfilename` but not `save`, so Redis's save points \
                 apply: {REDIS_SAVE_POINTS}. `save \"\"` turns saving off"
            ));
        }
        self.settings
            .suit_memory_limit(|name| self.given.contains(name));
        paths::enter_dir(&mut self.settings, &mut self.warnings)?;
        self.settings.replication.read_password_file()?;
        Ok((self.settings, self.warnings))
    }

    fn read_file(&mut self, path: &Path, depth: usize) -> Result<(), String> {
        let text = text_file::read(path)?;
        self.follow(file::parse(&path.display().to_string(), &text)?, depth)
    }

    /// `depth` is how many files deep the directives are: 0 for flags.
    fn follow(&mut self, directives: Vec<Directive>, depth: usize) -> Result<(), String> {
        for Directive {
            origin,
            name,
            words,
        } in directives
        {
            self.file_names_snapshot |= depth > 0 && name == "dbfilename";
            match &*name {
                "include" => self.include(&words.join(" "), depth),
                "user" => self.settings.access.declare_user(&origin, &words),
                _ => self.apply(&name, &words.join(" ")),
            }
            .map_err(|reason| format!("{origin}: {reason}"))?;
        }
        Ok(())
    }

    fn include(&mut self, pattern: &str, depth: usize) -> Result<(), String> {
        if depth > MAX_INCLUDE_DEPTH {
            return Err("includes are nested too deeply".into());
        }
        let files = paths::included(&self.settings.dir, pattern)?;
        (files.iter()).try_for_each(|path| self.read_file(path, depth + 1))
    }

    /// The environment is shared with other programs, so an unknown name is only a warning.
    fn read_environment(&mut self, prefix: &str) -> Result<(), String> {
        for (variable, value) in BTreeSet::from_iter(std::env::vars_os()) {
            let variable = variable.to_string_lossy();
            let Some(suffix) = variable.strip_prefix(prefix) else {
                continue;
            };
            if (prefix == PREFIX && variable.starts_with(DEFAULT_PREFIX))
                || is_service_link(&variable, &value.to_string_lossy())
            {
                continue;
            }
            let name = suffix.to_lowercase().replace('_', "-");
            if known_names().all(|known| known != name) {
                self.warnings
                    .push(format!("{variable} names no setting, and is ignored"));
                continue;
            }
            let text = value.to_str().ok_or("it is not UTF-8 text".into());
            text.and_then(|text| self.apply(&name, text))
                .map_err(|reason| format!("{variable}: {reason}"))?;
        }
        Ok(())
    }

    fn apply(&mut self, name: &str, value: &str) -> Parsed<()> {
        self.given.insert(name.into());
        let settings = &mut self.settings;
        let Some(setting) = setting_named(name.as_bytes()) else {
            return foreign::set(settings, name.as_bytes(), value)
                .unwrap_or_else(|| Err(unknown(name)));
        };
        match setting.name {
            "save" => {
                if value.is_empty() {
                    self.saves_in_source.clear();
                }
                self.saves_in_source += &format!(" {value}");
                setting.set(settings, &self.saves_in_source)
            }
            "dir" => {
                settings.dir = paths::next_dir(&settings.dir, value.as_ref());
                Ok(())
            }
            "bind" => setting.set(settings, &hosts::resolved(value)?),
            _ => setting.set(settings, value),
        }
    }
}

fn unknown(name: &str) -> String {
    let distance = |known: &&str| strsim::osa_distance(known, name);
    let nearest = known_names().min_by_key(distance);
    match nearest.filter(|known| distance(known) <= 2) {
        Some(known) => format!("unknown setting; did you mean {known}?"),
        None => "unknown setting".into(),
    }
}

/// Kubernetes describes each Service to a pod in variables named after the Service.
fn is_service_link(variable: &str, value: &str) -> bool {
    (variable.ends_with("_PORT") && value.contains("://"))
        || ["_SERVICE_HOST", "_SERVICE_PORT", "_PORT_"]
            .iter()
            .any(|part| variable.contains(part))
}
