//! Fuzzers for what this crate parses itself: Lua source, JSON, MessagePack and struct formats.

use keyloom_fuzz::{Reached, blame, mutate, pick, run_reaching};
use keyloom_protocol::{Frame, Reply, Request, Version, Words};
use keyloom_script::{Argument, Error, Host, Inputs, LogLevel, Reach, Script, Verdict, Vm};

const MEMORY_LIMIT_BYTES: usize = 4 << 20;
const DECLARED_KEY: &[u8] = b"declared";

/// Notes which keys commands name, and kills a script that runs on.
#[derive(Default)]
struct Witness {
    /// One that was not declared.
    saw_a_key: bool,
    saw_the_declared_key: bool,
    ticks: usize,
}

impl Host for Witness {
    fn call(&mut self, words: Words, reply: &mut Reply) {
        for key in words.iter().skip(1) {
            self.saw_a_key |= key != DECLARED_KEY;
            self.saw_the_declared_key |= key == DECLARED_KEY;
        }
        reply.bulks(words.iter());
    }

    fn permits(&mut self, _: Words) -> Option<bool> {
        Some(true)
    }

    fn log(&mut self, _: LogLevel, _: &[u8]) {}

    fn tick(&mut self) -> Verdict {
        self.ticks += 1;
        match self.ticks {
            ..10 => Verdict::Continue,
            _ => Verdict::Kill,
        }
    }
}

/// Runs `script` with one key and no arguments.
fn run(engine: &mut Vm, script: &Script, host: &mut Witness) -> Result<Frame, Error> {
    let (none, mut out) = (Request::default(), Vec::new());
    let keys = Request::from_iter([DECLARED_KEY]);
    let inputs = Inputs {
        keys: keys.words(),
        arguments: none.words(),
    };
    engine.run_script(
        script,
        inputs,
        host,
        &mut Reply::new(&mut out, Version::Resp2),
    )?;
    Ok(Frame::parse(&out).unwrap().expect("a whole reply").0)
}

/// Gives `check` mutated samples. `tokens` are separated by spaces.
fn fuzz(
    samples: &[&[u8]],
    tokens: &[u8],
    branches: &[&str],
    check: impl Fn(&mut Vm, &[u8], &mut Reached) + Sync,
) {
    let tokens: Vec<_> = tokens.split(|&byte| byte == b' ').collect();
    let cases = || {
        let mut engine = Vm::new(MEMORY_LIMIT_BYTES);
        run_reaching(branches, |rng, reached| {
            let sample = pick(rng, samples);
            let input = mutate(rng, sample, &tokens);
            blame(&[&input], || check(&mut engine, &input, reached));
        });
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(Vm::STACK_BYTES);
        thread.spawn_scoped(scope, cases).unwrap();
    });
}

/// The Lua in `assertions` must pass with each mutated sample as `input`. It returns the name of
/// the branch that it took.
fn fuzz_library(samples: &[&[u8]], tokens: &[u8], branches: &[&str], assertions: &str) {
    fuzz(samples, tokens, branches, |engine, input, reached| {
        let escaped: Vec<_> = input.iter().map(|byte| format!("\\{byte}")).collect();
        let source = format!("local input = '{}' {assertions}", escaped.concat());
        let script = Script::new(source.as_bytes()).unwrap();
        match run(engine, &script, &mut Witness::default()).unwrap() {
            Frame::Bulk(branch) => reached.note(str::from_utf8(&branch).unwrap()),
            other => panic!("{other:?} names no branch"),
        }
    });
}

#[test]
fn fuzzed_scripts_that_are_held_to_their_keys_name_no_other() {
    let samples: &[&[u8]] = &[
        b"local k = KEYS[1] do local k = 'x' k = 'y' end return redis.call('del', k)",
        b"--[=[ ]] redis.call('del', 'x') ]=] return 'a\\' redis.call(\"del\", 1) --'",
        b"-- redis.call('del', 'x')\nfor _, k in ipairs(KEYS) do redis.call('del', k) end",
        b"local call, t = redis.call, {'x', n = 1e-3} call('del', unpack(KEYS)) return t",
        b"local k = KEYS[1] local function f(j) redis.pcall('del', k) end f('x')",
        b"redis.call('del', 'x')",
    ];
    let tokens = b"-- [[ ]] ]=] ' \" \\ \n \r ( ) ; , k KEYS \tor'x' \tk='x'\t \tlocal\t ..";
    let only_keys = |arguments: &[Argument]| {
        let mut keys = arguments.iter().skip(1);
        matches!(arguments.first(), Some(Argument::Literal(_)))
            && keys.all(|key| matches!(key, Argument::Key | Argument::Keys))
    };
    let branches = [
        "refused",
        "held, and named its key",
        "not held, and named another",
    ];
    fuzz(samples, tokens, &branches, |engine, source, reached| {
        let Ok(script) = Script::new(source) else {
            return reached.note("refused");
        };
        if engine.compile(&script).is_err() {
            return reached.note("refused");
        }
        let mut host = Witness::default();
        let outcome = run(engine, &script, &mut host);
        if script.reach(&only_keys) == Reach::DeclaredKeys {
            assert!(!host.saw_a_key, "it named a key and gave {outcome:?}");
            if host.saw_the_declared_key {
                reached.note("held, and named its key");
            }
        } else if host.saw_a_key {
            reached.note("not held, and named another");
        }
    });
}

#[test]
fn fuzzed_json_is_refused_or_survives_a_round_trip() {
    fuzz_library(
        &[
            br#"{"a":[1,-2.5e3,true,null],"b":{"c":"\n"}}"#,
            br#""\u00e9\ud83d\ude00\\""#,
            b"[[],0.1]",
        ],
        br#"[ ] { } " : , \ \u \ud800 e - 0x null"#,
        &["refused", "string", "other"],
        "local ok, value = pcall(cjson.decode, input)
         if not ok then assert(value ~= nil) return 'refused' end
         local encoded, text = pcall(cjson.encode, value)
         if not encoded then assert(text:find('NaN or Inf'), text) return 'refused' end
         local again = cjson.decode(text)
         assert(type(again) == type(value) and (type(value) ~= 'string' or again == value))
         return type(value) == 'string' and 'string' or 'other'",
    );
}

#[test]
fn fuzzed_message_pack_is_refused_or_survives_a_round_trip() {
    fuzz_library(
        &[
            b"\x82\xa1a\x93\x01\xc3\xcd\x01\x00\xa1b\xca\x3f\x80\0\0",
            b"\xd9\x03abc",
            b"\xd3\xff\0\0\0\0\0\0\x01",
        ],
        b"\xc0 \xcb \xcf \xdb \xdc \xdd \xde \xdf \x91 \x81 \xff\xff\xff\xff",
        &["refused", "table", "scalar"],
        "local ok, value = pcall(cmsgpack.unpack, input)
         if not ok then assert(value ~= nil) return 'refused' end
         local again = cmsgpack.unpack(cmsgpack.pack(value))
         assert(type(again) == type(value))
         assert(type(value) == 'table' or value ~= value or again == value)
         return type(value) == 'table' and 'table' or 'scalar'",
    );
}

#[test]
fn fuzzed_struct_formats_take_the_size_that_they_report() {
    fuzz_library(
        &[b">bBhHlL", b"<!4i3xdI2f", b"c1Bc0s", b"!8 bT=i8"],
        b"! < > i I c c0 s x d 0 16 32 33",
        &["packed and unpacked", "refused by one"],
        "local ones = {string.byte(string.rep('\\1', 200), 1, -1)}
         local sized, size = pcall(struct.size, input)
         local packed, bytes = pcall(struct.pack, input, unpack(ones))
         if sized and packed then assert(#bytes == size) end
         local read = {pcall(struct.unpack, input, string.rep('\\1\\0', 32))}
         if read[1] then assert(read[#read] <= 65) end
         return sized and packed and read[1] and 'packed and unpacked' or 'refused by one'",
    );
}
