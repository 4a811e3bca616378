//! The file, the environment and the flags, each overriding the one before.

use std::collections::BTreeSet;
use std::path::Path;

use super::text::Parsed;
use super::{Settings, command_line, file, foreign, setting_named, settings_table};

const PREFIX: &str = "KEYLOOM_";

#[derive(Default)]
struct Loader {
    settings: Settings,
    warnings: Vec<String>,
}

/// The settings, and the warnings to log once there is a log.
pub fn load() -> Result<(Settings, Vec<String>), String> {
    let command_line = command_line::parse()?;
    let mut loader = Loader::default();
    if let Some(path) = &command_line.file {
        loader.read_file(path)?;
    }
    loader.read_environment()?;
    for (name, value) in &command_line.flags {
        loader
            .apply(name, value)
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
        let mut save_points = String::new();
        for file::Directive {
            origin,
            name,
            mut value,
        } in file::read(path)?
        {
            // Each `save` line adds to the ones before, and an empty one clears them.
            if name == "save" {
                if !value.is_empty() {
                    value = format!("{save_points} {value}");
                }
                save_points.clone_from(&value);
            }
            self.apply(&name, &value)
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
