//! Reading a row's line of syntax into the tree of arguments that COMMAND DOCS gives. The lines are
//! the table's own, so a malformed one is a bug, and the test of COMMAND DOCS reads them all.

use std::iter::Peekable;

#[derive(Default)]
pub struct Argument {
    pub name: String,
    /// In Redis's words: `string`, `key`, `pure-token`, `oneof`, `block` and so on.
    pub kind: &'static str,
    /// The word that comes before it.
    pub token: Option<&'static str>,
    pub is_optional: bool,
    pub repeats: bool,
    /// Its token is repeated with it.
    pub repeats_token: bool,
    pub parts: Vec<Argument>,
}

impl Argument {
    /// How many keys it and its parts name.
    pub fn key_count(&self) -> usize {
        usize::from(self.kind == "key") + self.parts.iter().map(Self::key_count).sum::<usize>()
    }

    /// A group of one is that one.
    fn group(kind: &'static str, mut parts: Vec<Argument>) -> Self {
        if parts.len() == 1 {
            return parts.remove(0);
        }
        let names = Vec::from_iter(parts.iter().map(|part| &*part.name));
        let name = names.join(if kind == "oneof" { "-or-" } else { "-" });
        Self {
            name,
            kind,
            parts,
            ..Self::default()
        }
    }

    fn word(word: &'static str) -> Self {
        let (name, kind) = match word.split_once(':') {
            _ if !word.starts_with(char::is_lowercase) => (word, "pure-token"),
            None if word == "key" => (word, "key"),
            None => (word, "string"),
            Some((name, "int")) => (name, "integer"),
            Some((name, "float")) => (name, "double"),
            Some((name, "time")) => (name, "unix-time"),
            Some((name, kind @ ("key" | "pattern"))) => (name, kind),
            Some(_) => panic!("{word} has an unknown type"),
        };
        Self {
            name: name.to_lowercase(),
            kind,
            token: (kind == "pure-token").then_some(word),
            ..Self::default()
        }
    }

    /// Whether it is a token that introduces `next`.
    fn introduces(&self, next: &Argument) -> bool {
        self.kind == "pure-token" && !self.is_optional && !next.is_optional && next.token.is_none()
    }
}

pub fn arguments(syntax: &'static str) -> Vec<Argument> {
    let mut symbols = symbols(syntax).peekable();
    let arguments = sequence(&mut symbols);
    assert!(symbols.next().is_none(), "{syntax} has a stray sign");
    arguments
}

/// Words, brackets, bars and dots.
fn symbols(mut rest: &'static str) -> impl Iterator<Item = &'static str> {
    std::iter::from_fn(move || {
        rest = rest.trim_start();
        let len = match rest.find([' ', '[', ']', '(', ')', '|', '.']) {
            Some(0) if rest.starts_with("...") => 3,
            Some(len) => len.max(1),
            None => rest.len(),
        };
        let symbol;
        (symbol, rest) = rest.split_at(len);
        (len > 0).then_some(symbol)
    })
}

fn sequence(symbols: &mut Peekable<impl Iterator<Item = &'static str>>) -> Vec<Argument> {
    let mut arguments: Vec<Argument> = Vec::new();
    while let Some(symbol) = symbols.next_if(|symbol| !matches!(*symbol, "]" | ")" | "|")) {
        let mut argument = match symbol {
            "[" => Argument {
                is_optional: true,
                ..choice(symbols, "]")
            },
            "(" => choice(symbols, ")"),
            word => Argument::word(word),
        };
        if symbols.next_if_eq(&"...").is_some() {
            (argument.repeats, argument.repeats_token) = (true, argument.token.is_some());
        }
        if let Some(token) = arguments.pop_if(|last| last.introduces(&argument)) {
            argument.token = token.token;
        }
        arguments.push(argument);
    }
    arguments
}

fn choice(symbols: &mut Peekable<impl Iterator<Item = &'static str>>, end: &str) -> Argument {
    let mut choices = vec![Argument::group("block", sequence(symbols))];
    while symbols.next_if_eq(&"|").is_some() {
        choices.push(Argument::group("block", sequence(symbols)));
    }
    assert_eq!(symbols.next(), Some(end), "a bracket is not closed");
    Argument::group("oneof", choices)
}
