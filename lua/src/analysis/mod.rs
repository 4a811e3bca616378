//! Decides from its source whether a script touches only the keys that it was given.
//!
//! The reader walks the code and gives each expression a [`Value`]: one of the few things that it
//! tracks, or `Unknown`. The tracked things that confer power (the `KEYS` table, the `redis` table
//! and its call functions) may be used only in ways that the reader understands. If one *escapes*,
//! by being stored, passed on or returned, the reader gives up. So it sees every command that can
//! run, and knows that `KEYS` is never changed. A local has the value that it was declared with
//! unless it is assigned to anywhere, which a first pass finds out.

mod expressions;
mod lexer;
mod statements;
#[cfg(test)]
mod tests;

use std::collections::HashSet;

use lexer::{Lexer, Token};

use crate::source::code;
use crate::{Library, Script};

/// Longer code is not worth reading: it is hardly ever this simple.
const MAX_SOURCE_BYTES: usize = 256 << 10;
/// Lua's own limit.
const MAX_DEPTH: usize = 200;

/// The keys that a script may touch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    DeclaredKeys,
    Anything,
}

/// What is known of one argument of `redis.call`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Argument<'a> {
    Literal(&'a [u8]),
    /// One of the declared keys.
    Key,
    Unknown,
    /// Any number of declared keys. Only ever last.
    Keys,
    /// Any number of unknown values. Only ever last.
    Unknowns,
}

/// Says whether a command, name first, is sure to touch only declared keys.
pub type Judge<'j> = &'j dyn Fn(&[Argument]) -> bool;

impl Script {
    /// The script must have compiled.
    pub fn reach(&self, stays_in_keys: Judge) -> Reach {
        read(code(&self.source), Unit::Script, stays_in_keys)
    }
}

impl Library {
    /// The widest reach of any of its functions.
    pub fn reach(&self, stays_in_keys: Judge) -> Reach {
        read(code(&self.source), Unit::Library, stays_in_keys)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Unit {
    Script,
    Library,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Value<'a> {
    Unknown,
    /// What a call or `...` gives: any number of values.
    Unknowns,
    Literal(&'a [u8]),
    /// An element of `KEYS`, or nil.
    Key,
    /// `unpack(KEYS)`
    Keys,
    KeyTable,
    /// `ipairs(KEYS)`, whose second value is the table itself.
    KeyIterator,
    Api,
    /// `redis.call` or `redis.pcall`
    Call,
    Register,
    Unpack,
    Iterate,
    /// A function literal, by its number in the source.
    Function(usize),
}

/// The reader cannot vouch for the code.
struct Doubt;

type Reading<T = ()> = Result<T, Doubt>;

/// What the first pass finds out for the second.
#[derive(Default)]
struct Facts {
    /// Locals, by their number in the source, that are assigned to.
    reassigned: HashSet<usize>,
    /// Functions that are registered, and so get the keys as their first argument.
    callbacks: HashSet<usize>,
}

struct Local<'a> {
    name: &'a [u8],
    number: usize,
    value: Value<'a>,
    /// How many function literals enclose it.
    nesting: usize,
}

struct Reader<'a, 'j> {
    unit: Unit,
    lexer: Lexer<'a>,
    token: Token<'a>,
    /// Absent in the first pass.
    judge: Option<Judge<'j>>,
    facts: Facts,
    scope: Vec<Local<'a>>,
    locals_seen: usize,
    functions_seen: usize,
    nesting: usize,
    depth: usize,
}

fn read(source: &[u8], unit: Unit, judge: Judge) -> Reach {
    let pass = |judge, facts| {
        let mut lexer = Lexer(source);
        let mut reader = Reader {
            unit,
            token: lexer.next(),
            lexer,
            judge,
            facts,
            scope: Vec::new(),
            locals_seen: 0,
            functions_seen: 0,
            nesting: 0,
            depth: 0,
        };
        reader.block()?;
        require(reader.token == Token::End).map(|()| reader.facts)
    };
    let outcome = require(source.len() <= MAX_SOURCE_BYTES)
        .and_then(|()| pass(None, Facts::default()))
        .and_then(|facts| pass(Some(judge), facts));
    outcome.map_or(Reach::Anything, |_| Reach::DeclaredKeys)
}

fn require(condition: bool) -> Reading {
    if condition { Ok(()) } else { Err(Doubt) }
}

impl<'a> Reader<'a, '_> {
    fn advance(&mut self) -> Token<'a> {
        std::mem::replace(&mut self.token, self.lexer.next())
    }

    fn is_at(&self, symbol: &str) -> bool {
        self.token == Token::Symbol(symbol.as_bytes())
    }

    fn accept(&mut self, symbol: &str) -> bool {
        let found = self.is_at(symbol);
        if found {
            self.advance();
        }
        found
    }

    fn expect(&mut self, symbol: &str) -> Reading {
        require(self.accept(symbol))
    }

    fn name(&mut self) -> Reading<&'a [u8]> {
        match self.advance() {
            Token::Name(name) => Ok(name),
            _ => Err(Doubt),
        }
    }

    /// Bounds the reader's own recursion.
    fn deeper<T>(&mut self, read: impl FnOnce(&mut Self) -> Reading<T>) -> Reading<T> {
        self.depth += 1;
        require(self.depth <= MAX_DEPTH)?;
        let result = read(self);
        self.depth -= 1;
        result
    }

    /// The value goes where the reader cannot follow it.
    fn escape(&self, value: Value) -> Reading {
        require(match value {
            Value::KeyTable | Value::KeyIterator | Value::Api | Value::Call | Value::Register => {
                false
            }
            // Its caller could pass anything as the keys.
            Value::Function(number) => !self.facts.callbacks.contains(&number),
            _ => true,
        })
    }

    fn declare(&mut self, name: &'a [u8], mut value: Value<'a>) -> Reading {
        let number = self.locals_seen;
        self.locals_seen += 1;
        if self.facts.reassigned.contains(&number) {
            self.escape(value)?;
            value = Value::Unknown;
        }
        let nesting = self.nesting;
        self.scope.push(Local {
            name,
            number,
            value,
            nesting,
        });
        Ok(())
    }

    fn local(&self, name: &[u8]) -> Option<&Local<'a>> {
        self.scope.iter().rfind(|local| local.name == name)
    }

    fn variable(&self, name: &[u8]) -> Reading<Value<'a>> {
        if let Some(local) = self.local(name) {
            // In a library a closure can outlive the call whose keys it captured.
            let may_be_stale = self.unit == Unit::Library && local.nesting < self.nesting;
            return match local.value {
                Value::Key | Value::KeyTable if may_be_stale => Err(Doubt),
                value => Ok(value),
            };
        }
        Ok(match name {
            b"KEYS" if self.unit == Unit::Script => Value::KeyTable,
            b"redis" | b"server" => Value::Api,
            b"unpack" => Value::Unpack,
            b"ipairs" | b"pairs" => Value::Iterate,
            b"_G" | b"load" | b"loadstring" => return Err(Doubt),
            _ => Value::Unknown,
        })
    }
}
