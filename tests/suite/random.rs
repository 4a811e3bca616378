//! Random commands from `grammar.txt`, held against Valkey. `KEYLOOM_SEED`, `KEYLOOM_STEPS` and
//! `KEYLOOM_FAMILY` choose the run.

use std::env;

use fastrand::Rng;
use keyloom_tests::each_pair;

fn expand(shape: &str, rng: &mut Rng) -> String {
    let mut line = Vec::new();
    for slot in shape.split(' ') {
        if slot.starts_with('[') && rng.bool() {
            continue;
        }
        let choices: Vec<_> = slot.trim_matches(['[', ']']).split('|').collect();
        for word in rng.choice(choices).unwrap().split(',') {
            let pool: &[&str] = match word {
                "$k" => &["a", "b", "c", "d", "{a}e"],
                "$v" => &["x", "y", "xyz", "1", "-7", "1.5", "''"],
                "$n" => &["0", "1", "2", "5", "-1", "-3", "0.5", "x"],
                "$ttl" => &["10000", "50000", "0", "-1", "x"],
                _ => &[word],
            };
            line.push(pool[rng.usize(..pool.len())]);
        }
    }
    line.join(" ")
}

#[test]
fn random_commands_agree_with_valkey() {
    let number = |name, default| env::var(name).map_or(default, |text| text.parse().expect(name));
    let (seed, steps) = (number("KEYLOOM_SEED", 1), number("KEYLOOM_STEPS", 1000));
    let family = env::var("KEYLOOM_FAMILY").ok();
    let shapes: Vec<_> = (include_str!("grammar.txt").split("\n= ").skip(1))
        .filter(|group| family.is_none() || group.lines().next() == family.as_deref())
        .flat_map(|group| group.lines().skip(1).filter(|line| !line.is_empty()))
        .collect();
    assert!(!shapes.is_empty(), "no family is called {family:?}");
    let mut rng = Rng::with_seed(seed);
    each_pair(|pair| {
        for _ in 0..steps {
            let depth = if rng.bool() { 1 } else { rng.usize(2..10) };
            let lines: Vec<_> = (0..depth)
                .map(|_| expand(shapes[rng.usize(..shapes.len())], &mut rng))
                .collect();
            println!("KEYLOOM_SEED={seed}: {}", lines.join("; "));
            pair.pipeline(&lines);
        }
    });
}
