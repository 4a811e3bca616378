//! Splits Lua 5.1 source, which has already compiled, into tokens.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Token<'a> {
    Name(&'a [u8]),
    /// A keyword or punctuation.
    Symbol(&'a [u8]),
    /// A string without escapes, or a small whole number: the text is the value.
    Literal(&'a [u8]),
    /// Any other string or number.
    Constant,
    End,
}

const KEYWORDS: [&str; 21] = [
    "and", "break", "do", "else", "elseif", "end", "false", "for", "function", "if", "in", "local",
    "nil", "not", "or", "repeat", "return", "then", "true", "until", "while",
];
const LONG_SYMBOLS: [&str; 6] = ["...", "..", "==", "~=", "<=", ">="];

#[derive(Clone, Copy)]
pub struct Lexer<'a>(pub &'a [u8]);

impl<'a> Lexer<'a> {
    pub fn next(&mut self) -> Token<'a> {
        self.skip_blanks();
        let in_word = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_';
        let rest = self.0;
        match *rest {
            [] => Token::End,
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
                let number = self.take_while(|byte| byte.is_ascii_digit() || byte == b'.');
                if let [b'e' | b'E', b'+' | b'-', ..] = self.0 {
                    self.take(2);
                }
                let is_plain = self.take_while(in_word).is_empty()
                    && matches!(number, [b'0'..=b'9'] | [b'1'..=b'9', b'0'..=b'9']);
                if is_plain {
                    Token::Literal(number)
                } else {
                    Token::Constant
                }
            }
            [first, ..] if in_word(first) => match self.take_while(in_word) {
                word if KEYWORDS.iter().any(|keyword| keyword.as_bytes() == word) => {
                    Token::Symbol(word)
                }
                word => Token::Name(word),
            },
            [quote @ (b'"' | b'\''), ..] => self.quoted(quote),
            _ if self.skip_long_bracket() => Token::Constant,
            _ => {
                let long = LONG_SYMBOLS
                    .iter()
                    .find(|symbol| self.0.starts_with(symbol.as_bytes()));
                Token::Symbol(self.take(long.map_or(1, |symbol| symbol.len())))
            }
        }
    }

    fn skip_blanks(&mut self) {
        loop {
            self.take_while(|byte| byte.is_ascii_whitespace() || byte == 0x0b);
            if !self.0.starts_with(b"--") {
                return;
            }
            self.take(2);
            if !self.skip_long_bracket() {
                self.take_while(|byte| !matches!(byte, b'\n' | b'\r'));
            }
        }
    }

    fn quoted(&mut self, quote: u8) -> Token<'a> {
        self.take(1);
        let mut token = Token::Literal(self.take_while(|byte| byte != quote && byte != b'\\'));
        while self.take(1) == b"\\" {
            token = Token::Constant;
            self.take(1);
            self.take_while(|byte| byte != quote && byte != b'\\');
        }
        token
    }

    /// Skips `[==[ ... ]==]`, if that comes next.
    fn skip_long_bracket(&mut self) -> bool {
        let mut ahead = *self;
        let Some(level) = ahead.bracket(b'[') else {
            return false;
        };
        while !ahead.0.is_empty() {
            let mut closing = ahead;
            if closing.bracket(b']') == Some(level) {
                *self = closing;
                return true;
            }
            ahead.take(1);
        }
        false
    }

    /// The number of `=` between two of `bracket`.
    fn bracket(&mut self, bracket: u8) -> Option<usize> {
        (self.take(1) == [bracket]).then_some(())?;
        let level = self.take_while(|byte| byte == b'=').len();
        (self.take(1) == [bracket]).then_some(level)
    }

    fn take(&mut self, len: usize) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(len.min(self.0.len()));
        self.0 = rest;
        taken
    }

    fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> &'a [u8] {
        self.take(self.0.iter().take_while(|&&byte| wanted(byte)).count())
    }
}
