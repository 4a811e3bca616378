//! Who a connection is, and what it may do.
//!
//! A session keeps its [`Rights`], and works them out again whenever the users' version has moved,
//! so a command takes no lock to be checked.
//!
//! - `users`, `user`, `selector`: the users, and the rules that describe them.
//! - `file`: the ACL file.
//! - `config_lines`: the users as CONFIG REWRITE writes them.
//! - `log`: recent refusals.

mod config_lines;
pub mod file;
mod log;
mod selector;
mod user;
mod users;

use std::sync::Arc;

use keyloom_protocol::Words;
pub use log::Context;
use log::{Reason, RefusalLog};
pub use selector::{Denial, Selector};
use user::Digest;
pub use user::User;
pub use users::{DEFAULT_USER, Users};

use crate::base::{Clock, Error, Live, Result};
use crate::catalog::{CommandTable, Row};
use crate::config::{Settings, text_file};
use crate::state::{Client, Clients, Session};

pub struct Accounts {
    pub users: Live<Users>,
    pub refusals: RefusalLog,
    /// What `requirepass-file` held at the start.
    file_password: Option<Digest>,
}

#[derive(Clone)]
pub enum Rights {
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
    pub rights: Rights,
    authenticated: bool,
    users_version: u64,
}

impl Login {
    /// A connection made while no password is needed stays authenticated if one is set later.
    pub fn new(accounts: &Accounts) -> Self {
        let (users_version, users) = (accounts.users.version(), accounts.users.current());
        let authenticated = users.needs_no_login();
        Self {
            rights: rights(&users, DEFAULT_USER, authenticated),
            authenticated,
            users_version,
        }
    }

    /// No change to the users concerns it.
    pub fn of_the_server() -> Self {
        Self {
            rights: Rights::Unrestricted,
            authenticated: true,
            users_version: u64::MAX,
        }
    }

    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        matches!(self.rights, Rights::Unrestricted)
    }

    pub fn is_anonymous(&self) -> bool {
        matches!(self.rights, Rights::Anonymous | Rights::Revoked)
    }
}

fn rights(users: &Users, name: &str, authenticated: bool) -> Rights {
    match users.get(name.as_bytes()) {
        None => Rights::Revoked,
        Some(_) if !authenticated && !users.needs_no_login() => Rights::Anonymous,
        Some(user) if user.is_unrestricted() => Rights::Unrestricted,
        Some(user) => Rights::Restricted(user.clone()),
    }
}

impl Session {
    /// Catches up with changes to the users.
    #[inline]
    pub fn review_login(&mut self, accounts: &Accounts) {
        let (login, version) = (&mut self.login, accounts.users.version());
        if login.users_version < version && !matches!(login.rights, Rights::Revoked) {
            login.rights = rights(
                &accounts.users.current(),
                &self.client.user(),
                login.authenticated,
            );
            login.users_version = version;
        }
    }

    pub fn authenticate(
        &mut self,
        (name, password): (&[u8], &[u8]),
        accounts: &Accounts,
        settings: &Settings,
    ) -> Result {
        let (users_version, users) = (accounts.users.version(), &*accounts.users.current());
        let Some(user) = users.authenticate(name, password) else {
            let refusal = (Reason::Auth, Context::TopLevel, &b"AUTH"[..], name);
            accounts.refusals.add(refusal, &self.client, settings);
            return Err(Error::WrongPassword);
        };
        self.client.details.lock().user = Some(user.name.clone());
        self.login = Login {
            rights: rights(users, &user.name, true),
            authenticated: true,
            users_version,
        };
        Ok(())
    }

    /// Whether the command may run, without leaving a trace in the log.
    pub fn may_run(&self, row: &Row, words: Words) -> bool {
        match &self.login.rights {
            Rights::Unrestricted => true,
            Rights::Restricted(user) => user.check(row, words).is_ok(),
            Rights::Anonymous | Rights::Revoked => false,
        }
    }

    /// Refuses, and logs, a command that the session's user may not run.
    pub fn authorize(
        &self,
        (row, words): (&Row, Words),
        context: Context,
        accounts: &Accounts,
        settings: &Settings,
    ) -> Result {
        let user = match &self.login.rights {
            Rights::Unrestricted => return Ok(()),
            Rights::Restricted(user) => user,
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
        accounts.refusals.add(refusal, &self.client, settings);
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

impl Accounts {
    /// Creates the users that the settings describe. An error is one line for the operator.
    pub fn new(
        settings: &Settings,
        table: &CommandTable,
        clock: Clock,
    ) -> std::result::Result<Self, String> {
        let (access, mut users) = (&settings.access, Users::default());
        users.require_password(access.password.as_bytes());
        let mut file_password = None;
        if !access.password_file.is_empty() {
            if !access.password.is_empty() {
                return Err("give `requirepass` or `requirepass-file`, not both".into());
            }
            let password = text_file::read_password(&access.password_file)?;
            users.require_password(&password);
            file_password = Some(Digest::of(&password));
        }
        let channels = access.new_channels;
        let (source, mut loaded) = match (&*access.acl_file, &access.user_lines[..]) {
            ("", lines) => ("user", file::declared_users(lines, table, channels)?),
            (path, []) => (path, file::read_users(path, table, channels)?),
            _ => return Err("give `aclfile` or `user`, not both".into()),
        };
        let has_password = !access.password.is_empty() || !access.password_file.is_empty();
        if access.user_lines.iter().any(|line| line.takes_requirepass)
            && let Some(default) = loaded.get_mut(DEFAULT_USER)
        {
            let required = users.default_user().passwords.first();
            let required = required.ok_or(
                "the default user has the rule `requirepass`, so give `requirepass` or \
                 `requirepass-file`",
            )?;
            Arc::make_mut(default).add_password(required.clone());
        } else if has_password && loaded.contains_key(DEFAULT_USER) {
            tracing::warn!("`{source}` defines the default user, so `requirepass` has no effect");
        } else if !has_password
            && !loaded.contains_key(DEFAULT_USER)
            && (source != "user" || !loaded.is_empty())
        {
            tracing::warn!("`{source}` does not define the default user, who needs no password");
        }
        users.replace(loaded);
        Ok(Self {
            users: Live::new(users),
            refusals: RefusalLog::new(clock),
            file_password,
        })
    }

    /// Applies all of `change` or none, then closes the connections that it leaves without a user, or
    /// with a subscription that they may not have. `author` finds out by itself, after its reply.
    pub fn change_users(
        &self,
        author: &Client,
        clients: &Clients,
        table: &CommandTable,
        change: impl FnOnce(&mut Users) -> Result,
    ) -> Result {
        self.users.update(change)?;
        let users = self.users.current();
        for client in clients.all() {
            let may_stay = match users.get(client.user().as_bytes()) {
                Some(user) => {
                    end_forbidden_wait(&client, user, table);
                    user.may_keep(&client.details.lock().subscriptions)
                }
                None => author.id == client.id,
            };
            if !may_stay {
                client.kill();
            }
        }
        Ok(())
    }
}

fn end_forbidden_wait(client: &Client, user: &User, table: &CommandTable) {
    let Some(waiter) = client.details.lock().waiter.clone() else {
        return;
    };
    let (row, words) = (table.rows[waiter.command], waiter.words());
    if let Err(denial) = user.check(row, words) {
        let error = Error::NoPermission(denial.explain_briefly(user, row, words));
        client.unblock(&waiter, Some(error));
    }
}
