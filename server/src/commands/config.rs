//! CONFIG.

use keyloom_shard::glob_matches;

use crate::config::{
    Change, foreign_values, set_foreign, set_log_level, setting_named, settings_table,
};
use crate::engine::prelude::*;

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
        row("config|resetstat", 2, ADMIN, resetstat)
            .tips(&[tips::TO_ALL_NODES, tips::ALL_SUCCEED])
            .about("Zeroes the statistics."),
    ]
}

fn is_password(words: Words, index: usize) -> bool {
    let name = words.at(index - 1).to_ascii_lowercase();
    index % 2 == 1 && (name.ends_with(b"pass") || name.ends_with(b"auth"))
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
    reply.ok();
    Ok(())
}

fn resetstat(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    call.publish_stats();
    let state = call.state;
    state.stats.reset();
    state.accounts.refusals.reset();
    for count in [
        &state.clients.rejected,
        &state.memory.client_eviction.evicted,
    ] {
        count.store(0, std::sync::atomic::Ordering::Relaxed);
    }
    reply.ok();
    Ok(())
}
