//! Replies to Lua values, and Lua values to replies.

use keyloom_protocol::{Reply, Token, Version};

use crate::stack::{Index, Kind, Stack};

/// How deep a script's result may nest.
const MAX_DEPTH: usize = 1000;

/// Pushes the reply at the start of `input`, and moves `input` past it.
pub fn push_reply(stack: &mut Stack, input: &mut &[u8], version: Version) {
    let Ok(Some((token, len))) = Token::parse(input) else {
        stack.fail("the command gave no reply");
    };
    *input = &input[len..];
    if token.children() > 0 {
        stack.reserve(8);
    }
    match token {
        Token::Integer(number) => stack.push_number(number as f64),
        Token::Bulk(bytes) => stack.push_bytes(bytes),
        Token::Boolean(truth) => stack.push_boolean(truth),
        Token::Null | Token::NullArray if version == Version::Resp2 => stack.push_boolean(false),
        Token::Null | Token::NullArray => stack.push_nil(),
        Token::Simple(text) => push_tagged(stack, "ok", text),
        Token::Error(text) => push_tagged(stack, "err", text),
        Token::BigNumber(digits) => push_tagged(stack, "big_number", digits),
        Token::Double(text) => {
            let number = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
            stack.push_number(number.unwrap_or(f64::NAN));
            tag(stack, "double");
        }
        Token::Verbatim(text) => {
            push_tagged(stack, "format", text.get(..3).unwrap_or_default());
            stack.push_bytes(text.get(4..).unwrap_or_default());
            stack.set_field(-2, "string");
            tag(stack, "verbatim_string");
        }
        Token::Array(len) | Token::Push(len) => {
            stack.push_table(len, 0);
            for position in 1..=len {
                push_reply(stack, input, version);
                stack.set_item(-2, position as Index);
            }
        }
        Token::Set(len) => {
            stack.push_table(0, 0);
            for _ in 0..len {
                push_reply(stack, input, version);
                stack.push_boolean(true);
                stack.set(-3);
            }
            tag(stack, "set");
        }
        Token::Map(pairs) => {
            stack.push_table(0, 0);
            for _ in 0..pairs {
                push_reply(stack, input, version);
                push_reply(stack, input, version);
                stack.set(-3);
            }
            tag(stack, "map");
        }
        Token::Attribute(pairs) => {
            for _ in 0..pairs * 2 {
                push_reply(stack, input, version);
                stack.pop(1);
            }
            push_reply(stack, input, version);
        }
    }
}

/// Pushes a table with one field.
pub fn push_tagged(stack: &mut Stack, name: &str, text: &[u8]) {
    stack.push_bytes(text);
    tag(stack, name);
}

/// Replaces the top value with a table that holds it under `name`.
pub fn tag(stack: &mut Stack, name: &str) {
    stack.push_table(0, 1);
    stack.insert(-2);
    stack.set_field(-2, name);
}

/// Writes the value on top of the stack. Metatables are ignored, so no script code runs.
pub fn write_result(stack: &mut Stack, reply: &mut Reply) {
    let context = stack.context();
    let mut writer = Writer {
        version: context.version.get(),
        ceiling: reply.position().saturating_add(context.limit_bytes.get()),
        reply,
    };
    let top = stack.top();
    writer.value(stack, top, 0);
}

struct Writer<'a, 'b> {
    reply: &'a mut Reply<'b>,
    /// The version that the script chose, which decides what its booleans mean.
    version: Version,
    /// A few tables that refer to each other can spell an endless reply.
    ceiling: usize,
}

impl Writer<'_, '_> {
    fn value(&mut self, stack: &mut Stack, index: Index, depth: usize) {
        if self.reply.position() > self.ceiling || self.reply.overflowed() {
            stack.out_of_memory();
        }
        match stack.kind(index) {
            Kind::String => self.reply.bulk(stack.bytes(index).unwrap_or_default()),
            Kind::Number => self.reply.integer(truncate(stack.number(index))),
            Kind::Boolean if self.version == Version::Resp3 => {
                self.reply.boolean(stack.truth(index));
            }
            Kind::Boolean if stack.truth(index) => self.reply.integer(1),
            Kind::Table if depth == MAX_DEPTH || !stack.has_room(8) => {
                self.reply.error("ERR reached lua stack limit");
            }
            Kind::Table => {
                let top = stack.top();
                self.table(stack, index, depth + 1);
                stack.set_top(top);
            }
            _ => self.reply.null(),
        }
    }

    fn table(&mut self, stack: &mut Stack, table: Index, depth: usize) {
        if let Some(text) = text_field(stack, table, "err") {
            self.reply.error(without_line_end(text));
        } else if let Some(text) = text_field(stack, table, "ok") {
            self.reply.simple(text);
        } else if has_field(stack, table, "double", Kind::Number) {
            self.reply.double(stack.number(-1));
        } else if let Some(digits) = text_field(stack, table, "big_number") {
            let flatten = |&byte| {
                if matches!(byte, b'\r' | b'\n') {
                    b' '
                } else {
                    byte
                }
            };
            self.reply
                .big_number(&digits.iter().map(flatten).collect::<Vec<_>>());
        } else if has_field(stack, table, "verbatim_string", Kind::Table)
            && let fields = stack.top()
            && has_field(stack, fields, "format", Kind::String)
            && has_field(stack, fields, "string", Kind::String)
            && let (Some(format), Some(text)) = (stack.bytes(-2), stack.bytes(-1))
        {
            let format = std::array::from_fn(|index| *format.get(index).unwrap_or(&b' '));
            self.reply.verbatim(&format, text);
        } else if has_field(stack, table, "map", Kind::Table) {
            let map = stack.top();
            self.reply.map(count_pairs(stack, map));
            stack.each_pair(map, |stack| {
                self.value(stack, map + 1, depth);
                self.value(stack, map + 2, depth);
            });
        } else if has_field(stack, table, "set", Kind::Table) {
            let set = stack.top();
            self.reply.set(count_pairs(stack, set));
            stack.each_pair(set, |stack| self.value(stack, set + 1, depth));
        } else {
            self.array(stack, table, depth);
        }
    }

    /// The items up to the first nil.
    fn array(&mut self, stack: &mut Stack, table: Index, depth: usize) {
        let mut len = 0;
        while stack.get_item(table, len + 1) != Kind::Nil {
            stack.pop(1);
            len += 1;
        }
        self.reply.array(len as usize);
        for position in 1..=len {
            stack.get_item(table, position);
            let item = stack.top();
            self.value(stack, item, depth);
            stack.pop(1);
        }
    }
}

pub fn without_line_end(mut text: &[u8]) -> &[u8] {
    while let [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    text
}

/// Leaves the field on the stack if it is of that kind.
fn has_field(stack: &mut Stack, table: Index, name: &str, kind: Kind) -> bool {
    let found = stack.get_field(table, name) == kind;
    if !found {
        stack.pop(1);
    }
    found
}

/// Leaves the field on the stack if it is a string.
pub fn text_field<'a>(stack: &'a mut Stack, table: Index, name: &str) -> Option<&'a [u8]> {
    has_field(stack, table, name, Kind::String).then(|| stack.bytes(-1))?
}

pub fn count_pairs(stack: &mut Stack, table: Index) -> usize {
    let mut pairs = 0;
    stack.each_pair(table, |_| pairs += 1);
    pairs
}

/// A number that no integer holds becomes the least integer, as in Valkey on x86-64.
fn truncate(number: f64) -> i64 {
    match number.abs() < -(i64::MIN as f64) {
        true => number as i64,
        false => i64::MIN,
    }
}
