//! The file, the environment and the flags, each overriding the one before.

use std::collections::BTreeSet;
use std::path::Path;

use super::text::Parsed;
use super::{Settings, command_line, file, foreign, setting_named, settings_table};

const PREFIX: &str = "KEYLOOM_";

struct Loader {
    settings: Settings,
    warnings: Vec<String>,
}

/// Within one source, each `save` adds to the ones before, and an empty one clears them.
#[derive(Default)]
struct Saves(String);

impl Saves {
    /// The value to apply, which for any other setting is `value`.
    fn so_far<'a>(&'a mut self, name: &str, value: &'a str) -> &'a str {
        if name != "save" {
            return value;
        }
        if value.is_empty() {
            self.0.clear();
        }
        self.0 += &format!(" {value}");
        &self.0
    }
}

/// The settings, and the warnings to log once there is a log.
pub fn load() -> Result<(Settings, Vec<String>), String> {
    let mut loader = Loader {
        settings: Settings::for_this_cgroup(),
        warnings: Vec::new(),
    };
    let command_line = command_line::parse(&loader.settings)?;
    if let Some(path) = &command_line.file {
        loader.read_file(path)?;
    }
    loader.read_environment()?;
    let mut saves = Saves::default();
    for (name, value) in &command_line.flags {
        loader
            .apply(name, saves.so_far(name, value))
            .map_err(|reason| format!("--{name}: {reason}"))?;
    }
    if !loader.settings.inert.is_empty() {
        let names = Vec::from_iter(loader.settings.inert.keys().copied()).join(", ");
        loader.warnings.push(format!(
            "These directives have no effect in Keyloom: {names}"
        ));
    }
    Ok((loader.settings, loader.warnings))
}

fn known_names() -> impl Iterator<Item = &'static str> {
    let settings = settings_table().iter().flat_map(|setting| setting.names());
    settings.chain(foreign::names())
}

impl Loader {
    fn apply(&mut self, name: &str, value: &str) -> Parsed<()> {
        if let Some(setting) = setting_named(name.as_bytes()) {
            return setting.set(&mut self.settings, value);
        }
        foreign::set(&mut self.settings, name.as_bytes(), value).unwrap_or_else(|| {
            let distance = |known: &&str| strsim::osa_distance(known, name);
            Err(
                match known_names()
                    .min_by_key(distance)
                    .filter(|known| distance(known) <= 2)
                {
                    Some(known) => format!("unknown setting; did you mean {known}?"),
                    None => "unknown setting".into(),
                },
            )
        })
    }

    fn read_file(&mut self, path: &Path) -> Result<(), String> {
        let mut saves = Saves::default();
        for file::Directive {
            origin,
            name,
            value,
        } in file::read(path)?
        {
            self.apply(&name, saves.so_far(&name, &value))
                .map_err(|reason| format!("{origin}: {}: {reason}", name.escape_debug()))?;
        }
        self.settings.config_file = std::path::absolute(path).unwrap_or_default();
        Ok(())
    }

    /// The environment is shared with other programs, so an unknown name is only a warning.
    fn read_environment(&mut self) -> Result<(), String> {
        for (variable, value) in BTreeSet::from_iter(std::env::vars_os()) {
            let variable = variable.to_string_lossy();
            let Some(suffix) = variable.strip_prefix(PREFIX) else {
                continue;
            };
            if is_service_link(&variable, &value.to_string_lossy()) {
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
}

/// Kubernetes describes each Service to a pod in variables named after the Service.
fn is_service_link(variable: &str, value: &str) -> bool {
    (variable.ends_with("_PORT") && value.contains("://"))
        || ["_SERVICE_HOST", "_SERVICE_PORT", "_PORT_"]
            .iter()
            .any(|part| variable.contains(part))
}
