//! Keeps the generated part of `docs/configuration.md` current.

use super::{Change, Settings, foreign, inert, settings_table};

const MARKER: &str =
    "<!-- Generated from here on: UPDATE_DOCS=1 cargo test -p keyloom manual -->\n";

fn reference() -> String {
    let mut text = String::from(
        "\n## Settings\n\n| Name | Default | CONFIG SET | Meaning |\n|---|---|---|---|\n",
    );
    for setting in settings_table() {
        let default = match (setting.name, setting.get(&Settings::default())) {
            ("shards" | "maxmemory" | "maxmemory-clients" | "memory-limit", _) => {
                "automatic".into()
            }
            (_, value) if value.is_empty() => "none".into(),
            (_, value) => format!("`{value}`"),
        };
        let live = if setting.change == Change::Live {
            "yes"
        } else {
            "no"
        };
        let names = Vec::from_iter(setting.names()).join("`, `");
        text += &format!("| `{names}` | {default} | {live} | {} |\n", setting.about);
    }
    text += "\n## Refused directives\n\n";
    text += "| Directive | Allowed values | Keyloom has no |\n|---|---|---|\n";
    for (name, harmless, lack) in foreign::PROMISES {
        let values = Vec::from_iter(harmless.iter().map(|value| format!("`{value:?}`")));
        text += &format!("| `{name}` | {} | {lack} |\n", values.join(", "));
    }
    text += "\n## Directives without effect\n\n";
    let ignored = inert::DIRECTIVES.iter().map(|(name, ..)| *name);
    for line in Vec::from_iter(ignored).chunks(3) {
        text += &format!("`{}`\n", line.join("` `"));
    }
    text
}

#[test]
fn the_manual_lists_every_setting() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/configuration.md");
    let page = std::fs::read_to_string(path).unwrap();
    let (prose, generated) = page.split_once(MARKER).unwrap();
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, [prose, MARKER, &reference()].concat()).unwrap();
    } else {
        assert!(
            generated == reference(),
            "the page is out of date: {MARKER}"
        );
    }
}
