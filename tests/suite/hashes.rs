use keyloom_tests::{compare, each_pair};

#[test]
fn bad_hash_arguments_get_valkeys_errors_and_create_nothing() {
    compare(
        "SET text x
        HSET hash word x top 9223372036854775807 endless inf
        HSET missing a 1 b
        HMSET missing a 1 b
        HINCRBY hash word 1
        HINCRBY hash top 1
        HINCRBY text a x
        HINCRBYFLOAT hash word 1
        HINCRBYFLOAT hash endless 1
        HINCRBYFLOAT missing a inf
        HINCRBYFLOAT text a x
        HRANDFIELD hash -9223372036854775808
        HRANDFIELD hash 9223372036854775807 WITHVALUES
        HRANDFIELD hash 1 WITHSCORES
        HSCAN missing 0 NONSENSE
        HSCAN text x
        HSCAN hash 0 COUNT 0
        HSCAN hash 0 TYPE hash
        HGETALL hash
        EXISTS missing",
    );
}

#[test]
fn a_small_hash_keeps_its_order_and_the_spelling_of_its_numbers() {
    compare(
        r#"HSET hash z 007 -0 +1 12 -9223372036854775808 "\x80" "\xc0\x81" "" ""
        HSET hash 12 twelve
        HINCRBYFLOAT hash z 0.1
        HSCAN hash 0 COUNT 1
        HSCAN hash 0 MATCH 1* NOVALUES
        HRANDFIELD hash 9 WITHVALUES
        HMGET hash 0 -0 "\x80" 012
        HSTRLEN hash z"#,
    );
}

#[test]
fn a_hash_becomes_a_table_when_too_long_or_too_wide_and_keeps_its_fields() {
    each_pair(|pair| {
        pair.call("CONFIG SET hash-max-listpack-entries 3 hash-max-listpack-value 4");
        for change in [
            "HSET hash 3 four",
            "HSET hash 3 fives",
            "HSET hash fives 3",
            "HSET hash 3 3 4 4",
            "HSET hash 1 1 1 1 1 1 1 1",
            "HSETNX hash 1 fives",
            "HINCRBY hash 1 9999",
        ] {
            pair.script(&format!(
                "DEL hash\nHSET hash 1 1 2 b\n{change}\nHGETALL hash\nOBJECT ENCODING hash"
            ));
        }
    });
}
