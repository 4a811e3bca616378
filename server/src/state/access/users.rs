//! All the users, by name.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::User;
use super::user::Digest;

pub const DEFAULT_USER: &str = "default";

pub type ByName = BTreeMap<Arc<str>, Arc<User>>;

/// The default user is always among them.
#[derive(Clone)]
pub struct Users {
    by_name: ByName,
}

impl Default for Users {
    fn default() -> Self {
        let default = Arc::new(User::first());
        Self {
            by_name: [(default.name.clone(), default)].into(),
        }
    }
}

impl Users {
    pub const MAX: usize = 10_000;

    pub fn get(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.by_name.get(str::from_utf8(name).ok()?)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.by_name.values()
    }

    pub fn default_user(&self) -> &Arc<User> {
        &self.by_name[DEFAULT_USER]
    }

    pub fn needs_no_login(&self) -> bool {
        let default = self.default_user();
        default.enabled && default.takes_any_password
    }

    pub fn authenticate(&self, name: &[u8], password: &[u8]) -> Option<&Arc<User>> {
        // Hashed first, so that an unknown name takes about as long as a wrong password.
        let digest = Digest::of(password);
        self.get(name).filter(|user| user.accepts(&digest))
    }

    /// Makes `password` the default user's only one; if it is empty, any will do.
    pub fn require_password(&mut self, password: &[u8]) {
        let mut default = User::clone(self.default_user());
        default.takes_any_password = password.is_empty();
        default.passwords = Vec::from_iter((!password.is_empty()).then(|| Digest::of(password)));
        self.insert(default);
    }

    pub fn insert(&mut self, user: User) {
        self.by_name.insert(user.name.clone(), Arc::new(user));
    }

    /// Returns whether there was such a user.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        str::from_utf8(name).is_ok_and(|name| self.by_name.remove(name).is_some())
    }

    /// If `users` lacks the default user, that stays as it is: a reload never drops a password.
    pub fn replace(&mut self, mut users: ByName) {
        let default = self.default_user();
        users.entry(default.name.clone()).or_insert(default.clone());
        self.by_name = users;
    }
}
