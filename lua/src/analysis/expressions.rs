//! The reader's walk over expressions.

use super::lexer::Token;
use super::{Argument, Doubt, Reader, Reading, Value, require};

const BINARY_OPERATORS: [&str; 15] = [
    "+", "-", "*", "/", "%", "^", "..", "==", "~=", "<", "<=", ">", ">=", "and", "or",
];

/// What assigning to an expression would change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place<'a> {
    Variable(&'a [u8]),
    KeyTableField,
    Field,
}

impl<'a> Reader<'a, '_> {
    pub(super) fn expressions(&mut self) -> Reading<Vec<Value<'a>>> {
        let mut values = Vec::new();
        loop {
            let value = self.expression()?;
            if !self.accept(",") {
                values.push(value);
                return Ok(values);
            }
            values.push(self.single(value)?);
        }
    }

    pub(super) fn discard_expression(&mut self) -> Reading {
        let value = self.expression()?;
        self.escape(value)
    }

    pub(super) fn discard_expressions(&mut self) -> Reading {
        let values = self.expressions()?;
        self.escape_all(&values)
    }

    pub(super) fn escape_all(&self, values: &[Value]) -> Reading {
        values.iter().try_for_each(|&value| self.escape(value))
    }

    /// The first of what may be several values.
    pub(super) fn single(&self, value: Value<'a>) -> Reading<Value<'a>> {
        match value {
            Value::Keys => Ok(Value::Key),
            Value::Unknowns => Ok(Value::Unknown),
            Value::KeyIterator => Err(Doubt),
            value => Ok(value),
        }
    }

    /// Precedence does not matter, since any operator's result is unknown.
    fn expression(&mut self) -> Reading<Value<'a>> {
        let mut value = self.operand()?;
        while BINARY_OPERATORS
            .iter()
            .any(|operator| self.accept(operator))
        {
            let right = self.operand()?;
            self.escape_all(&[value, right])?;
            value = Value::Unknown;
        }
        Ok(value)
    }

    fn operand(&mut self) -> Reading<Value<'a>> {
        self.deeper(|reader| match reader.token {
            Token::Name(_) | Token::Symbol(b"(") => Ok(reader.suffixed()?.0),
            Token::Symbol(b"{") => {
                let fields = reader.table()?;
                reader.escape_all(&fields).map(|()| Value::Unknown)
            }
            _ => match reader.advance() {
                Token::Literal(text) => Ok(Value::Literal(text)),
                Token::Constant | Token::Symbol(b"nil" | b"true" | b"false") => Ok(Value::Unknown),
                Token::Symbol(b"...") => Ok(Value::Unknowns),
                Token::Symbol(b"function") => reader.function_body(),
                // These give a number or a boolean, never the operand.
                Token::Symbol(b"#" | b"-" | b"not") => reader.operand().map(|_| Value::Unknown),
                _ => Err(Doubt),
            },
        })
    }

    /// A name or a bracketed expression, then any indexes and calls.
    pub(super) fn suffixed(&mut self) -> Reading<(Value<'a>, Place<'a>)> {
        let (mut value, mut place) = if self.accept("(") {
            let value = self.expression()?;
            self.expect(")")?;
            (self.single(value)?, Place::Field)
        } else {
            let name = self.name()?;
            (self.variable(name)?, Place::Variable(name))
        };
        loop {
            let owner = value;
            value = match self.token {
                Token::Symbol(b"." | b"[") => self.index(owner)?,
                Token::Symbol(b":") => {
                    self.advance();
                    self.name()?;
                    self.escape(owner)?;
                    self.call(Value::Unknown)?
                }
                Token::Symbol(b"(" | b"{") | Token::Literal(_) | Token::Constant => {
                    self.call(owner)?
                }
                _ => return Ok((value, place)),
            };
            place = if owner == Value::KeyTable {
                Place::KeyTableField
            } else {
                Place::Field
            };
        }
    }

    fn index(&mut self, owner: Value) -> Reading<Value<'a>> {
        let field = if self.advance() == Token::Symbol(b".") {
            Some(self.name()?)
        } else {
            self.discard_expression()?;
            self.expect("]")?;
            None
        };
        match (owner, field) {
            (Value::KeyTable, _) => Ok(Value::Key),
            (Value::Api, Some(b"call" | b"pcall")) => Ok(Value::Call),
            (Value::Api, Some(b"register_function")) => Ok(Value::Register),
            (Value::Api, Some(_)) => Ok(Value::Unknown),
            _ => self.escape(owner).map(|()| Value::Unknown),
        }
    }

    fn call(&mut self, callee: Value) -> Reading<Value<'a>> {
        if callee == Value::Register {
            return self.registration().map(|()| Value::Unknowns);
        }
        let arguments = self.arguments()?;
        match (callee, &arguments[..]) {
            (Value::Unpack, [Value::KeyTable, range @ ..]) => {
                return self.escape_all(range).map(|()| Value::Keys);
            }
            (Value::Iterate, [Value::KeyTable]) => return Ok(Value::KeyIterator),
            (Value::Call, _) => {
                let known: Vec<_> = arguments.iter().map(|&value| argument(value)).collect();
                require(self.judge.is_none_or(|judge| judge(&known)))?;
            }
            _ => self.escape(callee)?,
        }
        self.escape_all(&arguments)?;
        // A command has exactly one result.
        Ok(if callee == Value::Call {
            Value::Unknown
        } else {
            Value::Unknowns
        })
    }

    fn arguments(&mut self) -> Reading<Vec<Value<'a>>> {
        if !self.accept("(") {
            return Ok(vec![self.operand()?]);
        }
        let values = if self.is_at(")") {
            Vec::new()
        } else {
            self.expressions()?
        };
        self.expect(")").map(|()| values)
    }

    /// The arguments of `register_function`, positional or named.
    fn registration(&mut self) -> Reading {
        let is_bracketed = self.accept("(");
        let values = if self.is_at("{") {
            self.table()?
        } else {
            self.expressions()?
        };
        require(!is_bracketed || self.accept(")"))?;
        for value in values {
            match value {
                Value::Function(number) => drop(self.facts.callbacks.insert(number)),
                value => self.escape(value)?,
            }
        }
        Ok(())
    }

    /// The values of a table constructor.
    fn table(&mut self) -> Reading<Vec<Value<'a>>> {
        let mut values = Vec::new();
        self.expect("{")?;
        while !self.accept("}") {
            if self.accept("[") {
                self.discard_expression()?;
                self.expect("]")?;
                self.expect("=")?;
            } else if { self.lexer }.next() == Token::Symbol(b"=") {
                self.name()?;
                self.advance();
            }
            values.push(self.expression()?);
            require(self.accept(",") || self.accept(";") || self.is_at("}"))?;
        }
        Ok(values)
    }
}

fn argument(value: Value) -> Argument {
    match value {
        Value::Literal(text) => Argument::Literal(text),
        Value::Key => Argument::Key,
        Value::Keys => Argument::Keys,
        Value::Unknowns => Argument::Unknowns,
        _ => Argument::Unknown,
    }
}
