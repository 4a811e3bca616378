use keyloom_tests::{Program, compare, each_pair, each_pair_with};

#[test]
fn ranges_of_bits_and_bytes_match_valkey() {
    each_pair(|pair| {
        pair.script("SETBIT k 3 1\nSETBIT k 150 1\nSETBIT k 151 1\nSETBIT k 170 0\nBITOP NOT n k");
        let ends = [-200, -30, -9, -1, 0, 3, 4, 18, 21, 150, 175, 500];
        for key in ["k", "n", "missing"] {
            let mut lines = Vec::new();
            for command in [
                format!("BITCOUNT {key}"),
                format!("BITPOS {key} 0"),
                format!("BITPOS {key} 1"),
            ] {
                for start in ends {
                    lines.push(format!("{command} {start}"));
                    for unit in ["BIT", "BYTE"] {
                        lines.extend(ends.map(|end| format!("{command} {start} {end} {unit}")));
                    }
                }
            }
            pair.pipeline(&lines);
        }
    });
}

#[test]
fn bitop_pads_short_strings_and_deletes_an_empty_result() {
    compare(
        "MSET short ab long 0123456789abcdefg
         BITOP AND d short long
         GET d
         BITOP OR d long missing short
         GET d
         EXPIRE d 1000
         BITOP XOR d d short
         GET d
         TTL d
         BITOP NOT d short long
         BITOP OR d missing
         EXISTS d",
    );
}

#[test]
fn bitfield_overflows_as_valkey_does_at_every_width() {
    each_pair(|pair| {
        for field in ["i1", "u1", "i7", "u8", "i33", "u63", "i64"] {
            let mut lines = Vec::new();
            for overflow in ["WRAP", "SAT", "FAIL"] {
                for number in [1, -1, 127, -129, 1 << 32, 1 << 62, -(1_i64 << 62)] {
                    let steps = ["SET", "INCRBY", "INCRBY"]
                        .map(|action| format!("{action} {field} 5 {number}"));
                    lines.push(format!(
                        "BITFIELD k OVERFLOW {overflow} {} GET {field} #1",
                        steps.join(" ")
                    ));
                    lines.push("GET k".into());
                }
            }
            pair.pipeline(&lines);
        }
    });
}

#[test]
fn bad_bit_commands_change_nothing() {
    compare(
        "SETBIT k 4294967296 1
         SETBIT k 0 2
         BITFIELD k SET u8 0 1 GET u64 0
         BITFIELD k SET u8 #536870912 1
         BITFIELD k SET u8 0 1 OVERFLOW maybe
         BITFIELD_RO k SET u8 0 1
         BITFIELD k GET u8 0
         EXISTS k",
    );
}

#[test]
fn only_a_real_change_trips_watch() {
    each_pair(|pair| {
        pair.call("SETBIT k 0 1");
        for write in [
            "SETBIT k 0 1",
            "SETBIT k 9 0",
            "BITFIELD k SET u1 0 1",
            "BITFIELD k SET u1 0 0",
        ] {
            pair.script(&format!("WATCH k\n{write}\nMULTI\nEXEC"));
        }
    });
}

#[test]
fn bitop_has_the_operators_of_redis_8() {
    each_pair_with(Program::Redis8, |pair| {
        pair.script("MSET a abcdefghijk b 12 c XYZ01 ; RPUSH list x");
        for operator in ["DIFF", "DIFF1", "ANDOR", "one"] {
            for sources in [
                "a",
                "a b",
                "b a c",
                "a a",
                "none b",
                "none none",
                "c c c b",
                "a list",
            ] {
                pair.script(&format!("BITOP {operator} d {sources} ; GET d"));
            }
        }
    });
}
