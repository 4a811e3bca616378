//! Lua values to JSON.

use super::DEPTH_CEILING;
use crate::context::{InvalidNumbers, JsonOptions};
use crate::stack::{Index, Kind, Output, Results, Stack};

pub extern "C-unwind" fn encode(stack: &mut Stack) -> Results {
    if stack.top() != 1 {
        stack.bad_argument(1, "expected 1 argument");
    }
    let mut encoder = Encoder {
        out: Output::new(stack),
        options: stack.context().json.get(),
        stack,
    };
    encoder.value(1, 0);
    encoder.out.push(encoder.stack);
    1
}

struct Encoder<'a, 'lua> {
    stack: &'a mut Stack<'lua>,
    out: Output<'lua>,
    options: JsonOptions,
}

impl Encoder<'_, '_> {
    fn value(&mut self, index: Index, depth: i64) {
        let stack = &*self.stack;
        match stack.kind(index) {
            Kind::String => self.string(stack.bytes(index).unwrap_or_default()),
            Kind::Number => self.number(index),
            Kind::Boolean => self
                .out
                .write(if stack.truth(index) { "true" } else { "false" }),
            Kind::Nil | Kind::Pointer => self.out.write("null"),
            Kind::Table => self.table(index, depth + 1),
            Kind::Function | Kind::Other => self.refuse(index, "type not supported"),
        }
    }

    fn table(&mut self, table: Index, depth: i64) {
        let out = self.out;
        if depth > self.options.encode_max_depth.min(DEPTH_CEILING) || !self.stack.has_room(8) {
            self.stack.fail(format_args!(
                "Cannot serialise, excessive nesting ({depth})"
            ));
        }
        let top = self.stack.top();
        if let Some(len) = self.array_len(table) {
            for position in 1..=len {
                out.write(if position == 1 { "[" } else { "," });
                self.stack.get_item(table, position);
                self.value(top + 1, depth);
                self.stack.pop(1);
            }
            return out.write("]");
        }
        out.write("{");
        let mut separator = "";
        self.stack.push_nil();
        while self.stack.next(table) {
            out.write(std::mem::replace(&mut separator, ","));
            match self.stack.kind(top + 1) {
                Kind::String => self.value(top + 1, depth),
                Kind::Number => {
                    out.write("\"");
                    self.number(top + 1);
                    out.write("\"");
                }
                _ => self.refuse(top + 1, "table key must be a number or string"),
            }
            out.write(":");
            self.value(top + 2, depth);
            self.stack.pop(1);
        }
        out.write("}");
    }

    /// The highest key, if all keys are positive integers. An empty table is an object.
    fn array_len(&mut self, table: Index) -> Option<Index> {
        let stack = &mut *self.stack;
        let (mut highest, mut count) = (0, 0);
        stack.push_nil();
        while stack.next(table) {
            let key = (stack.kind(-2) == Kind::Number).then(|| stack.number(-2));
            let Some(key) = key.filter(|key| *key >= 1.0 && key.fract() == 0.0) else {
                stack.pop(2);
                return None;
            };
            highest = highest.max(key as i64);
            count += 1;
            stack.pop(1);
        }
        let JsonOptions {
            sparse_ratio,
            sparse_safe,
            ..
        } = self.options;
        if sparse_ratio > 0 && highest > sparse_safe && highest > count * sparse_ratio {
            if !self.options.sparse_becomes_object {
                self.refuse(table, "excessively sparse array");
            }
            return None;
        }
        Index::try_from(highest).ok().filter(|&len| len > 0)
    }

    fn number(&self, index: Index) {
        let number = self.stack.number(index);
        match self.options.encode_invalid {
            _ if number.is_finite() => {}
            InvalidNumbers::Refuse => self.refuse(index, "must not be NaN or Inf"),
            InvalidNumbers::Null => return self.out.write("null"),
            InvalidNumbers::Allow if number.is_nan() => return self.out.write("nan"),
            InvalidNumbers::Allow => {}
        }
        let mut text = [0u8; 32];
        let precision = self.options.precision as libc::c_int;
        // SAFETY: the format takes an int and a double, and the buffer's size is passed.
        let len = unsafe {
            libc::snprintf(
                text.as_mut_ptr().cast(),
                text.len(),
                c"%.*g".as_ptr(),
                precision,
                number,
            )
        };
        self.out.write(&text[..len as usize]);
    }

    fn string(&self, mut rest: &[u8]) {
        let out = self.out;
        let needs_escape =
            |byte: &u8| byte.is_ascii_control() || matches!(byte, b'"' | b'\\' | b'/');
        out.write("\"");
        while let Some(at) = rest.iter().position(needs_escape) {
            out.write(&rest[..at]);
            let hex = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
            match rest[at] {
                byte @ (b'"' | b'\\' | b'/') => out.write([b'\\', byte]),
                8 => out.write("\\b"),
                b'\t' => out.write("\\t"),
                b'\n' => out.write("\\n"),
                12 => out.write("\\f"),
                b'\r' => out.write("\\r"),
                byte => out.write([b'\\', b'u', b'0', b'0', hex(byte / 16), hex(byte % 16)]),
            }
            rest = &rest[at + 1..];
        }
        out.write(rest);
        out.write("\"");
    }

    fn refuse(&self, index: Index, reason: &str) -> ! {
        let kind = self.stack.type_name(index);
        self.stack
            .fail(format_args!("Cannot serialise {kind}: {reason}"))
    }
}
