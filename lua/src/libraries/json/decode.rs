//! JSON to Lua values. Written here because scripts rely on lua-cjson's leniency: strings need not
//! be UTF-8, and numbers may be hexadecimal, infinite or NaN.

use std::ptr;

use super::DEPTH_CEILING;
use crate::context::JsonOptions;
use crate::stack::{Above, Output, Results, Stack};

pub extern "C-unwind" fn decode(stack: &mut Stack) -> Results {
    if stack.top() != 1 {
        stack.bad_argument(1, "expected 1 argument");
    }
    let ([input], stack) = stack.hold();
    if let [0, _, ..] | [_, 0, ..] = input {
        stack.fail("JSON parser does not support UTF-16 or UTF-32");
    }
    let options = stack.context().json.get();
    let mut decoder = Decoder {
        stack,
        options,
        input,
        at: 0,
        token_start: 0,
    };
    let first = decoder.token();
    decoder.value(first, 0);
    decoder.expect(Token::End, "the end");
    1
}

/// Reading a scalar also pushes it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Token {
    ObjectStart,
    ObjectEnd,
    ArrayStart,
    ArrayEnd,
    Colon,
    Comma,
    String,
    Number,
    Boolean,
    Null,
    End,
    Invalid(&'static str),
}

impl Token {
    fn name(self) -> &'static str {
        match self {
            Token::ObjectStart => "T_OBJ_BEGIN",
            Token::ObjectEnd => "T_OBJ_END",
            Token::ArrayStart => "T_ARR_BEGIN",
            Token::ArrayEnd => "T_ARR_END",
            Token::Colon => "T_COLON",
            Token::Comma => "T_COMMA",
            Token::String => "T_STRING",
            Token::Number => "T_NUMBER",
            Token::Boolean => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(reason) => reason,
        }
    }
}

struct Decoder<'a, 'lua> {
    stack: Above<'a, 'lua>,
    options: JsonOptions,
    /// A Lua string, so a zero byte follows it.
    input: &'a [u8],
    at: usize,
    token_start: usize,
}

impl Decoder<'_, '_> {
    fn value(&mut self, token: Token, depth: i64) {
        match token {
            Token::String | Token::Number | Token::Boolean | Token::Null => {}
            Token::ArrayStart => self.array(depth + 1),
            Token::ObjectStart => self.object(depth + 1),
            _ => self.unexpected(token, "value"),
        }
    }

    fn array(&mut self, depth: i64) {
        let mut next = self.open(depth, Token::ArrayEnd);
        let mut position = 0;
        while let Some(token) = next {
            self.value(token, depth);
            position += 1;
            self.stack.set_item(-2, position);
            next = self.after_item(Token::ArrayEnd, "comma or array end");
        }
    }

    fn object(&mut self, depth: i64) {
        let mut next = self.open(depth, Token::ObjectEnd);
        while let Some(key) = next {
            if key != Token::String {
                self.unexpected(key, "object key string");
            }
            self.expect(Token::Colon, "colon");
            let token = self.token();
            self.value(token, depth);
            self.stack.set(-3);
            next = self.after_item(Token::ObjectEnd, "comma or object end");
        }
    }

    /// Pushes a table, and returns the token that starts its first item.
    fn open(&mut self, depth: i64, end: Token) -> Option<Token> {
        if depth > self.options.decode_max_depth.min(DEPTH_CEILING) || !self.stack.has_room(8) {
            let at = self.at;
            self.stack.fail(format_args!(
                "Found too many nested data structures ({depth}) at character {at}"
            ));
        }
        self.stack.push_table(0, 0);
        Some(self.token()).filter(|&token| token != end)
    }

    /// The token that starts the next item.
    fn after_item(&mut self, end: Token, expected: &str) -> Option<Token> {
        match self.token() {
            Token::Comma => Some(self.token()),
            token if token == end => None,
            token => self.unexpected(token, expected),
        }
    }

    fn expect(&mut self, wanted: Token, expected: &str) {
        let token = self.token();
        if token != wanted {
            self.unexpected(token, expected);
        }
    }

    fn unexpected(&self, token: Token, expected: &str) -> ! {
        let (found, at) = (token.name(), self.token_start + 1);
        self.stack.fail(format_args!(
            "Expected {expected} but found {found} at character {at}"
        ))
    }

    fn peek(&self) -> u8 {
        *self.input.get(self.at).unwrap_or(&0)
    }

    fn skip(&mut self, text: &[u8]) -> bool {
        let found = self.input[self.at..].starts_with(text);
        self.at += if found { text.len() } else { 0 };
        found
    }

    fn token(&mut self) -> Token {
        while matches!(self.peek(), b' ' | b'\t' | b'\n' | b'\r') {
            self.at += 1;
        }
        self.token_start = self.at;
        let punctuation = match self.peek() {
            0 => return Token::End,
            b'"' => return self.string(),
            b'{' => Token::ObjectStart,
            b'}' => Token::ObjectEnd,
            b'[' => Token::ArrayStart,
            b']' => Token::ArrayEnd,
            b':' => Token::Colon,
            b',' => Token::Comma,
            first => return self.word(first),
        };
        self.at += 1;
        punctuation
    }

    fn word(&mut self, first: u8) -> Token {
        if self.skip(b"true") || self.skip(b"false") {
            self.stack.push_boolean(first == b't');
            return Token::Boolean;
        }
        if self.skip(b"null") {
            self.stack.push_address(0);
            return Token::Null;
        }
        let rest = &self.input[self.at..];
        let digits = rest.strip_prefix(b"-").unwrap_or(rest);
        let starts_with = |word: &[u8]| {
            digits
                .get(..word.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(word))
        };
        let is_irregular = first == b'+'
            || matches!(digits, [b'0', b'0'..=b'9' | b'x' | b'X', ..])
            || starts_with(b"inf")
            || starts_with(b"nan");
        let is_allowed = !is_irregular || self.options.decode_invalid;
        match first {
            b'-' | b'0'..=b'9' if is_allowed => self.number(),
            b'-' | b'0'..=b'9' => Token::Invalid("invalid number"),
            _ if is_irregular && is_allowed => self.number(),
            _ => Token::Invalid("invalid token"),
        }
    }

    fn number(&mut self) -> Token {
        let start = self.input[self.at..].as_ptr();
        let mut end = ptr::null_mut();
        // SAFETY: the input is followed by a zero byte, where `strtod` stops at the latest.
        let number = unsafe { libc::strtod(start.cast(), &mut end) };
        if end.addr() == start.addr() {
            return Token::Invalid("invalid number");
        }
        self.at += end.addr() - start.addr();
        self.stack.push_number(number);
        Token::Number
    }

    fn string(&mut self) -> Token {
        let (out, opening_quote) = (Output::new(&self.stack), self.at);
        self.at += 1;
        loop {
            let rest = &self.input[self.at..];
            let len = rest
                .iter()
                .take_while(|byte| !matches!(byte, 0 | b'"' | b'\\'))
                .count();
            out.write(&rest[..len]);
            self.at += len;
            self.token_start = self.at;
            let start = self.at;
            let unescaped = match rest[len..] {
                [b'"', ..] => break,
                [b'\\', b'u', ..] => match self.unicode_escape() {
                    Some(character) => character,
                    None => return Token::Invalid("invalid unicode escape code"),
                },
                [b'\\', byte @ (b'"' | b'\\' | b'/'), ..] => char::from(byte),
                [b'\\', b'b', ..] => '\x08',
                [b'\\', b'f', ..] => '\x0c',
                [b'\\', b'n', ..] => '\n',
                [b'\\', b'r', ..] => '\r',
                [b'\\', b't', ..] => '\t',
                [b'\\', ..] => return Token::Invalid("invalid escape code"),
                _ => return Token::Invalid("unexpected end of string"),
            };
            self.at = self.at.max(start + 2);
            out.write(unescaped.encode_utf8(&mut [0; 4]).as_bytes());
        }
        self.at += 1;
        self.token_start = opening_quote;
        out.push(&self.stack);
        Token::String
    }

    fn unicode_escape(&mut self) -> Option<char> {
        let first = self.code_unit()?;
        let is_first_half = (0xd800..0xdc00).contains(&first);
        let second = if is_first_half { self.code_unit()? } else { 0 };
        char::decode_utf16([first, second]).next()?.ok()
    }

    fn code_unit(&mut self) -> Option<u16> {
        let digits = self.input[self.at..].strip_prefix(b"\\u")?.get(..4)?;
        self.at += 6;
        digits.iter().try_fold(0, |unit, &digit| {
            Some(unit << 4 | char::from(digit).to_digit(16)? as u16)
        })
    }
}
