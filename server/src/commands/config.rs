//! CONFIG.

use keyloom_shard::glob_matches;

use super::prelude::*;
use crate::config::{Change, setting_named, settings_table};

pub fn commands() -> Vec<Command> {
    vec![
        row("config|get", -3, ADMIN, get).about("Returns the settings that match patterns."),
        row("config|set", -4, ADMIN | Flags::SECRET, set)
            .about("Changes settings: all of them, or none."),
    ]
}

fn get(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let patterns: Vec<_> = args.map(<[u8]>::to_ascii_lowercase).collect();
    let all = settings_table()
        .iter()
        .flat_map(|setting| setting.names().map(move |name| (name, setting)));
    let found: Vec<_> = all
        .filter(|(name, _)| {
            patterns
                .iter()
                .any(|pattern| glob_matches(pattern, name.as_bytes()))
        })
        .collect();
    reply.map(found.len());
    for (name, setting) in found {
        reply.bulk(name);
        reply.bulk(setting.get(call.settings));
    }
    Ok(())
}

fn set(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let pairs = args.pairs().map_err(|_| Error::SYNTAX)?;
    call.shared.settings.update(|settings| {
        let mut seen = Vec::new();
        for (name, value) in pairs {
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
        Ok::<_, Error>(())
    })?;
    reply.ok();
    Ok(())
}
