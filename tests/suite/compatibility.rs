//! `docs/compatibility.md`, and the features that it says are absent.

use std::collections::BTreeMap;
use std::{env, fs};

use keyloom_tests::{Frame, Server, compare, text};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/compatibility.md");
const MARKER: &str = "<!-- The rest is generated from the command table. -->\n";
const ABSENT: &str = "Not supported: ";

fn entries(map: &Frame) -> BTreeMap<String, &Frame> {
    let Frame::Map(pairs) = map else {
        panic!("expected a map, got {map:?}");
    };
    pairs
        .iter()
        .map(|(key, value)| (text(key), value))
        .collect()
}

/// Command names by group, and by the feature that they would need.
#[derive(Default)]
struct Listing {
    present: BTreeMap<String, Vec<String>>,
    absent: BTreeMap<String, Vec<String>>,
}

impl Listing {
    fn of(server: &Server) -> Self {
        let mut listing = Self::default();
        listing.add(&server.client().resp3().call("COMMAND DOCS"));
        listing
    }

    fn add(&mut self, docs: &Frame) {
        for (name, about) in entries(docs) {
            let (name, about) = (name.to_uppercase().replace('|', " "), entries(about));
            if let Some(subcommands) = about.get("subcommands") {
                self.add(subcommands);
            } else if name.ends_with(" HELP") {
                continue;
            } else if let Some(feature) = text(about["summary"]).strip_prefix(ABSENT) {
                let feature = feature.trim_end_matches('.').into();
                self.absent.entry(feature).or_default().push(name);
            } else {
                self.present
                    .entry(text(about["group"]))
                    .or_default()
                    .push(name);
            }
        }
    }
}

fn table(heading: &str, rows: &BTreeMap<String, Vec<String>>) -> String {
    let rows = rows
        .iter()
        .map(|(label, names)| format!("| {label} | {} |\n", names.join(", ")));
    format!(
        "| {heading} | Commands |\n|---|---|\n{}",
        rows.collect::<String>()
    )
}

#[test]
fn the_documented_command_list_is_current() {
    let Listing { present, absent } = Listing::of(&Server::keyloom(&[]));
    let page = fs::read_to_string(PAGE).unwrap();
    let (prose, _) = page.split_once(MARKER).expect("the marker");
    let current = format!(
        "{prose}{MARKER}\n{}\n## Commands\n\n{}",
        table("Absent feature", &absent),
        table("Group", &present)
    );
    if env::var_os("UPDATE_DOCS").is_some() {
        fs::write(PAGE, &current).unwrap();
    }
    assert!(
        fs::read_to_string(PAGE).unwrap() == current,
        "run this test with UPDATE_DOCS=1"
    );
}

#[test]
fn a_command_of_an_absent_feature_names_the_feature() {
    // Otherwise some would say that there is no cluster.
    let server = Server::keyloom(&["--cluster-enabled", "emulated"]);
    let (absent, mut client) = (Listing::of(&server).absent, server.client());
    assert!(absent.len() >= 4);
    for (feature, names) in absent {
        let expected = format!("ERR Keyloom does not support {feature}");
        for name in names {
            assert_eq!(client.error(&format!("{name} on 1")), expected);
        }
    }
}

#[test]
fn asking_for_no_more_than_a_lone_primary_succeeds() {
    compare(
        "REPLICAOF NO ONE ; SLAVEOF no one ; WAIT 0 0 ; WAIT 1 1 ; WAIT x 0 ; WAIT 1 -1 ; WAIT 1 x
         CLIENT TRACKING OFF ; CLIENT GETREDIR ; CLUSTER INFO ; CLIENT IMPORT-SOURCE OFF
         WAITAOF 0 0 0 ; WAITAOF 0 1 1 ; WAITAOF 1 0 0 ; WAITAOF 2 0 0 ; WAITAOF 0 -1 0
         WAITAOF 0 0 -1 ; SHUTDOWN FAILOVER ; BGSAVE CANCEL",
    );
}
