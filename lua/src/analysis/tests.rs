use super::*;

/// Stands in for the command table: GET and SET take one key, DEL only keys.
fn judge(arguments: &[Argument]) -> bool {
    use Argument::{Key, Keys, Literal};
    match arguments {
        [Literal(b"get" | b"set"), Key, ..] => true,
        [Literal(b"del"), keys @ ..] => keys.iter().all(|key| matches!(key, Key | Keys)),
        _ => false,
    }
}

fn assert_reach(unit: Unit, expected: Reach, sources: &[&str]) {
    for source in sources {
        assert_eq!(read(source.as_bytes(), unit, &judge), expected, "{source}");
    }
}

#[test]
fn keys_that_come_straight_from_the_table_are_recognised() {
    let sources = [
        "return 1",
        "return redis.call('get', KEYS[1])",
        "return server.pcall(\"set\", KEYS[#KEYS], ARGV[1] .. 'x', unpack(ARGV))",
        "local key = KEYS[1] local same = key; return redis.call('get', same);",
        "local a, b = unpack(KEYS) redis.call('del', a, b, unpack(KEYS, 3))",
        "for _, key in ipairs(KEYS) do redis.call('del', key) end",
        "for i = 1, #KEYS do if i > 1e-3 then redis.call('del', KEYS[i]) else break end end",
        "local call, name, keys = redis.call, 'get', KEYS return call(name, keys[1])",
        "local n = 0 repeat n = n + 1 until n > 2 return {n = n, [2] = KEYS[1]; redis.sha1hex''}",
        "local key = KEYS[1] local function get() return redis.call('get', key) end return get()",
        "local key = KEYS[1] do local key = 1 key = 2 end redis.call('get', key)",
        "-- redis.call('get', 'x')\n--[==[ ]] _G ]==] return [[ load ]], 'it\\'s _G'",
    ];
    assert_reach(Unit::Script, Reach::DeclaredKeys, &sources);
}

#[test]
fn anything_that_could_name_another_key_is_doubted() {
    let sources = [
        "redis.call('get', 'x')",
        "redis.call('get', ARGV[1])",
        "redis.call('get', KEYS[1] .. ':x')",
        "redis.call('get', KEYS[1] or 'x')",
        "redis.call('get', KEYS[1]:upper())",
        "redis.call(ARGV[1], KEYS[1])",
        "redis.call('g\\101t', 'x')",
        "redis.call('del', KEYS[1], unpack(ARGV))",
        "redis.call'flushall'",
        "local k = KEYS[1] for i = 1, 2 do redis.call('get', k) k = 'x' end",
        "local k = KEYS[1] local function f() k = 'x' end f() redis.call('get', k)",
        "local k = KEYS[1] function k() end redis.call('get', k)",
        "local k = KEYS[1] for _, k in ipairs(ARGV) do redis.call('get', k) end",
        "local k = KEYS[1] repeat local k = 'x' until redis.call('get', k)",
        "local arg = KEYS[1] local function f(...) redis.call('get', arg) end",
        "local self = KEYS[1] local t = {} function t:f() redis.call('get', self) end",
        "for i in ipairs(KEYS) do redis.call('get', i) end",
        "KEYS[1] = 'x' redis.call('get', KEYS[1])",
        "local a; a, (KEYS).x = 1, 'x' redis.call('get', KEYS.x)",
        "local t = KEYS t[1] = 'x' redis.call('get', KEYS[1])",
        "local _, t = ipairs(KEYS) t[1] = 'x' redis.call('get', KEYS[1])",
        "table.insert(KEYS, 'x') redis.call('get', KEYS[2])",
        "local KEYS = ARGV redis.call('get', KEYS[1])",
        "local function unpack() return 'x' end redis.call('del', unpack(KEYS))",
        "local call = redis.call call = call call('get', 'x')",
        "pcall(redis.call, 'get', 'x')",
        "redis['call']('get', 'x')",
        "local t = {redis} t[1].call('get', 'x')",
        "_G.redis.call('get', 'x')",
        "loadstring(ARGV[1])()",
        "--x\rredis.call('get', 'x')",
        "return 'a\\\\', redis.call('get', 'x')",
    ];
    assert_reach(Unit::Script, Reach::Anything, &sources);
}

#[test]
fn a_registered_function_gets_the_keys_as_its_first_argument() {
    let body = "(keys, args) return redis.call('get', keys[1]) end";
    assert_reach(
        Unit::Library,
        Reach::DeclaredKeys,
        &[
            &format!("redis.register_function('f', function{body})"),
            &format!("local function f{body} redis.register_function('f', f)"),
            &format!("server.register_function{{function_name = 'f', callback = function{body}}}"),
        ],
    );
    assert_reach(
        Unit::Library,
        Reach::Anything,
        &[
            &format!("local function f{body} redis.register_function('f', f) f({{'x'}})"),
            &format!("local function f{body} redis.register_function('g', function() f() end)"),
            "redis.register_function('f', function(keys, args) redis.call('get', args[1]) end)",
            "local get redis.register_function('f', function(keys)
                get = get or function() redis.call('get', keys[1]) end get() end)",
        ],
    );
}
