//! CONFIG.

use std::sync::Arc;

use keyloom_shard::glob_matches;
use parking_lot::Mutex;

use crate::config::{
    self, Change, Origins, foreign_values, is_secret, set_foreign, set_log_level, setting_named,
    settings_table,
};
use crate::engine::prelude::*;
use crate::features::{aof, cluster};
use crate::state::State;

/// Setting one of these, even to the value that it has, reads the files again.
const TLS_PORT_SETTINGS: [&str; 4] = [
    "tls-cert-file",
    "tls-key-file",
    "tls-ca-cert-file",
    "tls-auth-clients",
];

pub fn commands() -> Vec<Command> {
    vec![
        row("config|get", -3, ADMIN, get)
            .syntax("pattern:pattern...")
            .about("Returns the settings that match patterns."),
        row("config|set", -4, ADMIN, set)
            .secrets(is_password)
            .syntax("(setting value)...")
            .tips(&[tips::TO_ALL_NODES, tips::ALL_SUCCEED])
            .about("Changes settings: all of them, or none."),
        row(
            "config|rewrite",
            2,
            ADMIN | Flags::PAUSES | Flags::DETACHED,
            rewrite,
        )
        .tips(&[tips::TO_ALL_NODES, tips::ALL_SUCCEED])
        .about("Writes the settings and users now in force to the configuration file."),
        row("config|resetstat", 2, ADMIN, resetstat)
            .tips(&[tips::TO_ALL_NODES, tips::ALL_SUCCEED])
            .about("Zeroes the statistics."),
    ]
}

fn is_password(words: Words, index: usize) -> bool {
    index % 2 == 1 && is_secret(words.at(index - 1))
}

fn get(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let patterns: Vec<_> = args.map(<[u8]>::to_ascii_lowercase).collect();
    let is_asked = |name: &str| {
        patterns
            .iter()
            .any(|pattern| glob_matches(pattern, name.as_bytes()))
    };
    let mut found = Vec::new();
    for setting in settings_table() {
        let names = setting.names().filter(|name| is_asked(name));
        found.extend(names.map(|name| (name, setting.get(call.settings))));
    }
    let foreign = foreign_values(call.settings).filter(|(name, _)| is_asked(name));
    found.extend(foreign.map(|(name, value)| (name, value.into())));
    reply.map(found.len());
    for (name, value) in found {
        reply.bulk(name);
        reply.bulk(value);
    }
    Ok(())
}

fn set(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let pairs = args.pairs().map_err(|_| Error::SYNTAX)?;
    call.state.settings.update(|settings| {
        let mut seen = Vec::new();
        for (name, value) in pairs {
            if let Some(result) = set_foreign(settings, name, &String::from_utf8_lossy(value)) {
                result.map_err(|reason| Error::BadSetting(name.into(), reason))?;
                continue;
            }
            let setting = setting_named(name).ok_or_else(|| Error::UnknownSetting(name.into()))?;
            let result = match std::str::from_utf8(value) {
                _ if setting.change != Change::Live => Err("can't set immutable config".into()),
                _ if seen.contains(&setting.name) => Err("duplicate parameter".into()),
                Ok(text) => setting.set(settings, text),
                Err(_) => Err("argument must be valid UTF-8".into()),
            };
            result.map_err(|reason| Error::BadSetting(name.into(), reason))?;
            seen.push(setting.name);
        }
        if let Some(name) = seen.iter().find(|name| TLS_PORT_SETTINGS.contains(name)) {
            (call.state.certificates.replace(&settings.connections)).map_err(|reason| {
                tracing::warn!("CONFIG SET {name} failed: {}", reason.escape_debug());
                let reply = "Unable to update TLS configuration. Check server logs.";
                Error::BadSetting(name.as_bytes().into(), reply.into())
            })?;
        }
        if seen.contains(&"requirepass") {
            call.state.accounts.users.update(|users| {
                users.require_password(settings.access.password.as_bytes());
                Ok::<_, Error>(())
            })?;
        }
        set_log_level(settings.loglevel);
        call.state.stats.logs.fit(settings);
        Ok::<_, Error>(())
    })?;
    call.state.tracking.trim(&call.state.settings.current());
    call.state.replication.ring();
    aof::obey(call.state, call.order);
    cluster::obey(call.state, call.order);
    reply.ok();
    Ok(())
}

fn rewrite(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let origins = call.settings.origins.as_ref().ok_or(Error::NoConfigFile)?;
    let state = call.state;
    call.return_keyspaces();
    call.off_core(|| rewrite_file(state, origins))?
        .inspect_err(|reason| tracing::warn!("CONFIG REWRITE failed: {reason}"))
        .map_err(Error::RewriteFailed)?;
    reply.ok();
    Ok(())
}

fn rewrite_file(state: &State, origins: &Origins) -> std::result::Result<(), String> {
    // The settings are read under this lock, so the last to write has the latest.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    // CONFIG SET requirepass changes both, and must not be seen half done.
    let (settings, users) = loop {
        let (settings, users) = (state.settings.current(), state.accounts.users.current());
        if Arc::ptr_eq(&settings, &state.settings.current()) {
            break (settings, users);
        }
    };
    let lines = (state.accounts).config_lines(&users, &settings, origins, &state.commands);
    let overridden = config::rewrite(&settings, origins, &lines.users)?;
    tracing::info!("Rewrote {}", settings.config_file.display());
    if !overridden.is_empty() {
        tracing::warn!(
            "At the next start, flags, variables or password files will undo the changes to: {}",
            overridden.join(", ")
        );
    }
    if !lines.overridden.is_empty() {
        tracing::warn!(
            "Changes to users that are declared outside that file were not written: {:?}",
            lines.overridden
        );
    }
    Ok(())
}

fn resetstat(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    call.publish_stats();
    let state = call.state;
    state.stats.reset();
    state.accounts.refusals.reset();
    let of_clients = [
        &state.clients.rejected,
        &state.memory.client_eviction.evicted,
    ];
    let of_replication = state.replication.counts.by_name().map(|(_, count)| count);
    for count in of_clients.into_iter().chain(of_replication) {
        count.store(0, std::sync::atomic::Ordering::Relaxed);
    }
    reply.ok();
    Ok(())
}
