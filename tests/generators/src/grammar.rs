//! Random commands from `grammar.txt`.

use std::collections::HashMap;

use fastrand::Rng;

/// One command in this many loses its last word or gains a stray one.
const GARBLE_ONE_IN: u32 = 25;

pub struct Grammar {
    pools: HashMap<&'static str, Vec<&'static str>>,
    shapes: Vec<&'static str>,
    pub rng: Rng,
}

impl Grammar {
    /// `is_chosen` is given each family's name.
    pub fn load(is_chosen: impl Fn(&str) -> bool, seed: u64) -> Self {
        let (mut pools, mut shapes) = (HashMap::new(), Vec::new());
        let mut chosen = false;
        for line in include_str!("grammar.txt").lines() {
            match line.split_once(' ') {
                Some(("#", _)) => {}
                Some(("=", family)) => chosen = is_chosen(family),
                Some((name, words)) if name.starts_with('$') => {
                    pools.insert(name, words.split(' ').collect());
                }
                _ if chosen && !line.is_empty() => shapes.push(line),
                _ => {}
            }
        }
        assert!(!shapes.is_empty(), "no family is chosen");
        let rng = Rng::with_seed(seed);
        Self { pools, shapes, rng }
    }

    /// The commands of one shape.
    pub fn draw(&mut self) -> Vec<String> {
        let shape = self.shapes[self.rng.usize(..self.shapes.len())];
        let mut first_drawn = None;
        let mut commands: Vec<_> = (shape.split(" ; "))
            .map(|command| self.expand(command, &mut first_drawn))
            .collect();
        if let [words] = &mut commands[..]
            && self.rng.u32(..GARBLE_ONE_IN) == 0
        {
            if words.len() > 1 && self.rng.bool() {
                words.pop();
            } else {
                words.push("stray");
            }
        }
        // Too long for a packed collection, and for an embedded string in either server.
        let long = "long".repeat(40);
        let line = |words: &Vec<&str>| words.join(" ").replace("$long", &long);
        commands.iter().map(line).collect()
    }

    fn expand(
        &mut self,
        command: &'static str,
        first_drawn: &mut Option<&'static str>,
    ) -> Vec<&'static str> {
        let mut words = Vec::new();
        for slot in command.split(' ') {
            if slot.starts_with('[') && self.rng.bool() {
                continue;
            }
            let choices: Vec<_> = slot.trim_matches(['[', ']']).split('|').collect();
            for symbol in choices[self.rng.usize(..choices.len())].split(',') {
                let mut word = first_drawn.filter(|_| symbol == "$same").unwrap_or(symbol);
                while let Some(pool) = self.pools.get(word) {
                    word = pool[self.rng.usize(..pool.len())];
                }
                if word != symbol {
                    first_drawn.get_or_insert(word);
                }
                words.push(word);
            }
        }
        words
    }
}
