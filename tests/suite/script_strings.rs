//! How Lua hashes strings, as the order of a table's keys shows it.

use keyloom_tests::{Frame, Server, items};

#[test]
fn short_keys_come_in_valkeys_order() {
    let script = "
        local fields, lengths, order = {a = 1, b = 2, id = 3, name = 4, payload = 5}, {}, {}
        for len = 0, 256 do lengths[string.rep(string.char(255 - len % 256), len)] = len end
        for _, len in pairs(lengths) do order[#order + 1] = len end
        return {cjson.encode(fields), order}";
    let [ours, valkeys] = [Server::keyloom(&[]), Server::valkey(&[])]
        .map(|server| server.client().call_args(&["EVAL", script, "0"]));
    assert_eq!(items(&items(&ours)[1]).len(), 257);
    assert_eq!(ours, valkeys);
}

/// Keys that share a hash take a table's free places one after another, so they come out next to
/// those that they went in with. Keys that are spread out seldom do.
#[test]
fn strings_that_differ_in_any_one_byte_do_not_collide() {
    const KEYS: i64 = 64;
    let script = "
        local len, most_neighbours = tonumber(ARGV[1]), 0
        for at = 0, len - 1, math.ceil(len / 300) do
            local head, tail = string.rep('x', at), string.rep('x', len - at - 1)
            local keys, neighbours, previous = {}, 0, -1
            for i = 1, ARGV[2] do keys[head .. string.char(i) .. tail] = i end
            for _, i in pairs(keys) do
                if math.abs(i - previous) == 1 then neighbours = neighbours + 1 end
                previous = i
            end
            most_neighbours = math.max(most_neighbours, neighbours)
        end
        return most_neighbours";
    let server = Server::keyloom(&[]);
    for len in [32, 205, 256, 257, 1000, 20_000] {
        let words = ["EVAL", script, "0", &len.to_string(), &KEYS.to_string()];
        let reply = server.client().call_args(&words);
        assert!(
            matches!(reply, Frame::Integer(neighbours) if neighbours < KEYS / 3),
            "{reply:?} at {len} bytes"
        );
    }
}
