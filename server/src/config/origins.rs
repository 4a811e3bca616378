//! Where the settings came from at the start, which decides what CONFIG REWRITE must write.

use std::collections::{BTreeMap, BTreeSet};

use super::layer::Layer;
use super::{Settings, is_secret};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Image,
    File,
    /// A file that the configuration file includes.
    Included,
    /// The environment, standard input, and files that flags or standard input include.
    Private,
    Flags,
}

/// Directives go by their usual names.
#[derive(Clone)]
pub struct Origins {
    /// What all the sources came to.
    pub(super) start: Layer,
    /// What the file's own lines are laid over: the image's defaults, and the files it includes.
    pub(super) beneath: Layer,
    pub(super) included: BTreeSet<&'static str>,
    /// Given by a source that overrides the file.
    pub(super) overriding: BTreeSet<&'static str>,
    /// The passwords that must stay out of the file.
    withheld: BTreeMap<&'static str, String>,
    /// The users that the file's own lines declare.
    file_users: BTreeSet<String>,
}

impl std::fmt::Debug for Origins {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Origins").finish_non_exhaustive()
    }
}

impl Origins {
    pub(super) fn new(defaults: Settings) -> Self {
        Self {
            start: Layer::new(defaults.clone()),
            beneath: Layer::new(defaults),
            included: BTreeSet::new(),
            overriding: BTreeSet::new(),
            withheld: BTreeMap::new(),
            file_users: BTreeSet::new(),
        }
    }

    pub(super) fn apply(&mut self, source: Source, name: &str, value: &str) -> Result<(), String> {
        let name = self.start.apply(name, value)?;
        match source {
            Source::File | Source::Image => {}
            Source::Included => _ = self.included.insert(name),
            Source::Private | Source::Flags => _ = self.overriding.insert(name),
        }
        if matches!(source, Source::Image | Source::Included) {
            self.beneath.apply(name, value)?;
        }
        if matches!(source, Source::Image | Source::Private) && is_secret(name.as_bytes()) {
            self.withheld.insert(name, value.into());
        }
        Ok(())
    }

    pub(super) fn declare_user(
        &mut self,
        source: Source,
        origin: &str,
        words: &[String],
    ) -> Result<(), String> {
        let access = &mut self.start.settings.access;
        access.declare_user(origin, words)?;
        if source == Source::File {
            let declared = access.user_lines.last();
            self.file_users
                .extend(declared.map(|line| line.name.clone()));
        }
        Ok(())
    }

    pub(super) fn end_source(&mut self) {
        self.start.end_source();
        self.beneath.end_source();
    }

    pub(super) fn withholds(&self, name: &str, value: &str) -> bool {
        self.withheld.get(name).is_some_and(|known| known == value)
    }

    /// Whether this is a `requirepass` that is kept outside the configuration file.
    pub fn has_password_elsewhere(&self, password: &str) -> bool {
        self.withholds("requirepass", password) || self.beneath.settings.access.password == password
    }

    /// Whether the user was declared by the file's own lines.
    pub fn is_file_user(&self, name: &str) -> bool {
        self.file_users.contains(name)
    }
}
