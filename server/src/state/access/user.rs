//! One user: its passwords and its selectors.

use std::sync::Arc;

use keyloom_protocol::Words;
use ring::digest::{SHA256, digest};
use subtle::{Choice, ConstantTimeEq};

use super::selector::{SYNTAX, is_separator};
use super::{DEFAULT_USER, Denial, Selector};
use crate::base::{Error, Result};
use crate::catalog::{CommandTable, Demands, Row, Topic};
use crate::config::NewChannels;
use crate::state::Subscriptions;

/// The longest that a user's description may be.
const MAX_DESCRIPTION_BYTES: usize = 256 << 10;

/// A password's SHA-256, in lower-case hexadecimal.
#[derive(Clone, PartialEq, Eq)]
pub struct Digest(pub String);

impl Digest {
    pub fn of(password: &[u8]) -> Self {
        Self(hex::encode(digest(&SHA256, password)))
    }

    fn parse(text: &[u8]) -> std::result::Result<Self, &'static str> {
        let is_digit = |byte: &u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
        if text.len() != 64 || !text.iter().all(is_digit) {
            return Err(
                "The password hash must be exactly 64 characters and contain only lowercase \
                 hexadecimal characters",
            );
        }
        Ok(Self(String::from_utf8_lossy(text).into()))
    }
}

#[derive(Clone)]
pub struct User {
    pub name: Arc<str>,
    pub enabled: bool,
    pub takes_any_password: bool,
    pub passwords: Vec<Digest>,
    pub root: Selector,
    /// A request runs if the root, or any one of these, allows all of it.
    pub selectors: Vec<Selector>,
}

impl User {
    /// A user that can do nothing yet.
    pub fn new(name: &[u8], channels: NewChannels) -> Result<Self> {
        let valid = str::from_utf8(name).ok();
        let valid = valid.filter(|_| !name.is_empty() && !name.iter().any(is_separator));
        Ok(Self::blank(
            valid.ok_or(Error::BadUserName)?.into(),
            channels,
        ))
    }

    fn blank(name: Arc<str>, channels: NewChannels) -> Self {
        Self {
            name,
            enabled: false,
            takes_any_password: false,
            passwords: Vec::new(),
            root: Selector::new(channels),
            selectors: Vec::new(),
        }
    }

    /// The default user of a server that has no access settings.
    pub fn first() -> Self {
        Self {
            enabled: true,
            takes_any_password: true,
            root: Selector::everything(),
            ..Self::blank(DEFAULT_USER.into(), NewChannels::All)
        }
    }

    pub fn is_unrestricted(&self) -> bool {
        self.root.allows_everything()
    }

    /// The time taken does not depend on how much of any password matches.
    pub fn accepts(&self, offered: &Digest) -> bool {
        let matches = |known: &Digest| known.0.as_bytes().ct_eq(offered.0.as_bytes());
        let matched = self.passwords.iter().map(matches);
        let matched = matched.fold(Choice::from(0), |any, this| any | this);
        self.enabled & (self.takes_any_password | bool::from(matched))
    }

    /// Of the selectors' objections, returns the one from the selector that got furthest.
    pub fn check(&self, row: &Row, words: Words) -> std::result::Result<(), Denial> {
        let demands = Demands::of(row, words);
        let mut furthest = Denial::Command;
        for selector in self.all_selectors() {
            match selector.check(row, words, &demands) {
                Ok(()) => return Ok(()),
                Err(denial) => furthest = furthest.max(denial),
            }
        }
        Err(furthest)
    }

    pub fn may_keep(&self, subscriptions: &Subscriptions) -> bool {
        Topic::ALL.into_iter().all(|topic| {
            subscriptions.of(topic).iter().all(|name| {
                self.all_selectors()
                    .any(|selector| selector.allows_channel(topic, name))
            })
        })
    }

    fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        [&self.root].into_iter().chain(&self.selectors)
    }

    /// Applies rules in order. A selector's parentheses may span several of them.
    pub fn amend<'a>(
        &mut self,
        mut rules: impl Iterator<Item = &'a [u8]>,
        table: &CommandTable,
        channels: NewChannels,
    ) -> Result {
        // Each rule is compared with those before it, so their total is bounded before the work.
        let mut room = MAX_DESCRIPTION_BYTES;
        while let Some(first) = rules.next() {
            let mut rule = first.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let next = rules.next().ok_or(Error::UnmatchedSelector(first.into()))?;
                rule.push(b' ');
                rule.extend(next);
            }
            room = (room.checked_sub(rule.len() + 1)).ok_or(Error::UserTooLarge)?;
            self.apply(&rule, table, channels)
                .map_err(|reason| Error::BadRule(rule[..].into(), reason))?;
        }
        if self.describe().len() > MAX_DESCRIPTION_BYTES {
            return Err(Error::UserTooLarge);
        }
        Ok(())
    }

    fn apply(
        &mut self,
        rule: &[u8],
        table: &CommandTable,
        channels: NewChannels,
    ) -> std::result::Result<(), &'static str> {
        match rule {
            [] => {}
            [b'>', password @ ..] => self.add_password(Digest::of(password)),
            [b'#', hash @ ..] => self.add_password(Digest::parse(hash)?),
            [b'<', password @ ..] => self.remove_password(&Digest::of(password))?,
            [b'!', hash @ ..] => self.remove_password(&Digest::parse(hash)?)?,
            [b'(', inner @ .., b')'] => {
                let mut selector = Selector::new(channels);
                for rule in inner.split(is_separator).filter(|rule| !rule.is_empty()) {
                    // It would end the selector early when the description is read back.
                    if rule.ends_with(b")") {
                        return Err(SYNTAX);
                    }
                    selector.apply(rule, table)?;
                }
                self.selectors.push(selector);
            }
            _ => match &*rule.to_ascii_lowercase() {
                b"on" => self.enabled = true,
                b"off" => self.enabled = false,
                word @ (b"nopass" | b"resetpass") => {
                    self.takes_any_password = word == b"nopass";
                    self.passwords.clear();
                }
                b"clearselectors" => self.selectors.clear(),
                b"reset" => *self = Self::blank(self.name.clone(), channels),
                // Redis writes these into ACL files. RESTORE always checks its payload.
                b"sanitize-payload" | b"skip-sanitize-payload" => {}
                _ => self.root.apply(rule, table)?,
            },
        }
        Ok(())
    }

    pub(super) fn add_password(&mut self, digest: Digest) {
        self.takes_any_password = false;
        if !self.passwords.contains(&digest) {
            self.passwords.push(digest);
        }
    }

    fn remove_password(&mut self, digest: &Digest) -> std::result::Result<(), &'static str> {
        let index = self.passwords.iter().position(|known| known == digest);
        self.passwords.remove(
            index.ok_or("The password you are trying to remove from the user does not exist")?,
        );
        Ok(())
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.enabled { "on" } else { "off" }];
        flags.extend(self.takes_any_password.then_some("nopass"));
        flags
    }

    /// Its line in ACL LIST and in the ACL file.
    pub fn describe(&self) -> Vec<u8> {
        let mut parts = vec![format!("user {} {}", self.name, self.flags().join(" ")).into_bytes()];
        parts.extend((self.passwords.iter()).map(|digest| format!("#{}", digest.0).into_bytes()));
        parts.push(self.root.describe());
        for selector in &self.selectors {
            parts.push([b"(", &selector.describe()[..], b")"].concat());
        }
        parts.join(&b' ')
    }
}
