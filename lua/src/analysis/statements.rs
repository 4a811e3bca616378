//! The reader's walk over statements.

use super::expressions::Place;
use super::lexer::Token;
use super::{Reader, Reading, Value, require};

impl<'a> Reader<'a, '_> {
    pub(super) fn block(&mut self) -> Reading {
        self.scoped(Self::statements)
    }

    fn scoped(&mut self, read: impl FnOnce(&mut Self) -> Reading) -> Reading {
        let outer_locals = self.scope.len();
        self.deeper(read)?;
        self.scope.truncate(outer_locals);
        Ok(())
    }

    fn is_at_block_end(&self) -> bool {
        matches!(
            self.token,
            Token::End | Token::Symbol(b"end" | b"else" | b"elseif" | b"until")
        )
    }

    fn statements(&mut self) -> Reading {
        while !self.is_at_block_end() {
            self.statement()?;
            self.accept(";");
        }
        Ok(())
    }

    fn statement(&mut self) -> Reading {
        if self.accept("if") {
            self.conditional()
        } else if self.accept("while") {
            self.discard_expression()?;
            self.do_block()
        } else if self.is_at("do") {
            self.do_block()
        } else if self.accept("for") {
            self.scoped(Self::for_loop)
        } else if self.accept("repeat") {
            self.scoped(|reader| {
                reader.statements()?;
                reader.expect("until")?;
                reader.discard_expression()
            })
        } else if self.accept("function") {
            self.function_statement()
        } else if self.accept("local") {
            self.local_statement()
        } else if self.accept("return") {
            match self.is_at_block_end() || self.is_at(";") {
                true => Ok(()),
                false => self.discard_expressions(),
            }
        } else if self.accept("break") {
            Ok(())
        } else {
            self.call_or_assignment()
        }
    }

    fn do_block(&mut self) -> Reading {
        self.expect("do")?;
        self.block()?;
        self.expect("end")
    }

    fn conditional(&mut self) -> Reading {
        loop {
            self.discard_expression()?;
            self.expect("then")?;
            self.block()?;
            if !self.accept("elseif") {
                break;
            }
        }
        if self.accept("else") {
            self.block()?;
        }
        self.expect("end")
    }

    fn for_loop(&mut self) -> Reading {
        let names = self.names()?;
        let is_numeric = self.accept("=");
        if !is_numeric {
            self.expect("in")?;
        }
        let values = self.expressions()?;
        let is_over_keys = !is_numeric && values == [Value::KeyIterator];
        if !is_over_keys {
            self.escape_all(&values)?;
        }
        for (index, name) in names.into_iter().enumerate() {
            let is_key = is_over_keys && index == 1;
            self.declare(name, if is_key { Value::Key } else { Value::Unknown })?;
        }
        self.do_block()
    }

    fn function_statement(&mut self) -> Reading {
        let name = self.name()?;
        let mut place = Place::Variable(name);
        let mut is_method = false;
        while !self.is_at("(") {
            self.escape(self.variable(name)?)?;
            place = Place::Field;
            is_method = self.advance() == Token::Symbol(b":");
            self.name()?;
        }
        self.assign(place)?;
        self.scoped(|reader| {
            if is_method {
                reader.declare(b"self", Value::Unknown)?;
            }
            reader.function_body().map(drop)
        })
    }

    fn local_statement(&mut self) -> Reading {
        if self.accept("function") {
            let name = self.name()?;
            self.declare(name, Value::Function(self.functions_seen))?;
            return self.function_body().map(drop);
        }
        let names = self.names()?;
        let mut values = if self.accept("=") {
            self.expressions()?
        } else {
            Vec::new()
        };
        let filler = if values.last() == Some(&Value::Keys) {
            Value::Key
        } else {
            Value::Unknown
        };
        values.resize(names.len(), filler);
        for (name, value) in names.into_iter().zip(values) {
            self.declare(name, self.single(value)?)?;
        }
        Ok(())
    }

    fn call_or_assignment(&mut self) -> Reading {
        let (_, mut place) = self.suffixed()?;
        if !self.is_at(",") && !self.is_at("=") {
            return Ok(());
        }
        loop {
            self.assign(place)?;
            if !self.accept(",") {
                break;
            }
            place = self.suffixed()?.1;
        }
        self.expect("=")?;
        self.discard_expressions()
    }

    fn assign(&mut self, place: Place) -> Reading {
        if let Place::Variable(name) = place
            && let Some(local) = self.local(name)
        {
            self.facts.reassigned.insert(local.number);
        }
        require(place != Place::KeyTableField)
    }

    /// From the parameter list to `end`.
    pub(super) fn function_body(&mut self) -> Reading<Value<'a>> {
        let number = self.functions_seen;
        self.functions_seen += 1;
        self.nesting += 1;
        self.scoped(|reader| {
            let is_callback = reader.facts.callbacks.contains(&number);
            let mut value = if is_callback {
                Value::KeyTable
            } else {
                Value::Unknown
            };
            reader.expect("(")?;
            while !reader.accept(")") {
                if reader.accept("...") {
                    // Lua 5.1 gathers the extra arguments in a local called `arg`.
                    reader.declare(b"arg", Value::Unknown)?;
                } else {
                    let name = reader.name()?;
                    reader.declare(name, std::mem::replace(&mut value, Value::Unknown))?;
                }
                reader.accept(",");
            }
            reader.statements()
        })?;
        self.nesting -= 1;
        self.expect("end")?;
        Ok(Value::Function(number))
    }

    fn names(&mut self) -> Reading<Vec<&'a [u8]>> {
        let mut names = vec![self.name()?];
        while self.accept(",") {
            names.push(self.name()?);
        }
        Ok(names)
    }
}
