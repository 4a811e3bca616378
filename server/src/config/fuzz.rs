//! Mutated configuration files and command lines, and mutated values for every setting.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use keyloom_fuzz::{blame, mutate, pick, run_reaching};

use super::origins::{Origins, Source};
use super::{Change, Settings, command_line, file, foreign, rewrite, settings_table, text_file};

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
    run_reaching(&["refused", "read back"], |rng, reached| {
        let (setting, mut settings) = (pick(rng, settings_table()), defaults.clone());
        let sample = match rng.bool() {
            true => setting.get(&settings),
            false => pick(rng, &VALUES).to_string(),
        };
        let value = mutate(rng, sample.as_bytes(), TOKENS);
        let value = String::from_utf8_lossy(&value);
        blame(&[setting.name, &value], || {
            let accepted = setting.set(&mut settings, &value).is_ok();
            if !accepted {
                reached.note("refused");
            }
            if accepted && !matches!(setting.change, Change::Repeated) {
                reached.note("read back");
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
    run_reaching(&["directives", "error"], |rng, reached| {
        let sample = *pick(rng, &[text.as_bytes(), &utf16]);
        let bytes = mutate(rng, sample, tokens);
        let Ok(text) = text_file::read_from(&bytes[..]) else {
            return;
        };
        blame(&[&bytes], || match file::parse("fuzzed.conf", &text) {
            Ok(found) => {
                found
                    .iter()
                    .take(1)
                    .for_each(|_| reached.note("directives"));
                assert!(found.iter().all(|each| each.origin.contains(", line ")));
            }
            Err(reason) => {
                reached.note("error");
                assert!(reason.contains("fuzzed.conf"), "{reason}");
            }
        });
    });
}

#[test]
fn fuzzed_command_lines_give_every_flag_a_value_or_a_one_line_error() {
    let sample = b"a.conf,--save,--bind,::1,-::2,--port 1,--dir=x,--requirepass,--y,-";
    let tokens: &[&[u8]] = &[
        b",",
        b"--",
        b"=",
        b" ",
        b"\"",
        b"\n",
        b"\xff",
        "İ".as_bytes(),
    ];
    run_reaching(&["flags", "error"], |rng, reached| {
        let bytes = mutate(rng, sample, tokens);
        let arguments = bytes.split(|&byte| byte == b',');
        let arguments = Vec::from_iter(arguments.map(|word| OsString::from_vec(word.into())));
        blame(&[&bytes], || match command_line::parse(&arguments) {
            Ok(command_line::Request::Serve(line)) => {
                line.flags
                    .iter()
                    .take(1)
                    .for_each(|_| reached.note("flags"));
                assert!(line.flags.iter().all(|flag| !flag.words.is_empty()));
            }
            Ok(_) => {}
            Err(reason) => {
                reached.note("error");
                assert_eq!(reason.lines().count(), 1, "{reason}");
            }
        });
    });
}

/// What a start makes of a file that includes no other.
fn read(text: &[u8]) -> Result<Origins, String> {
    let mut origins = Origins::new(Settings::default());
    for line in file::parse("fuzzed.conf", &text_file::read_from(text)?)? {
        match &*line.name {
            "user" => origins.declare_user(Source::File, "", &line.words)?,
            // A mutated host name would be looked up.
            "bind" => return Err("not read".into()),
            name => origins.apply(Source::File, name, &line.words.join(" "))?,
        }
    }
    Ok(origins)
}

#[test]
fn fuzzed_files_and_values_are_rewritten_to_what_reads_back_the_same() {
    let sample = "# é\nport 1\r\n\nsave 9 1\n save 8 2\nrequirepass 'a b'\nuser u on\nhz 5\n\
        slaveof h 1\nSLAVE-PRIORITY 1\nreplica-priority 2\nclient-output-buffer-limit pubsub 1k 0 0";
    let tokens: &[&[u8]] = &[
        b"\r",
        b"\n",
        b"\"",
        b"'",
        b"\\",
        b" #",
        b"\0",
        b"\xff",
        b"\xef\xbb\xbf",
    ];
    let is_live = |setting: &&super::table::Setting| {
        setting.change == Change::Live || setting.name == "replicaof"
    };
    let live_settings = Vec::from_iter(settings_table().iter().filter(is_live));
    let shown = |settings: &Settings| {
        let values = settings_table().iter().map(|setting| setting.get(settings));
        let logfile = foreign::value(settings, "logfile").into();
        Vec::from_iter(values.chain([logfile]))
    };
    run_reaching(&["mutated file", "changed value"], |rng, reached| {
        let mut text = mutate(rng, sample.as_bytes(), tokens);
        let origins = read(&text).inspect(|_| reached.note("mutated file"));
        let origins = origins.unwrap_or_else(|_| {
            text = sample.into();
            read(&text).unwrap()
        });
        let mut live = origins.start.settings.clone();
        let sample = *pick(rng, &VALUES);
        let value = mutate(rng, sample.as_bytes(), tokens);
        let value = String::from_utf8_lossy(&value);
        for setting in live_settings.iter().filter(|_| rng.bool()) {
            let mut changed = live.clone();
            if setting.set(&mut changed, &value).is_ok() {
                reached.note("changed value");
                live = changed;
            }
        }
        foreign::set(&mut live, b"logfile", &value);
        let mut rule = mutate(rng, b"~key", tokens);
        rule.retain(|byte| !byte.is_ascii_whitespace());
        rule.push(b'*');
        let users = [vec![b"u".to_vec(), rule]];
        blame(&[&text[..], value.as_bytes(), &users[0][1]], || {
            let (written, _) = rewrite::rewritten(&text, &live, &origins, &users);
            let restarted = read(&written).unwrap();
            let settings = &restarted.start.settings;
            assert_eq!(shown(settings), shown(&live));
            let [user] = &settings.access.user_lines[..] else {
                panic!("there is one user");
            };
            assert_eq!(user.rules, users[0][1..]);
            let (again, _) = rewrite::rewritten(&written, settings, &restarted, &users);
            assert_eq!(again, written);
        });
    });
}
