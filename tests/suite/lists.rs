use keyloom_tests::{compare, each_pair};

#[test]
fn bad_list_arguments_get_valkeys_errors_in_valkeys_order() {
    compare(
        "SET text x
        RPUSH list a b c
        LPOP list -1
        LPOP list 1 2
        LPOP list 0
        LPOP missing 0
        LINDEX missing x
        LINDEX text x
        LSET missing x a
        LSET list 3 a
        LREM text x a
        LREM list -9223372036854775808 a
        LINSERT text NEAR a b
        LPOS list a RANK 0
        LPOS list a RANK -9223372036854775808
        LPOS list a COUNT -1
        LPOS list a MAXLEN x
        LPOS list a RANK
        LMPOP 0 list LEFT
        LMPOP 2 list LEFT
        LMPOP 1 list LEFT COUNT 0
        LMPOP 1 list LEFT COUNT 1 COUNT 1
        BLMPOP x 1 list UP
        BLMPOP x 1 list LEFT
        BLMOVE list list UP LEFT x
        BLPOP list -1
        BLPOP list 0x7FFFFFFFFFFFFF
        BLPOP list 1e400
        BLPOP list 0x1
        BRPOP missing text 0
        LMOVE list text LEFT LEFT
        LRANGE list -9223372036854775808 9223372036854775807",
    );
}

#[test]
fn rotating_a_single_element_keeps_the_deadline() {
    compare(
        "RPUSH list a
        EXPIRE list 1000
        RPOPLPUSH list list
        LMOVE list list LEFT LEFT
        TTL list
        LMOVE list other LEFT RIGHT
        EXISTS list
        TTL other",
    );
}

#[test]
fn blocking_commands_time_out_and_do_not_wait_inside_multi() {
    let commands = "BLPOP a b 0.01
        BRPOP a b 0.01
        BLMPOP 0.01 2 a b RIGHT COUNT 2
        BLMOVE b c LEFT RIGHT 0.01
        BRPOPLPUSH b c 0.01";
    compare(&format!(
        "{commands}\nMULTI\n{commands}\nEXEC\nRPUSH b 1 2 3 4 5 6 7\n{commands}\nLRANGE c 0 -1"
    ));
}

#[test]
fn a_list_changes_encoding_at_the_limit_and_back_at_half_of_it() {
    each_pair(|pair| {
        for (limit, element) in [(8, "x".into()), (-1, "x".repeat(500))] {
            pair.call(&format!("CONFIG SET list-max-listpack-size {limit}"));
            for change in [format!("RPUSH list {element}"), "RPOP list".into()] {
                for _ in 0..10 {
                    pair.pipeline(&[&change, "OBJECT ENCODING list"]);
                }
            }
        }
    });
}

#[test]
fn changes_in_the_middle_of_a_list_of_many_nodes_agree_with_valkey() {
    each_pair(|pair| {
        pair.call("CONFIG SET list-max-listpack-size 3");
        let mut rng = fastrand::Rng::with_seed(1);
        for step in 0..400 {
            let (index, element) = (rng.i32(-40..40), rng.u8(..20));
            let line = match rng.u8(..10) {
                0 => format!("LINSERT list AFTER {element} {step}"),
                1 => format!("LSET list {index} {}", "x".repeat(step)),
                2 => format!("LREM list {} {element}", index / 10),
                3 => format!("LTRIM list {} -2", step % 4),
                4 => format!("LPOS list {element} RANK {} COUNT 2", index / 10),
                5 => format!("LRANGE list {index} {element}"),
                6 => format!("RPOP list {}", step % 5),
                7 => format!("LPUSH list {element} {index}"),
                _ => format!("RPUSH list {element} 1 2"),
            };
            pair.pipeline(&[line, format!("LINDEX list {index}")]);
        }
        pair.call("LRANGE list 0 -1");
    });
}
