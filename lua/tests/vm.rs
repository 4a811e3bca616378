//! The engine's limits and its sandbox, against a host that only echoes.

use keyloom_protocol::{Reply, Request, Version, Words};
use keyloom_script::{Host, Inputs, LogLevel, Script, Verdict, Vm};

const MEMORY_LIMIT: usize = 16 << 20;

struct Echo {
    ticks_to_live: usize,
}

impl Host for Echo {
    fn call(&mut self, words: Words, reply: &mut Reply) {
        reply.bulks(words.iter());
    }

    fn permits(&mut self, _: Words) -> Option<bool> {
        Some(true)
    }

    fn log(&mut self, _: LogLevel, _: &[u8]) {}

    fn tick(&mut self) -> Verdict {
        self.ticks_to_live = self.ticks_to_live.saturating_sub(1);
        match self.ticks_to_live {
            0 => Verdict::Kill,
            _ => Verdict::Continue,
        }
    }
}

/// The reply or the error, as text.
fn run(engine: &mut Vm, source: &str) -> String {
    let (none, mut out) = (Request::default(), Vec::new());
    let inputs = Inputs {
        keys: none.words(),
        arguments: none.words(),
    };
    let script = Script::new(source.as_bytes()).unwrap();
    let mut host = Echo {
        ticks_to_live: 5000,
    };
    match engine.run_script(
        &script,
        inputs,
        &mut host,
        &mut Reply::new(&mut out, Version::Resp2),
    ) {
        Ok(()) => String::from_utf8_lossy(&out).into(),
        Err(error) => {
            assert!(out.is_empty(), "{source} failed, yet replied");
            error.to_string()
        }
    }
}

/// Each script's outcome contains `expected`, and leaves the engine in working order.
fn assert_outcomes(expected: &str, sources: &[&str]) {
    let check = || {
        let mut engine = Vm::new(MEMORY_LIMIT);
        for source in sources {
            let outcome = run(&mut engine, source);
            assert!(outcome.contains(expected), "{source}: {outcome:.200}");
            let after = "return redis.call(#string.rep('x', 1e6))[1]";
            assert_eq!(
                run(&mut engine, after),
                "$7\r\n1000000\r\n",
                "after {source}"
            );
        }
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(Vm::STACK_BYTES);
        thread.spawn_scoped(scope, check).unwrap();
    });
}

#[test]
fn nothing_that_scripts_share_can_be_changed() {
    assert_outcomes(
        "Attempt to modify a readonly table",
        &[
            "x = 1",
            "redis = nil",
            "string.rep = nil",
            "rawset(_G, 'x', 1)",
            "rawget(_G, 'string').x = 1",
            "table.insert(math, 1)",
            "setmetatable(cjson, nil)",
            "getmetatable(_G).__index = {}",
            "getmetatable('').__index.rep = nil",
            "for _, value in pairs(_G) do if value == redis then value.x = 1 end end",
            "select(2, pairs(bit)).x = 1",
            "loadstring('x = 1')()",
            "coroutine.wrap(function() x = 1 end)()",
        ],
    );
}

#[test]
fn files_modules_and_bytecode_are_out_of_reach() {
    let names = [
        "io", "require", "package", "debug", "dofile", "loadfile", "getfenv", "newproxy",
    ];
    let sources = names.map(|name| format!("return {name}"));
    assert_outcomes(
        "nonexistent global",
        &sources.each_ref().map(String::as_str),
    );
    assert_outcomes(
        "attempt to load a binary chunk",
        &[
            "assert(loadstring(string.dump(function() end)))",
            "local t = {string.dump(function() end)} assert(load(function() return table.remove(t) end))",
            "\x1bLua",
        ],
    );
}

#[test]
fn memory_is_limited_however_it_is_asked_for() {
    let doubling = "local t = {string.rep('x', 1e5)} for i = 1, 14 do t = {t, t} end";
    assert_outcomes(
        "not enough memory",
        &[
            "local t = {} for i = 1, 1e9 do t[i] = {} end",
            "local s = 'x' while true do s = s .. s end",
            "return string.rep('x', 2^40)",
            "local s, t = string.rep('x', 1e6), {} for i = 1, 99 do t[i] = s end redis.call(unpack(t))",
            &format!("{doubling} return t"),
            &format!("{doubling} return cjson.encode(t)"),
            &format!("{doubling} return cmsgpack.pack(t)"),
        ],
    );
}

#[test]
fn no_handler_can_outlive_a_kill() {
    let spin = "local function spin() while true do end end";
    assert_outcomes(
        "ERR Script killed by user with SCRIPT KILL. script: on @user_script:1.",
        &[
            &format!("{spin} spin()"),
            &format!("{spin} while true do pcall(spin) end"),
            &format!("{spin} while true do xpcall(spin, spin) end"),
            &format!("{spin} xpcall(error, spin) return 1"),
            &format!("{spin} while true do coroutine.resume(coroutine.create(spin)) end"),
            &format!("{spin} table.sort({{1, 2}}, spin)"),
        ],
    );
}

#[test]
fn deep_recursion_is_an_error_rather_than_a_crash() {
    assert_outcomes(
        "ERR ",
        &[
            "local function f() return 1 + f() end f()",
            "local function f() string.gsub('x', 'x', f) end f()",
            "local function f() coroutine.wrap(f)() end f()",
            "string.find(string.rep('a', 3e5), string.rep('a?', 3e5))",
            "local t = {} t[1] = t return t",
            "cjson.encode_max_depth(1e9) local t = {} t[1] = t cjson.encode(t)",
            "cjson.decode_max_depth(1e9) cjson.decode(string.rep('[', 1e6))",
            "cmsgpack.unpack(string.rep('\\145', 1e6))",
            "unpack({}, -2^31, 2^31 - 1)",
            "assert(loadstring('return ' .. string.rep('(', 1e5)))",
        ],
    );
}

#[test]
fn compiled_code_goes_when_its_script_does() {
    let mut engine = Vm::new(MEMORY_LIMIT);
    let padding = "x".repeat(100_000);
    for number in 0..500 {
        let source = format!("return #'{number}{padding}' and 7");
        assert_eq!(run(&mut engine, &source), ":7\r\n");
    }
}
