//! One Lua interpreter. It runs one script at a time, and keeps what it has compiled.

use std::collections::BTreeMap;
use std::ffi::{CStr, c_int};
use std::mem;
use std::ptr::NonNull;
use std::sync::Weak;
use std::time::{Duration, Instant};

use keyloom_protocol::{Reply, Version, Words};
use mlua_sys as ffi;

use crate::context::{Context, GRANT_BYTES, Loading};
use crate::convert::{text_field, without_line_end, write_result};
use crate::error::lossy;
use crate::registration::push_lower_case;
use crate::registry::{RegistryKey, push_slot, set_slot};
use crate::source::{Identity, code, is_valid_name};
use crate::stack::{Index, Interpreter, Kind, Results, Stack, upvalue};
use crate::{Error, Function, Host, Library, Script, Verdict, sandbox};

const INSTRUCTIONS_PER_TICK: c_int = 1000;
const LOAD_TIME_LIMIT: Duration = Duration::from_millis(500);
/// Growth past this much, since the last full collection, brings another when the run ends.
const GARBAGE_ALLOWANCE_BYTES: usize = 512 << 10;

// What every run needs stands in the upvalues of `enter`, where it takes no lookup and no hashing.
const GLOBALS_TABLE: Index = upvalue(1);
const COMPILED_TABLE: Index = upvalue(2);
const KEYS_NAME: Index = upvalue(3);
const ARGV_NAME: Index = upvalue(4);

/// A script's `KEYS` and `ARGV`.
#[derive(Debug, Clone, Copy)]
pub struct Inputs<'a> {
    pub keys: Words<'a>,
    pub arguments: Words<'a>,
}

pub struct Vm {
    interpreter: Interpreter,
    /// The owners of everything in [`RegistryKey::Compiled`], by address.
    compiled: BTreeMap<usize, Weak<()>>,
    /// The length of `compiled` at which to look for owners that are gone.
    sweep_at: usize,
    /// The memory in use after the last full collection.
    settled_bytes: usize,
}

impl Vm {
    /// The native stack that a run may need, with Lua's recursion at its limits.
    pub const STACK_BYTES: usize = 8 << 20;

    /// `limit_bytes` bounds the interpreter's memory, compiled code included.
    pub fn new(limit_bytes: usize) -> Self {
        let mut engine = Self {
            interpreter: Interpreter::new(),
            compiled: BTreeMap::new(),
            sweep_at: 0,
            settled_bytes: 0,
        };
        // With no limit yet, nothing here raises an error.
        let stack = engine.interpreter.stack();
        sandbox::build(stack);
        stack.push_closure(note_error, 0);
        set_slot(stack, RegistryKey::ErrorHandler);
        push_slot(stack, RegistryKey::Globals);
        push_slot(stack, RegistryKey::Compiled);
        stack.push_bytes("KEYS");
        stack.push_bytes("ARGV");
        stack.push_closure(enter, 4);
        set_slot(stack, RegistryKey::Entry);
        stack.set_top(0);
        stack.set_hook(tick, INSTRUCTIONS_PER_TICK);
        engine.set_limit(limit_bytes);
        engine
    }

    pub fn set_limit(&mut self, limit_bytes: usize) {
        self.context().limit_bytes.set(limit_bytes);
    }

    pub fn used_bytes(&self) -> usize {
        self.context().used_bytes.get()
    }

    /// Checks a script's syntax.
    pub fn compile(&mut self, script: &Script) -> Result<(), Error> {
        let outcome = self.build(&script.identity, |stack| {
            stack.compile(code(&script.source), c"@user_script")
        });
        outcome.map_err(|failure| match failure {
            Failure::Syntax(message) => Error::ScriptSyntax(message),
            Failure::Raised(error) => error,
        })
    }

    /// Runs a library's top level, to learn its functions.
    pub fn load_library(&mut self, source: &[u8]) -> Result<Library, Error> {
        let name = Library::name_in(source)?;
        let identity = Identity::default();
        let functions = self.register(source, &identity)?;
        if !functions
            .iter()
            .all(|function| is_valid_name(function.name.as_bytes()))
        {
            return Err(Error::BadName("Function"));
        }
        Ok(Library {
            functions,
            name,
            source: source.into(),
            identity,
        })
    }

    /// On an error, nothing is written to `reply`.
    pub fn run_script(
        &mut self,
        script: &Script,
        inputs: Inputs,
        host: &mut dyn Host,
        reply: &mut Reply,
    ) -> Result<(), Error> {
        if !self.has_compiled(&script.identity) {
            self.compile(script)?;
        }
        let outcome = self.run(host, reply, |stack| {
            for (name, words) in [(KEYS_NAME, inputs.keys), (ARGV_NAME, inputs.arguments)] {
                stack.push_copy(name);
                push_words(stack, words);
                stack.set(GLOBALS_TABLE);
            }
            push_compiled(stack, &script.identity);
            stack.call(0, 1);
        });
        outcome.map_err(|error| self.locate(error, "SCRIPT"))
    }

    /// On an error, nothing is written to `reply`.
    pub fn run_function(
        &mut self,
        library: &Library,
        function: &Function,
        inputs: Inputs,
        host: &mut dyn Host,
        reply: &mut Reply,
    ) -> Result<(), Error> {
        if !self.has_compiled(&library.identity) {
            self.register(&library.source, &library.identity)?;
        }
        let outcome = self.run(host, reply, |stack| {
            for name in [KEYS_NAME, ARGV_NAME] {
                stack.push_copy(name);
                stack.push_nil();
                stack.set(GLOBALS_TABLE);
            }
            push_compiled(stack, &library.identity);
            push_lower_case(stack, function.name.as_bytes());
            stack.get(-2);
            push_words(stack, inputs.keys);
            push_words(stack, inputs.arguments);
            stack.call(2, 1);
        });
        outcome.map_err(|error| self.locate(error, "FUNCTION"))
    }

    /// Frees what was compiled for scripts and libraries that have since been dropped.
    fn sweep(&mut self) {
        let stack = self.interpreter.stack();
        push_slot(stack, RegistryKey::Compiled);
        // Clearing a field that exists allocates nothing, so it needs no protection.
        self.compiled.retain(|&address, owner| {
            let is_alive = owner.strong_count() > 0;
            if !is_alive {
                stack.push_address(address);
                stack.push_nil();
                stack.set(-3);
            }
            is_alive
        });
        stack.pop(1);
        self.sweep_at = self.compiled.len() + self.compiled.len() / 4 + 1;
    }

    fn register(&mut self, source: &[u8], identity: &Identity) -> Result<Vec<Function>, Error> {
        self.context().loading.replace(Some(Loading {
            deadline: Instant::now() + LOAD_TIME_LIMIT,
            functions: Vec::new(),
            held_bytes: 0,
        }));
        let outcome = self.build(identity, |stack| {
            const NAME: &CStr = c"@user_function";
            if !stack.compile(code(source), NAME) {
                return false;
            }
            stack.push_table(0, 0);
            set_slot(stack, RegistryKey::Callbacks);
            sandbox::show_globals(stack, RegistryKey::LoadingGlobals);
            stack.call(0, 0);
            push_slot(stack, RegistryKey::Callbacks);
            true
        });
        let loading = self.context().loading.take();
        self.without_limit(|stack| sandbox::show_globals(stack, RegistryKey::Globals));
        outcome.map_err(|failure| match failure {
            Failure::Syntax(message) => Error::LibrarySyntax(message),
            Failure::Raised(error) => Error::Registration(error.to_string()),
        })?;
        let functions = loading.map(|loading| loading.functions);
        functions
            .filter(|functions| !functions.is_empty())
            .ok_or(Error::NoFunctions)
    }

    /// Files the value that `make` pushes, unless it returns false and pushes a syntax error.
    fn build(
        &mut self,
        identity: &Identity,
        make: impl Fn(&mut Stack) -> bool,
    ) -> Result<(), Failure> {
        if self.compiled.len() >= self.sweep_at {
            self.sweep();
        }
        let mut syntax_error = None;
        let outcome = self.protect(&mut |stack| {
            if !make(stack) {
                syntax_error = stack.bytes(-1).map(lossy);
                return;
            }
            stack.push_address(identity.address());
            stack.push_copy(-2);
            stack.set(COMPILED_TABLE);
        });
        self.tidy();
        outcome.map_err(Failure::Raised)?;
        syntax_error.map_or(Ok(()), |message| Err(Failure::Syntax(message)))?;
        self.compiled.insert(identity.address(), identity.watch());
        Ok(())
    }

    #[inline]
    fn has_compiled(&self, identity: &Identity) -> bool {
        self.compiled.contains_key(&identity.address())
    }

    /// Replies with the value that `body` leaves on top, unless that is an error table.
    fn run(
        &mut self,
        host: &mut dyn Host,
        reply: &mut Reply,
        body: impl Fn(&mut Stack),
    ) -> Result<(), Error> {
        // SAFETY: only the lifetime changes, and the pointer is cleared before the borrow ends.
        // After a panic it stays, but is replaced or cleared before Lua runs again.
        let host = unsafe { mem::transmute::<&mut dyn Host, NonNull<dyn Host>>(host) };
        self.context().host.set(Some(host));
        self.context()
            .granted_bytes
            .set(self.used_bytes() + GRANT_BYTES);
        self.context().version.set(Version::Resp2);
        self.context().json.take();
        let start = reply.position();
        let mut returned = Ok(());
        let outcome = self.protect(&mut |stack| {
            body(stack);
            if stack.kind(-1) == Kind::Table
                && let Some(text) = text_field(stack, -1, "err")
            {
                returned = Err(Error::Raised(lossy(without_line_end(text))));
            } else {
                write_result(stack, reply);
            }
        });
        self.context().host.set(None);
        self.tidy();
        outcome.and(returned).inspect_err(|_| reply.rewind(start))
    }

    /// Runs `body` where Lua may raise errors, in the frame of `enter`.
    fn protect(&mut self, mut body: &mut dyn FnMut(&mut Stack)) -> Result<(), Error> {
        const HANDLER: Index = 1;
        let stack = self.interpreter.stack();
        let context = stack.context();
        context.position.take();
        push_slot(stack, RegistryKey::ErrorHandler);
        push_slot(stack, RegistryKey::Entry);
        stack.push_pointer((&raw mut body).cast());
        let succeeded = stack.try_call(1, 0, HANDLER);
        let interruption = context.interruption.take();
        if interruption.is_some() {
            stack.set_hook(tick, INSTRUCTIONS_PER_TICK);
        }
        let outcome = match interruption {
            Some(error) => Err(error),
            None if succeeded => Ok(()),
            None => Err(raised_error(stack)),
        };
        stack.set_top(0);
        outcome
    }

    /// Runs `body`, which allocates next to nothing, even when memory has run out.
    fn without_limit(&mut self, mut body: impl FnMut(&mut Stack)) {
        let limit_bytes = self.context().limit_bytes.replace(usize::MAX);
        body(self.interpreter.stack());
        self.set_limit(limit_bytes);
    }

    /// Lua collects only as it allocates, and never because an allocation was refused.
    #[inline]
    fn tidy(&mut self) {
        let context = self.context();
        context.shrink_buffers();
        let allowance = GARBAGE_ALLOWANCE_BYTES.max(self.settled_bytes);
        if self.used_bytes() > self.settled_bytes + allowance.min(context.limit_bytes.get() / 4) {
            self.without_limit(|stack| stack.collect_garbage());
            self.settled_bytes = self.used_bytes();
        }
    }

    /// Adds where the script failed.
    #[cold]
    fn locate(&self, error: Error, command: &'static str) -> Error {
        let error = match error {
            Error::Killed(_) => Error::Killed(command),
            error => error,
        };
        match self.context().position.take() {
            Some(at) => Error::Raised(format!("{error} script: on {at}.")),
            None => error,
        }
    }

    fn context(&self) -> &Context {
        self.interpreter.context()
    }
}

enum Failure {
    Syntax(String),
    Raised(Error),
}

#[inline]
fn push_compiled(stack: &mut Stack, identity: &Identity) {
    stack.push_address(identity.address());
    stack.get(COMPILED_TABLE);
}

#[inline]
fn push_words(stack: &mut Stack, words: Words) {
    stack.push_table(words.len(), 0);
    for index in 0..words.len() {
        stack.push_bytes(words.at(index));
        stack.set_item(-2, index as Index + 1);
    }
}

extern "C-unwind" fn enter(stack: &mut Stack) -> Results {
    // SAFETY: only `protect` calls this, with a pointer to its `body`.
    let body = unsafe { &mut *stack.pointer(1).cast::<&mut dyn FnMut(&mut Stack)>() };
    body(stack);
    0
}

/// Turns whatever was raised into the text of an error reply, while the position is still known.
extern "C-unwind" fn note_error(stack: &mut Stack) -> Results {
    note_position(stack);
    stack.set_top(1);
    if stack.kind(1) == Kind::Table {
        if text_field(stack, 1, "err").is_none() {
            stack.push_bytes("ERR unknown error");
        }
        return 1;
    }
    stack.push_bytes("ERR ");
    match stack.kind(1) {
        Kind::String | Kind::Number => stack.push_copy(1),
        Kind::Boolean => stack.push_display(stack.truth(1)),
        _ => stack.push_bytes(stack.type_name(1)),
    }
    stack.concat(2);
    1
}

fn note_position(stack: &Stack) {
    let position = stack.position();
    let position = position.map(|(chunk, line)| format!("{}:{line}", lossy(chunk)));
    stack.context().position.replace(position);
}

fn raised_error(stack: &Stack) -> Error {
    // The handler is not run for a memory error, nor for an error of its own.
    match stack.bytes(-1).unwrap_or_default() {
        b"not enough memory" => Error::OutOfMemory,
        text @ b"error in error handling" => Error::Raised(format!("ERR {}", lossy(text))),
        text => Error::Raised(lossy(text)),
    }
}

extern "C-unwind" fn tick(stack: &mut Stack, _: *mut ffi::lua_Debug) {
    let context = stack.context();
    if context.interruption.borrow().is_none() {
        let deadline = context
            .loading
            .borrow()
            .as_ref()
            .map(|loading| loading.deadline);
        if deadline.is_some_and(|deadline| Instant::now() > deadline) {
            context.interruption.replace(Some(Error::LoadTimeout));
        } else if context.with_host(|host| host.tick()) == Some(Verdict::Kill) {
            context.interruption.replace(Some(Error::Killed("SCRIPT")));
        } else {
            return;
        }
        note_position(stack);
    }
    // Raising again at every instruction defeats `pcall`. A memory error is used because an
    // `xpcall` handler would run inside this hook, where it could never be interrupted.
    stack.set_hook(tick, 1);
    stack.out_of_memory();
}
