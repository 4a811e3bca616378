//! CONFIG.

use keyloom_shard::glob_matches;

use super::prelude::*;
use crate::config::{Change, set_foreign, setting_named, settings_table};

pub fn commands() -> Vec<Command> {
    vec![
        row("config|get", -3, ADMIN, get).about("Returns the settings that match patterns."),
        row("config|set", -4, ADMIN | Flags::SECRET, set)
            .about("Changes settings: all of them, or none."),
        row("config|resetstat", 2, ADMIN, resetstat).about("Zeroes the statistics."),
    ]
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
    let inert = call
        .settings
        .inert
        .iter()
        .filter(|(name, _)| is_asked(name));
    found.extend(inert.map(|(&name, value)| (name, value.clone())));
    reply.map(found.len());
    for (name, value) in found {
        reply.bulk(name);
        reply.bulk(value);
    }
    Ok(())
}

fn set(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let pairs = args.pairs().map_err(|_| Error::SYNTAX)?;
    call.shared.settings.update(|settings| {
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
        crate::observe::logging::set_level(settings.loglevel);
        call.shared.slowlog.truncate(settings.slowlog_max_len);
        Ok::<_, Error>(())
    })?;
    reply.ok();
    Ok(())
}

fn resetstat(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    call.publish_stats();
    let shared = call.shared;
    shared
        .cores
        .iter()
        .for_each(|core| core.stats.lock().reset());
    shared.samples.reset();
    shared.refusals.reset();
    shared
        .rejected_connections
        .store(0, std::sync::atomic::Ordering::Relaxed);
    reply.ok();
    Ok(())
}
