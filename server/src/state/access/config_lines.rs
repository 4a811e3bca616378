//! The users as CONFIG REWRITE writes them.

use super::user::Digest;
use super::{Accounts, DEFAULT_USER, User, Users, file};
use crate::catalog::CommandTable;
use crate::config::{Origins, REQUIREPASS_RULE, Settings, UserWords, text_file};

#[derive(Default)]
pub struct ConfigLines {
    pub users: Vec<UserWords>,
    /// The users that have changed, but that another source declares. A second declaration would
    /// stop the start.
    pub overridden: Vec<String>,
}

impl Accounts {
    /// May block on the disk.
    pub fn config_lines(
        &self,
        users: &Users,
        settings: &Settings,
        origins: &Origins,
        table: &CommandTable,
    ) -> ConfigLines {
        let (access, mut lines) = (&settings.access, ConfigLines::default());
        if !access.acl_file.is_empty() {
            return lines;
        }
        let mut others = access.user_lines.clone();
        others.retain(|line| !origins.is_file_user(&line.name));
        let others = file::declared_users(&others, table, access.new_channels).unwrap_or_default();
        let takes_requirepass = access.user_lines.iter().any(|line| line.takes_requirepass);
        let is_complete = |name: &str| !(takes_requirepass && name == DEFAULT_USER);
        for (name, declared) in others.iter().filter(|(name, _)| is_complete(name)) {
            if users.get(name.as_bytes()).map(|user| user.describe()) != Some(declared.describe()) {
                lines.overridden.push(name.to_string());
            }
        }
        for user in users.iter().filter(|user| !others.contains_key(&user.name)) {
            lines.users.extend(match &*user.name {
                DEFAULT_USER => self.default_line(user, settings, origins),
                _ => Some(words(user)),
            });
        }
        lines
    }

    /// `None` if `requirepass` says it all. A needless line would take that setting's effect away.
    fn default_line(
        &self,
        user: &User,
        settings: &Settings,
        origins: &Origins,
    ) -> Option<UserWords> {
        let access = &settings.access;
        let (required, is_elsewhere) = match &self.file_password {
            // The file may have a new password by now, which the user may have been given too.
            Some(at_start) => {
                let now = text_file::read_password(&access.password_file).ok();
                let now = now.map(|password| Digest::of(&password));
                (now.into_iter().chain([at_start.clone()]).collect(), true)
            }
            None if access.password.is_empty() => (Vec::new(), false),
            None => (
                vec![Digest::of(access.password.as_bytes())],
                origins.has_password_elsewhere(&access.password),
            ),
        };
        let mut without = user.clone();
        without.passwords.retain(|known| !required.contains(known));
        let has_required = without.passwords.len() < user.passwords.len();
        let mut implied = User::first();
        implied.takes_any_password = required.is_empty();
        let is_implied =
            (has_required || required.is_empty()) && without.describe() == implied.describe();
        if is_implied && !origins.is_file_user(DEFAULT_USER) {
            return None;
        }
        if !(has_required && is_elsewhere) {
            return Some(words(user));
        }
        let mut line = words(&without);
        line.insert(2, REQUIREPASS_RULE.into());
        Some(line)
    }
}

fn words(user: &User) -> UserWords {
    let description = user.describe();
    let words = description.split(|&byte| byte == b' ');
    words.skip(1).map(Vec::from).collect()
}
