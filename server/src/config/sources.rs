//! The image's defaults, the file, the environment and the flags, each overriding the one before.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use super::command_line::{self, CommandLine, Request};
use super::file::{self, Directive};
use super::origins::{Origins, Source};
use super::text::Text;
use super::{Settings, help, known_names, paths, text_file};
use crate::base::VERSION;

pub const PREFIX: &str = "KEYLOOM_";
/// For an image to change a default, and yet leave the last word to a mounted file.
const DEFAULT_PREFIX: &str = "KEYLOOM_DEFAULT_";
const MAX_INCLUDE_DEPTH: usize = 8;
const REDIS_SAVE_POINTS: &str = "3600 1 300 100 60 10000";

struct Loader {
    origins: Origins,
    warnings: Vec<String>,
    file_names_snapshot: bool,
}

/// Prints the help or the version and exits, if that is what was asked.
pub fn read_arguments() -> Result<CommandLine, String> {
    let answer = match command_line::parse(&Vec::from_iter(std::env::args_os().skip(1)))? {
        Request::Serve(command_line) => return Ok(command_line),
        Request::Help => help::text(&Settings::for_this_cgroup()),
        Request::Version => format!("keyloom {}\n", VERSION),
    };
    // A reader that has seen enough may close the pipe.
    _ = std::io::stdout().write_all(answer.as_bytes());
    std::process::exit(0)
}

/// The settings, and the warnings to log once there is a log. Leaves the process in `dir`.
pub fn load(command_line: CommandLine) -> Result<(Settings, Vec<String>), String> {
    Loader::new(Settings::for_this_cgroup()).load(command_line)
}

impl Loader {
    fn new(defaults: Settings) -> Self {
        Self {
            origins: Origins::new(defaults),
            warnings: Vec::new(),
            file_names_snapshot: false,
        }
    }

    fn settings(&mut self) -> &mut Settings {
        &mut self.origins.start.settings
    }

    fn load(mut self, command_line: CommandLine) -> Result<(Settings, Vec<String>), String> {
        self.read_environment(DEFAULT_PREFIX, Source::Image)?;
        self.origins.end_source();
        if let Some(path) = &command_line.file {
            self.read_file(path, Source::File, 1)?;
            self.settings().config_file = std::path::absolute(path).unwrap_or_default();
        }
        if command_line.reads_stdin {
            let text = text_file::read_from(std::io::stdin())
                .map_err(|reason| format!("cannot read standard input: {reason}"))?;
            self.follow(file::parse("standard input", &text)?, Source::Private, 1)?;
        }
        self.origins.end_source();
        self.read_environment(PREFIX, Source::Private)?;
        self.origins.end_source();
        self.follow(command_line.flags, Source::Flags, 0)?;
        self.finish()
    }

    fn finish(mut self) -> Result<(Settings, Vec<String>), String> {
        let start = &mut self.origins.start;
        if !start.settings.inert.is_empty() {
            let names = Vec::from_iter(start.settings.inert.keys().copied()).join(", ");
            self.warnings.push(format!(
                "These directives have no effect in Keyloom: {names}"
            ));
        }
        // A file written for Redis counts on its default. Without it, a restart loads stale data.
        if self.file_names_snapshot && !start.given.contains_key("save") {
            start.settings.save = Text::parse(REDIS_SAVE_POINTS)?;
            self.warnings.push(format!(
                "The configuration names `dbfilename` but not `save`, so Redis's save points \
                 apply: {REDIS_SAVE_POINTS}. `save \"\"` turns saving off"
            ));
        }
        start.suit_memory_limit();
        let mut settings = start.settings.clone();
        paths::enter_dir(&mut settings, &mut self.warnings)?;
        settings.replication.read_password_file()?;
        if !settings.config_file.as_os_str().is_empty() {
            settings.origins = Some(Arc::new(self.origins));
        }
        Ok((settings, self.warnings))
    }

    fn read_file(&mut self, path: &Path, source: Source, depth: usize) -> Result<(), String> {
        let text = text_file::read(path)?;
        self.follow(
            file::parse(&path.display().to_string(), &text)?,
            source,
            depth,
        )
    }

    /// `depth` is how many files deep the directives are: 0 for flags.
    fn follow(
        &mut self,
        directives: Vec<Directive>,
        source: Source,
        depth: usize,
    ) -> Result<(), String> {
        for Directive {
            origin,
            name,
            words,
        } in directives
        {
            self.file_names_snapshot |= depth > 0 && name == "dbfilename";
            match &*name {
                "include" => self.include(&words.join(" "), source, depth),
                "user" => self.origins.declare_user(source, &origin, &words),
                _ => self.origins.apply(source, &name, &words.join(" ")),
            }
            .map_err(|reason| format!("{origin}: {reason}"))?;
        }
        Ok(())
    }

    fn include(&mut self, pattern: &str, includer: Source, depth: usize) -> Result<(), String> {
        if depth > MAX_INCLUDE_DEPTH {
            return Err("includes are nested too deeply".into());
        }
        let source = match includer {
            Source::File | Source::Included => Source::Included,
            _ => Source::Private,
        };
        let files = paths::included(&self.settings().dir, pattern)?;
        (files.iter()).try_for_each(|path| self.read_file(path, source, depth + 1))
    }

    /// The environment is shared with other programs, so an unknown name is only a warning.
    fn read_environment(&mut self, prefix: &str, source: Source) -> Result<(), String> {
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
            text.and_then(|text| self.origins.apply(source, &name, text))
                .map_err(|reason| format!("{variable}: {reason}"))?;
        }
        Ok(())
    }
}

/// Kubernetes describes each Service to a pod in variables named after the Service.
fn is_service_link(variable: &str, value: &str) -> bool {
    (variable.ends_with("_PORT") && value.contains("://"))
        || ["_SERVICE_HOST", "_SERVICE_PORT", "_PORT_"]
            .iter()
            .any(|part| variable.contains(part))
}
