//! Settings as some of their sources have left them.

use std::collections::BTreeMap;

use super::text::Parsed;
use super::{Settings, foreign, hosts, known_names, paths, setting_named, usual_name};

#[derive(Clone)]
pub struct Layer {
    pub settings: Settings,
    /// The last value of each directive that was given, as it was written, under its usual name.
    pub given: BTreeMap<&'static str, String>,
    /// Within one source, each `save` adds to the ones before, and an empty one clears them.
    saves_in_source: String,
}

impl Layer {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            given: BTreeMap::new(),
            saves_in_source: String::new(),
        }
    }

    pub fn end_source(&mut self) {
        self.saves_in_source.clear();
    }

    /// Returns the directive's usual name.
    pub fn apply(&mut self, name: &str, value: &str) -> Parsed<&'static str> {
        let name = usual_name(name).ok_or_else(|| unknown(name))?;
        let settings = &mut self.settings;
        match (name, setting_named(name.as_bytes())) {
            (_, None) => foreign::set(settings, name.as_bytes(), value).unwrap_or(Ok(()))?,
            ("save", Some(setting)) => {
                if value.is_empty() {
                    self.saves_in_source.clear();
                }
                self.saves_in_source += &format!(" {value}");
                setting.set(settings, &self.saves_in_source)?;
            }
            ("dir", _) => settings.dir = paths::next_dir(&settings.dir, value.as_ref()),
            ("bind", Some(setting)) => setting.set(settings, &hosts::resolved(value)?)?,
            (_, Some(setting)) => setting.set(settings, value)?,
        }
        self.given.insert(name, value.into());
        Ok(name)
    }

    /// Gives the defaults that follow from `memory-limit` to the settings that were not given.
    pub fn suit_memory_limit(&mut self) {
        (self.settings).suit_memory_limit(|name| self.given.contains_key(name));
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
