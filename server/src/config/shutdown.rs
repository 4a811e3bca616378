//! `shutdown-on-sigterm` and `shutdown-on-sigint`: the options of SHUTDOWN that a signal stands for.

use super::text::{self, Parsed, Text};

/// In the order in which they are shown. `safe` and `failover` concern a cluster.
const OPTIONS: [&str; 7] = [
    "default", "save", "nosave", "now", "force", "safe", "failover",
];

#[derive(Debug, Clone, Default)]
pub struct ShutdownOptions(Vec<&'static str>);

impl ShutdownOptions {
    /// `None` leaves it to the `save` setting.
    pub fn saves(&self) -> Option<bool> {
        let saves = self.0.contains(&"save");
        (saves || self.0.contains(&"nosave")).then_some(saves)
    }

    pub fn has(&self, option: &str) -> bool {
        self.0.contains(&option)
    }
}

impl Text for ShutdownOptions {
    fn parse(text: &str) -> Parsed<Self> {
        let text = text.to_ascii_lowercase();
        let words = Vec::from_iter(text.split_whitespace());
        if words.is_empty() || words.iter().any(|word| !OPTIONS.contains(word)) {
            return Err(text::none_of(&OPTIONS));
        }
        if words.contains(&"save") && words.contains(&"nosave") {
            return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
        }
        let chosen = OPTIONS[1..].iter().filter(|option| words.contains(option));
        Ok(Self(chosen.copied().collect()))
    }

    fn show(&self) -> String {
        match self.0[..] {
            [] => "default".into(),
            _ => self.0.join(" "),
        }
    }
}
