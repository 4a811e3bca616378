//! Mutated configuration files and command lines, and mutated values for every setting.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use keyloom_fuzz::{blame, mutate, pick, run_reaching};

use super::{Change, Settings, command_line, file, settings_table, text_file};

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
