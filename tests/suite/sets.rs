use keyloom_tests::{compare, each_pair};

#[test]
fn bad_set_arguments_get_valkeys_errors_in_valkeys_order() {
    compare(
        "SET text x
        SADD set 3 1 2
        SPOP set -1
        SPOP set 1 2
        SPOP set 0
        SPOP missing 1
        SRANDMEMBER set 1 2
        SRANDMEMBER set -9223372036854775808
        SRANDMEMBER set 5
        SRANDMEMBER missing -5
        SINTERCARD 0 set
        SINTERCARD 2 set
        SINTERCARD 1 set LIMIT -1
        SINTERCARD 1 set LIMIT
        SINTER missing text
        SDIFFSTORE set missing text
        SMOVE missing text 1
        SMOVE set text 9
        SSCAN set 7 COUNT 1",
    );
}

#[test]
fn a_store_replaces_any_destination_and_clears_its_deadline() {
    compare(
        "SADD a 1 2 x
        SADD b 2 y
        SET out text EX 1000
        SUNIONSTORE out a b
        TTL out
        SDIFFSTORE a a b b b b b b b b b b b b b b b b b b b b missing missing
        SMEMBERS a
        SINTERSTORE out a b
        EXISTS out",
    );
}

#[test]
fn a_set_changes_encoding_at_valkeys_thresholds_and_keeps_its_members() {
    each_pair(|pair| {
        pair.script(
            "CONFIG SET set-max-intset-entries 2
            SADD numbers 3 2 1
            OBJECT ENCODING numbers
            CONFIG SET set-max-intset-entries 4 set-max-listpack-entries 3 set-max-listpack-value 4",
        );
        let additions = ["1 2", "3", "-70000", "a", "b c", "fives", "1 1 1 1 1"];
        for first in additions {
            for second in additions {
                pair.call("DEL set");
                for members in [first, second, "4 5"] {
                    let change = format!("SADD set {members}");
                    pair.pipeline(&[&change, "SMEMBERS set", "OBJECT ENCODING set"]);
                }
            }
        }
    });
}

#[test]
fn large_sets_combine_as_in_valkey() {
    each_pair(|pair| {
        for (key, step, prefix) in [("a", 2, "m"), ("b", 3, "m"), ("c", 5, ""), ("a", 7, "")] {
            let members = (0..600).map(|index| format!(" {prefix}{}", index * step));
            pair.call(&format!("SADD {key}{}", members.collect::<String>()));
        }
        for operation in ["SINTER", "SUNION", "SDIFF"] {
            for keys in ["a b", "a c", "c a b"] {
                pair.script(&format!(
                    "{operation} {keys}\n{operation}STORE out {keys}\nSMEMBERS out"
                ));
            }
        }
        pair.call("SINTERCARD 2 a b LIMIT 150");
    });
}
