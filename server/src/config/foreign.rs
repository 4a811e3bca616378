//! Redis's and Valkey's directives that are not in the table of settings. Those in `inert` have no
//! effect. Those that promise something are refused.

use super::Settings;
use super::inert::{DIRECTIVES, Kind};
use super::text::Parsed;

const MAX_VALUE_BYTES: usize = 4096;

/// A directive, the values with which it asks for nothing, and what Keyloom lacks otherwise. The
/// first value is its default.
pub const PROMISES: &[(&str, &[&str], &str)] = &[
    ("client-default-resp", &["2"], "RESP3 without HELLO"),
    ("hash-seed", &[""], "fixed order for SCAN"),
    ("import-mode", &["no"], "import mode"),
    ("loadmodule", &[], "modules"),
    ("lua-enable-deprecated-api", &["no"], "unsafe Lua functions"),
    ("lua-enable-insecure-api", &["no"], "unsafe Lua functions"),
    ("rdma-port", &["0"], "RDMA"),
    ("sentinel", &[], "Sentinel"),
    ("socket-mark-id", &["0"], "marks on sockets"),
    ("tls-auth-clients-user", &["off"], "login by certificate"),
    ("tls-ca-cert-dir", &[""], "directory of authorities"),
    ("tls-ciphers", &[""], "choice of ciphers"),
    ("tls-ciphersuites", &[""], "choice of ciphers"),
    ("tls-key-file-pass", &[""], "support for encrypted keys"),
    ("tls-protocols", &[""], "choice of TLS versions"),
    ("unixsocketgroup", &[""], "choice of the socket's group"),
];

pub fn names() -> impl Iterator<Item = &'static str> {
    let promises = PROMISES.iter().map(|(name, ..)| *name);
    DIRECTIVES.iter().map(|(name, ..)| *name).chain(promises)
}

fn defaults() -> impl Iterator<Item = (&'static str, &'static str)> {
    let promises = PROMISES
        .iter()
        .filter_map(|(name, harmless, _)| Some((*name, *harmless.first()?)));
    DIRECTIVES
        .iter()
        .map(|&(name, default, _)| (name, default))
        .chain(promises)
}

fn value_or<'a>(settings: &'a Settings, name: &'static str, default: &'a str) -> &'a str {
    (settings.inert.get(usual_name(name))).map_or(default, String::as_str)
}

/// Those that have a value, each as it was given or else with its default.
pub fn values(settings: &Settings) -> impl Iterator<Item = (&'static str, &str)> {
    defaults().map(|(name, default)| (name, value_or(settings, name, default)))
}

/// Empty for a directive that has no value.
pub fn value<'a>(settings: &'a Settings, name: &str) -> &'a str {
    let found = defaults().find(|(known, _)| *known == name);
    found.map_or("", |(name, default)| value_or(settings, name, default))
}

pub fn takes_words(name: &str) -> bool {
    (DIRECTIVES.iter()).any(|(known, _, kind)| *known == name && matches!(kind, Kind::Numbers))
}

/// Notes a directive that can be ignored. `None` if `name` is not one of these.
pub fn set(settings: &mut Settings, name: &[u8], value: &str) -> Option<Parsed<()>> {
    let name = names().find(|known| name.eq_ignore_ascii_case(known.as_bytes()))?;
    Some(read(name, value).map(|value| _ = settings.inert.insert(usual_name(name), value)))
}

/// Some directives have an older spelling too, and one value under both.
pub fn usual_name(name: &'static str) -> &'static str {
    let respelled = name.replace("slave", "replica").replace('_', "-");
    names().find(|&known| known == respelled).unwrap_or(name)
}

/// Fails unless the directive can be ignored with this value.
fn read(name: &str, value: &str) -> Parsed<String> {
    if value.len() > MAX_VALUE_BYTES {
        return Err("argument is too long".into());
    }
    if let Some((.., kind)) = DIRECTIVES.iter().find(|(known, ..)| *known == name) {
        return kind.read(value);
    }
    let value = value.to_lowercase();
    match PROMISES.iter().find(|(promise, ..)| *promise == name) {
        Some((_, harmless, lack)) if !harmless.contains(&value.as_str()) => {
            Err(format!("Keyloom has no {lack}"))
        }
        _ => Ok(value),
    }
}
