//! Fuzzers for what this crate parses itself: Lua source, JSON, MessagePack and struct formats.

use keyloom_fuzz::{blame, mutate, pick};
use keyloom_protocol::{Reply, Request, Version, Words};
use keyloom_script::{Argument, Engine, Error, Host, Inputs, LogLevel, Reach, Script, Verdict};

const MEMORY_LIMIT_BYTES: usize = 4 << 20;

/// Notes whether any command had arguments, and kills a script that runs on.
#[derive(Default)]
struct Witness {
    saw_a_key: bool,
    ticks: usize,
}

impl Host for Witness {
    fn call(&mut self, words: Words, reply: &mut Reply) {
        self.saw_a_key |= words.iter().count() > 1;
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

/// Runs `script` with no keys and no arguments.
fn run(engine: &mut Engine, script: &Script, host: &mut Witness) -> Result<(), Error> {
    let (none, mut out) = (Request::default(), Vec::new());
    let inputs = Inputs {
        keys: none.words(),
        arguments: none.words(),
    };
    engine.run_script(
        script,
        inputs,
        host,
        &mut Reply::new(&mut out, Version::Resp2),
    )
}

/// Gives `check` mutated samples. `tokens` are separated by spaces.
fn fuzz(samples: &[&[u8]], tokens: &[u8], check: impl Fn(&mut Engine, &[u8]) + Sync) {
    let tokens: Vec<_> = tokens.split(|&byte| byte == b' ').collect();
    let cases = || {
        let mut engine = Engine::new(MEMORY_LIMIT_BYTES);
        keyloom_fuzz::run(|rng| {
            let sample = pick(rng, samples);
            let input = mutate(rng, sample, &tokens);
            blame(&[&input], || check(&mut engine, &input));
        });
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(Engine::STACK_BYTES);
        thread.spawn_scoped(scope, cases).unwrap();
    });
}

/// The Lua in `assertions` must pass with each mutated sample as `input`.
fn fuzz_library(samples: &[&[u8]], tokens: &[u8], assertions: &str) {
    fuzz(samples, tokens, |engine, input| {
        let escaped: Vec<_> = input.iter().map(|byte| format!("\\{byte}")).collect();
        let source = format!("local input = '{}' {assertions}", escaped.concat());
        let script = Script::new(source.as_bytes()).unwrap();
        run(engine, &script, &mut Witness::default()).unwrap();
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
    fuzz(samples, tokens, |engine, source| {
        let Ok(script) = Script::new(source) else {
            return;
        };
        if engine.compile(&script).is_ok() && script.reach(&only_keys) == Reach::DeclaredKeys {
            let mut host = Witness::default();
            let outcome = run(engine, &script, &mut host);
            assert!(!host.saw_a_key, "it named a key and gave {outcome:?}");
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
        "local ok, value = pcall(cjson.decode, input)
         if not ok then return assert(value ~= nil) end
         local encoded, text = pcall(cjson.encode, value)
         if not encoded then return assert(text:find('NaN or Inf'), text) end
         local again = cjson.decode(text)
         assert(type(again) == type(value) and (type(value) ~= 'string' or again == value))",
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
        "local ok, value = pcall(cmsgpack.unpack, input)
         if not ok then return assert(value ~= nil) end
         local again = cmsgpack.unpack(cmsgpack.pack(value))
         assert(type(again) == type(value))
         assert(type(value) == 'table' or value ~= value or again == value)",
    );
}

#[test]
fn fuzzed_struct_formats_take_the_size_that_they_report() {
    fuzz_library(
        &[b">bBhHlL", b"<!4i3xdI2f", b"c1Bc0s", b"!8 bT=i8"],
        b"! < > i I c c0 s x d 0 16 32 33",
        "local ones = {string.byte(string.rep('\\1', 200), 1, -1)}
         local sized, size = pcall(struct.size, input)
         local packed, bytes = pcall(struct.pack, input, unpack(ones))
         if sized and packed then assert(#bytes == size) end
         local read = {pcall(struct.unpack, input, string.rep('\\1\\0', 32))}
         if read[1] then assert(read[#read] <= 65) end",
    );
}
