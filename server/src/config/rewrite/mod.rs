//! CONFIG REWRITE: edits the configuration file so that it gives the settings now in force.
//!
//! - `document`: the file's lines, and how values are written.
//! - `disk`: replacing the file whole or not at all.

mod disk;
mod document;

use document::{Document, Entry};

use super::layer::Layer;
use super::origins::Origins;
use super::{Change, Settings, foreign, setting_named, settings_table};

/// A user's name, and then its rules.
pub type UserWords = Vec<Vec<u8>>;

/// Blocks on the disk. Returns the changed settings that another source will override at the next
/// start. After an error, which is one line, the file is whole.
pub fn rewrite(
    live: &Settings,
    origins: &Origins,
    users: &[UserWords],
) -> Result<Vec<&'static str>, String> {
    let file = disk::File::find(&live.config_file)?;
    let (text, overridden) = rewritten(&file.read()?, live, origins, users);
    file.replace(&text)?;
    Ok(overridden)
}

pub(super) fn rewritten(
    text: &[u8],
    live: &Settings,
    origins: &Origins,
    users: &[UserWords],
) -> (Vec<u8>, Vec<&'static str>) {
    let mut fallback = origins.beneath.clone();
    fallback.settings.memory_limit = live.memory_limit;
    fallback.suit_memory_limit();
    let mut editor = Editor {
        document: Document::parse(text),
        live,
        origins,
        fallback,
        overridden: Vec::new(),
    };
    for setting in settings_table() {
        match (setting.name, setting.change) {
            ("dir", _) => editor.write_dir(),
            // A node keeps its primary in its own file.
            ("replicaof", _) if live.cluster.map.is_some() => {}
            (name @ "replicaof", _) | (name, Change::Live) => editor.write_live(name),
            (name, Change::AtStart) => editor.write_fixed(name),
            (_, Change::Repeated) => {}
        }
    }
    live.inert.keys().for_each(|name| editor.write_live(name));
    editor.write_users(users);
    (editor.document.into_text(), editor.overridden)
}

struct Editor<'a> {
    document: Document,
    live: &'a Settings,
    origins: &'a Origins,
    /// What the next start gives to a setting that the file has no line for.
    fallback: Layer,
    overridden: Vec<&'static str>,
}

impl Editor<'_> {
    /// A setting that cannot change is written as it was given, not as the machine made it.
    fn write_fixed(&mut self, name: &'static str) {
        if self.origins.overriding.contains(name) {
            let mut places = self.document.places_of(name);
            self.drop_shadowed(name, &mut places);
            let value = &self.origins.start.given[name];
            self.document.replace(&places, entries(name, value));
        } else {
            self.document.keep_last(&self.document.places_of(name));
        }
    }

    /// As in Redis, it is always written, and absolute.
    fn write_dir(&mut self) {
        let Some(dir) = self.live.dir.to_str() else {
            return;
        };
        // The lines before such an include say where it is to be found.
        let is_included = self.origins.included.contains("dir");
        let barrier = (self.document).last_include(|path| is_included || !path.starts_with('/'));
        let mut places = self.document.places_of("dir");
        places.retain(|&place| Some(place) > barrier);
        self.document.replace(&places, entries("dir", dir));
    }

    fn write_live(&mut self, name: &'static str) {
        let value = self.wanted(name);
        let has_changed = value != shown(&self.origins.start.settings, name);
        let has_password_file = match name {
            "requirepass" => !self.live.access.password_file.is_empty(),
            "masterauth" => !self.live.replication.primary_password_file.is_empty(),
            _ => false,
        };
        // The default user's line carries a password that has replaced that of `requirepass-file`.
        let is_carried = name == "requirepass" && self.live.access.acl_file.is_empty();
        let is_overriding = self.origins.overriding.contains(name);
        if has_changed && (is_overriding || (has_password_file && !is_carried)) {
            self.overridden.push(name);
        }
        let is_withheld = (is_overriding || !has_changed) && self.origins.withholds(name, &value);
        if has_password_file || is_withheld {
            return;
        }

        let mut places = self.document.places_of(name);
        self.drop_shadowed(name, &mut places);
        let is_implied = self.is_implied(name, &value);
        if is_implied && (places.is_empty() || (name == "replicaof" && value.is_empty())) {
            return self.document.replace(&places, Vec::new());
        }
        let adds_to_included = name == "save" && self.origins.included.contains(name);
        if !adds_to_included && self.lines_give(&places, name, &value) {
            if group_len(name).is_none() {
                self.document.keep_last(&places);
            }
            return;
        }
        let mut entries = entries(name, &value);
        if adds_to_included && !value.is_empty() {
            entries.insert(0, Entry::new(name, [""]));
        }
        self.document.replace(&places, entries);
    }

    fn wanted(&self, name: &str) -> String {
        let (now, at_start) = (
            &self.live.connections,
            &self.origins.start.settings.connections,
        );
        match name {
            // The limit on open files may have lowered it.
            "maxclients" if now.max_clients == now.descriptor_room => {
                now.max_clients.max(at_start.max_clients).to_string()
            }
            _ => shown(self.live, name),
        }
    }

    /// Whether the next start gives this value without a line.
    fn is_implied(&self, name: &str, value: &str) -> bool {
        let fallback = &self.fallback;
        match name {
            // Files that name the snapshot, and not `save`, get Redis's save points.
            "save" if !fallback.given.contains_key(name) && self.names_snapshot() => false,
            _ => value == shown(&fallback.settings, name),
        }
    }

    fn names_snapshot(&self) -> bool {
        self.origins.start.given.contains_key("dbfilename")
            || !self.document.places_of("dbfilename").is_empty()
    }

    /// Whether these lines already say it, perhaps in other words, such as `1gb`.
    fn lines_give(&self, places: &[usize], name: &str, value: &str) -> bool {
        let mut layer = self.fallback.clone();
        let applies = |&place: &usize| {
            let words = self.document.words(place);
            layer.apply(name, &words.join(" ")).is_ok()
        };
        !places.is_empty() && places.iter().all(applies) && shown(&layer.settings, name) == value
    }

    /// A line counts for certain only after any file that gives its setting too.
    fn drop_shadowed(&mut self, name: &str, places: &mut Vec<usize>) {
        if self.origins.included.contains(name) {
            let barrier = self.document.last_include(|_| true);
            let shadowed = Vec::from_iter(places.extract_if(.., |place| Some(*place) < barrier));
            self.document.replace(&shadowed, Vec::new());
        }
    }

    /// Each user keeps its place, and so the comments around it.
    fn write_users(&mut self, users: &[UserWords]) {
        let mut places = self.document.places_by_user();
        for user in users {
            let own = places.remove(&user[0]).unwrap_or_default();
            self.document.replace(&own, vec![Entry::user(user)]);
        }
        for deleted in places.values() {
            self.document.replace(deleted, Vec::new());
        }
    }
}

fn shown(settings: &Settings, name: &str) -> String {
    match setting_named(name.as_bytes()) {
        Some(setting) => setting.get(settings),
        None => foreign::value(settings, name).into(),
    }
}

/// How many words go on a line, for the settings whose lines add up.
fn group_len(name: &str) -> Option<usize> {
    match name {
        "save" => Some(2),
        "client-output-buffer-limit" => Some(4),
        _ => None,
    }
}

/// The lines that give a setting a value, in the form that Redis reads too.
fn entries(name: &str, value: &str) -> Vec<Entry> {
    let takes_words = match setting_named(name.as_bytes()) {
        Some(setting) => setting.takes_words,
        None => foreign::takes_words(name),
    };
    let words = match value {
        "" if name == "replicaof" => vec!["no", "one"],
        _ if takes_words => value.split(' ').collect(),
        _ => vec![value],
    };
    let groups = words.chunks(group_len(name).unwrap_or(usize::MAX));
    groups.map(|words| Entry::new(name, words)).collect()
}
