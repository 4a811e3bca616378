//! The `redis` table, which also goes by the name `server`.

use keyloom_protocol::{REDIS_VERSION, Reply, Version, format_double};

use crate::context::Context;
use crate::convert::{push_reply, push_tagged, tag, without_line_end};
use crate::misuse::Misuse;
use crate::stack::{Kind, Output, Results, Stack};
use crate::{Digest, LogLevel};

const LOG_LEVELS: [(&str, LogLevel); 4] = [
    ("LOG_DEBUG", LogLevel::Debug),
    ("LOG_VERBOSE", LogLevel::Verbose),
    ("LOG_NOTICE", LogLevel::Notice),
    ("LOG_WARNING", LogLevel::Warning),
];

/// Pushes the part of the table that a loading library sees too.
pub fn push_common(stack: &mut Stack) {
    stack.push_table(0, 0);
    stack.set_functions(&[("log", log)]);
    for (number, (name, _)) in LOG_LEVELS.into_iter().enumerate() {
        stack.push_number(number as f64);
        stack.set_field(-2, name);
    }
    for (name, text) in [("REDIS_VERSION", REDIS_VERSION), ("SERVER_NAME", "keyloom")] {
        stack.push_bytes(text);
        stack.set_field(-2, name);
    }
    stack.push_number(0x07_04_00.into());
    stack.set_field(-2, "REDIS_VERSION_NUM");
}

pub fn push(stack: &mut Stack) {
    push_common(stack);
    stack.set_functions(&[
        ("call", call),
        ("pcall", pcall),
        ("acl_check_cmd", acl_check_cmd),
        ("error_reply", error_reply),
        ("status_reply", status_reply),
        ("sha1hex", sha1hex),
        ("setresp", setresp),
        ("set_repl", set_repl),
        ("replicate_commands", replicate_commands),
        ("breakpoint", breakpoint),
        ("debug", debug),
    ]);
    for (name, number) in [
        ("REPL_NONE", 0.0),
        ("REPL_AOF", 1.0),
        ("REPL_SLAVE", 2.0),
        ("REPL_REPLICA", 2.0),
        ("REPL_ALL", 3.0),
    ] {
        stack.push_number(number);
        stack.set_field(-2, name);
    }
}

/// Raises an error table, whose text gains no position.
pub fn refuse(stack: &mut Stack, misuse: Misuse) -> ! {
    push_error(stack, misuse);
    stack.raise()
}

fn push_error(stack: &mut Stack, misuse: Misuse) {
    push_tagged(stack, "err", misuse.text().as_bytes());
}

extern "C-unwind" fn call(stack: &mut Stack) -> Results {
    if run_command(stack).is_err() {
        stack.raise();
    }
    1
}

extern "C-unwind" fn pcall(stack: &mut Stack) -> Results {
    // An error is the result.
    let _ = run_command(stack);
    1
}

/// The command failed, and an error table is on the stack.
struct Failed;

#[inline]
fn run_command(stack: &mut Stack) -> Result<(), Failed> {
    let context = stack.context();
    gather_request(stack, context)?;
    let version = context.version.get();
    let overflowed = context.output.with(|out| {
        out.clear();
        let mut reply = Reply::new(out, version).limited_to(context.spare_bytes());
        context.with_host(|host| host.call(context.request.borrow().words(), &mut reply));
        reply.overflowed()
    });
    if overflowed {
        stack.out_of_memory();
    }
    // SAFETY: converting a reply does not write to the output buffer.
    let reply = unsafe { context.output.bytes() };
    push_reply(stack, &mut { reply }, version);
    match reply.first() {
        Some(b'-') => Err(Failed),
        _ => Ok(()),
    }
}

/// Copies the arguments into the context's request.
#[inline]
fn gather_request(stack: &mut Stack, context: &Context) -> Result<(), Failed> {
    // A request's spans are 32 bits wide.
    const MAX_REQUEST_BYTES: usize = 1 << 31;
    let failed = |stack: &mut Stack, misuse| {
        push_error(stack, misuse);
        Err(Failed)
    };
    let count = stack.top();
    if count == 0 {
        return failed(stack, Misuse::NoCommand);
    }
    context.request.borrow_mut().clear();
    let append = |word: &[u8]| context.request.borrow_mut().push(word);
    let mut room = context.spare_bytes().min(MAX_REQUEST_BYTES);
    for index in 1..=count {
        match stack.kind(index) {
            Kind::String => {
                let word = stack.bytes(index).unwrap_or_default();
                room = room
                    .checked_sub(word.len())
                    .unwrap_or_else(|| stack.out_of_memory());
                append(word);
            }
            Kind::Number => match stack.number(index) {
                whole if whole.abs() < 4e18 && whole as i64 as f64 == whole => {
                    append(itoa::Buffer::new().format(whole as i64).as_bytes());
                }
                number => append(format_double(number).as_bytes()),
            },
            _ => return failed(stack, Misuse::ArgumentType),
        }
    }
    Ok(())
}

extern "C-unwind" fn acl_check_cmd(stack: &mut Stack) -> Results {
    let context = stack.context();
    if gather_request(stack, context).is_err() {
        stack.raise();
    }
    let permitted = context.with_host(|host| host.permits(context.request.borrow().words()));
    match permitted.flatten() {
        Some(permitted) => stack.push_boolean(permitted),
        None => refuse(stack, Misuse::UnknownCommand),
    }
    1
}

/// Whether there is one argument, a string; otherwise an error table is pushed.
fn has_reply_text(stack: &mut Stack) -> bool {
    let found = stack.top() == 1 && stack.kind(1) == Kind::String;
    if !found {
        push_error(stack, Misuse::ReplyArguments);
    }
    found
}

extern "C-unwind" fn error_reply(stack: &mut Stack) -> Results {
    if has_reply_text(stack) {
        let text = stack.expect_bytes(1);
        let text = without_line_end(text.strip_prefix(b"-").unwrap_or(text));
        // The first of several words is the error's code.
        stack.push_bytes(if text.contains(&b' ') { "" } else { "ERR " });
        stack.push_bytes(text);
        stack.concat(2);
        tag(stack, "err");
    }
    1
}

extern "C-unwind" fn status_reply(stack: &mut Stack) -> Results {
    if has_reply_text(stack) {
        tag(stack, "ok");
    }
    1
}

extern "C-unwind" fn sha1hex(stack: &mut Stack) -> Results {
    if stack.top() != 1 {
        refuse(stack, Misuse::DigestArity);
    }
    stack.push_bytes(Digest::of(stack.bytes(1).unwrap_or_default()).as_bytes());
    1
}

extern "C-unwind" fn setresp(stack: &mut Stack) -> Results {
    if stack.top() != 1 {
        refuse(stack, Misuse::RespArity);
    }
    stack.context().version.set(match stack.number(1) as i64 {
        2 => Version::Resp2,
        3 => Version::Resp3,
        _ => refuse(stack, Misuse::RespVersion),
    });
    0
}

extern "C-unwind" fn log(stack: &mut Stack) -> Results {
    if stack.top() < 2 {
        refuse(stack, Misuse::LogArity);
    }
    if !stack.is_numeric(1) {
        refuse(stack, Misuse::LogLevelType);
    }
    let level = usize::try_from(stack.number(1) as i64).ok();
    let Some(&(_, level)) = level.and_then(|level| LOG_LEVELS.get(level)) else {
        refuse(stack, Misuse::LogLevel);
    };
    let message = Output::new(stack);
    for word in (2..=stack.top()).filter_map(|index| stack.bytes(index)) {
        message.write(if message.len() == 0 { "" } else { " " });
        message.write(word);
    }
    let context = stack.context();
    context.with_host(|host| context.output.with(|message| host.log(level, message)));
    0
}

extern "C-unwind" fn set_repl(stack: &mut Stack) -> Results {
    if stack.top() != 1 {
        refuse(stack, Misuse::ReplicationArity);
    }
    let Ok(bits @ 0..=3) = u8::try_from(stack.number(1) as i64) else {
        refuse(stack, Misuse::ReplicationFlags);
    };
    stack.context().with_host(|host| host.set_audience(bits));
    0
}

/// Always true since Redis 7.
extern "C-unwind" fn replicate_commands(stack: &mut Stack) -> Results {
    stack.push_boolean(true);
    1
}

/// What Redis answers outside a debugging session.
extern "C-unwind" fn breakpoint(stack: &mut Stack) -> Results {
    stack.push_boolean(false);
    1
}

/// Prints only in a debugging session, of which there is none.
extern "C-unwind" fn debug(_: &mut Stack) -> Results {
    0
}
