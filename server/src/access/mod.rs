//! Who a connection is, and what it may do.
//!
//! The users are part of the settings, so each core reads its own snapshot without a lock. A
//! session keeps its [`Standing`], and works it out again whenever the users' version has moved.
//!
//! - `users`, `user`, `selector`: the users, and the rules that describe them.
//! - `demands`: what a request needs of its keys and channels.
//! - `file`: the ACL file.
//! - `foreign`: the commands that a rule may name, though Keyloom lacks them.
//! - `log`: recent refusals.

mod demands;
pub mod file;
mod foreign;
mod log;
mod selector;
mod user;
mod users;

use std::sync::Arc;

pub use foreign::is_foreign_command;
use keyloom_protocol::Words;
pub use log::{Context, Reason, RefusalLog};
pub use selector::{CATEGORIES, Denial, Selector};
pub use user::User;
pub use users::{DEFAULT_USER, Users};

use crate::client::Client;
use crate::command_table::Row;
use crate::config::Settings;
use crate::error::{Error, Result};
use crate::session::Session;
use crate::shared::Shared;

#[derive(Clone)]
pub enum Standing {
    /// Nothing needs checking.
    Unrestricted,
    Restricted(Arc<User>),
    /// It must authenticate first.
    Anonymous,
    /// Its user has been deleted, and it is about to be closed.
    Revoked,
}

#[derive(Clone)]
pub struct Login {
    pub standing: Standing,
    authenticated: bool,
    users_version: u64,
}

impl Login {
    /// A connection made while no password is needed stays authenticated if one is set later.
    pub fn new(users: &Users) -> Self {
        let authenticated = users.needs_no_login();
        Self {
            standing: standing(users, DEFAULT_USER, authenticated),
            authenticated,
            users_version: users.version(),
        }
    }

    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        matches!(self.standing, Standing::Unrestricted)
    }

    pub fn is_anonymous(&self) -> bool {
        matches!(self.standing, Standing::Anonymous | Standing::Revoked)
    }
}

fn standing(users: &Users, name: &str, authenticated: bool) -> Standing {
    match users.get(name.as_bytes()) {
        None => Standing::Revoked,
        Some(_) if !authenticated && !users.needs_no_login() => Standing::Anonymous,
        Some(user) if user.is_unrestricted() => Standing::Unrestricted,
        Some(user) => Standing::Restricted(user.clone()),
    }
}

impl Session {
    /// Catches up with changes to the users.
    #[inline]
    pub fn review_login(&mut self, users: &Users) {
        let login = &mut self.login;
        if login.users_version < users.version() && !matches!(login.standing, Standing::Revoked) {
            login.standing = standing(users, &self.client.user(), login.authenticated);
            login.users_version = users.version();
        }
    }

    pub fn authenticate(
        &mut self,
        (name, password): (&[u8], &[u8]),
        shared: &Shared,
        settings: &Settings,
    ) -> Result {
        let users = &settings.access.users;
        let Some(user) = users.authenticate(name, password) else {
            let refusal = (Reason::Auth, Context::TopLevel, &b"AUTH"[..], name);
            shared.refusals.add(refusal, &self.client, shared, settings);
            return Err(Error::WrongPassword);
        };
        self.client.details.lock().user = Some(user.name.clone());
        self.login = Login {
            standing: standing(users, &user.name, true),
            authenticated: true,
            users_version: users.version(),
        };
        Ok(())
    }

    /// Whether the command may run, without leaving a trace in the log.
    pub fn may_run(&self, row: &Row, words: Words) -> bool {
        match &self.login.standing {
            Standing::Unrestricted => true,
            Standing::Restricted(user) => user.check(row, words).is_ok(),
            Standing::Anonymous | Standing::Revoked => false,
        }
    }

    /// Refuses, and logs, a command that the session's user may not run.
    pub fn authorize(
        &self,
        (row, words): (&Row, Words),
        context: Context,
        shared: &Shared,
        settings: &Settings,
    ) -> Result {
        let user = match &self.login.standing {
            Standing::Unrestricted => return Ok(()),
            Standing::Restricted(user) => user,
            _ if row.is(keyloom_shard::Flags::NO_AUTH) => return Ok(()),
            _ => return Err(Error::NotAuthenticated),
        };
        let Err(denial) = user.check(row, words) else {
            return Ok(());
        };
        let (reason, object) = match denial {
            Denial::Command => (Reason::Command, row.spec.name.as_bytes()),
            Denial::Key(word) => (Reason::Key, words.at(word)),
            Denial::Channel(word) => (Reason::Channel, words.at(word)),
            Denial::SortOption(option) => return Err(Error::SortDenied(option)),
        };
        let refusal = (reason, context, object, user.name.as_bytes());
        shared.refusals.add(refusal, &self.client, shared, settings);
        let brief = denial.explain_briefly(user, row, words);
        let at_exec = match reason {
            Reason::Key => "touch the specified keys",
            Reason::Channel => "access one of the channels used as arguments",
            _ => "execute the command or subcommand",
        };
        Err(match context {
            Context::TopLevel | Context::Queued => Error::NoPermission(brief),
            Context::Exec => Error::PermissionLost(at_exec),
            Context::Script => Error::NoPermissionInScript(brief),
        })
    }
}

/// Applies all of `change` or none, then closes the connections that it leaves without a user, or
/// with a subscription that they may not have. `author` finds out by itself, after its reply.
pub fn change_users(
    shared: &Shared,
    author: Option<&Session>,
    change: impl FnOnce(&mut Users) -> Result,
) -> Result {
    shared
        .settings
        .update(|settings| change(&mut settings.access.users))?;
    let users = &shared.settings.current().access.users;
    for client in shared.all_clients() {
        let may_stay = match users.get(client.user().as_bytes()) {
            Some(user) => {
                end_forbidden_wait(&client, user, shared);
                user.may_keep(&client.details.lock().subscriptions)
            }
            None => author.is_some_and(|author| author.client.id == client.id),
        };
        if !may_stay {
            client.kill(shared);
        }
    }
    Ok(())
}

fn end_forbidden_wait(client: &Client, user: &User, shared: &Shared) {
    let Some(waiter) = client.details.lock().waiter.clone() else {
        return;
    };
    let words = waiter.words();
    if let Ok(row) = shared.commands.resolve(words)
        && let Err(denial) = user.check(row, words)
    {
        let error = Error::NoPermission(denial.explain_briefly(user, row, words));
        client.unblock(&waiter, Some(error), shared);
    }
}

/// Creates the users that the settings describe. An error is one line for the operator.
pub fn start(shared: &Shared) -> std::result::Result<(), String> {
    shared.settings.update(|settings| {
        let access = &mut settings.access;
        if !access.password_file.is_empty() {
            if !access.password.is_empty() {
                return Err("give `requirepass` or `requirepass-file`, not both".into());
            }
            let password = file::read_password(&access.password_file)?;
            access.users.require_password(&password);
        }
        let (table, channels) = (&shared.commands, access.new_channels);
        let (source, loaded) = match (&*access.acl_file, &access.user_lines[..]) {
            ("", lines) => ("user", file::declared_users(lines, table, channels)?),
            (path, []) => (path, file::read_users(path, table, channels)?),
            _ => return Err("give `aclfile` or `user`, not both".into()),
        };
        let has_password = !access.password.is_empty() || !access.password_file.is_empty();
        if has_password && loaded.contains_key(DEFAULT_USER) {
            tracing::warn!("`{source}` defines the default user, so `requirepass` has no effect");
        } else if !has_password
            && !loaded.contains_key(DEFAULT_USER)
            && (source != "user" || !loaded.is_empty())
        {
            tracing::warn!("`{source}` does not define the default user, who needs no password");
        }
        access.users.replace(loaded);
        Ok(())
    })
}
