//! Mutated configuration files, and mutated values for every setting.

use keyloom_fuzz::{blame, mutate, pick, run};

use super::{Change, Settings, file, settings_table};

const VALUES: [&str; 7] = [
    "10%",
    "1gb",
    "3600 1 60 100",
    "pubsub 1mb 2k 3",
    "KEAnm",
    "alice on >secret ~a* %R~b &c +@read -get +config|get (+set ~d)",
    "flushall \"\"",
];
const TOKENS: &[&[u8]] = &[b" ", b"-", b"gb", b"(", b")", b"|", b"#", "é".as_bytes()];

#[test]
fn fuzzed_values_are_refused_or_read_back_as_shown() {
    let defaults = Settings::default();
    run(|rng| {
        let (setting, mut settings) = (pick(rng, settings_table()), defaults.clone());
        let sample = match rng.bool() {
            true => setting.get(&settings),
            false => pick(rng, &VALUES).to_string(),
        };
        let value = mutate(rng, sample.as_bytes(), TOKENS);
        let value = String::from_utf8_lossy(&value);
        blame(&[setting.name, &value], || {
            let accepted = setting.set(&mut settings, &value).is_ok();
            if accepted && !matches!(setting.change, Change::Repeated) {
                let shown = setting.get(&settings);
                assert_eq!(setting.set(&mut settings, &shown), Ok(()));
                assert_eq!(setting.get(&settings), shown);
            }
        });
    });
}

#[test]
fn fuzzed_files_give_directives_or_an_error_that_names_the_file() {
    let text = "# é\nport 1\r\n\n  save \"\"\nrequirepass 'a b'\nuser u on #00 \"\\x41\"\n";
    let utf16 = format!("\u{feff}{text}");
    let utf16: Vec<_> = utf16.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let tokens: &[&[u8]] = &[
        b"\r",
        b"\n",
        b"\"",
        b"'",
        b"\\",
        b" #",
        b"\0",
        b"\xef\xbb\xbf",
    ];
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("fuzzed.conf");
    run(|rng| {
        let sample = *pick(rng, &[text.as_bytes(), &utf16]);
        let bytes = mutate(rng, sample, tokens);
        std::fs::write(&path, &bytes).unwrap();
        blame(&[&bytes], || match file::read(&path) {
            Ok(found) => assert!(found.iter().all(|each| each.origin.contains(", line "))),
            Err(reason) => assert!(reason.contains("fuzzed.conf"), "{reason}"),
        });
    });
}
