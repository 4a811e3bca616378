//! AUTH and ACL.

use super::optional_argument;
use crate::catalog::{CATEGORIES, categories};
use crate::engine::prelude::*;
use crate::state::State;
use crate::state::access::{DEFAULT_USER, Selector, User, Users, file};

pub fn login_commands() -> Vec<Command> {
    let flags = OWN | Flags::FAST | Flags::NO_AUTH | Flags::BUSY;
    vec![
        row("auth", -2, flags, auth)
            .secrets(|_, _| true)
            .syntax("[username] password")
            .about("Authenticates the connection."),
    ]
}

pub fn commands() -> Vec<Command> {
    let anyone = Flags::NO_SCRIPT | Flags::LOADING;
    vec![
        row("acl|setuser", -3, ADMIN, setuser)
            .secrets(|_, _| true)
            .syntax("username [rule...]")
            .tips(&[tips::TO_ALL_NODES, tips::ALL_SUCCEED])
            .about("Creates a user, or changes its rules."),
        row("acl|getuser", 3, ADMIN, getuser)
            .secrets(|_, _| true)
            .syntax("username")
            .about("Describes a user."),
        row("acl|deluser", -3, ADMIN, deluser)
            .secrets(|_, _| true)
            .syntax("username...")
            .tips(&[tips::TO_ALL_NODES, tips::ALL_SUCCEED])
            .about("Deletes users, and closes their connections."),
        row("acl|list", 2, ADMIN, list).about("Returns every user's rules."),
        row("acl|users", 2, ADMIN, users).about("Lists the users' names."),
        row("acl|whoami", 2, anyone, whoami).about("Returns this connection's user."),
        row("acl|cat", -2, anyone, cat)
            .syntax("[category]")
            .about("Lists the categories, or one category's commands."),
        row("acl|genpass", -2, anyone, genpass)
            .syntax("[bits:int]")
            .about("Returns a random password."),
        row("acl|dryrun", -4, ADMIN, dryrun)
            .secrets(|_, _| true)
            .syntax("username command [argument...]")
            .about("Says whether a user may run a command."),
        row("acl|log", -2, ADMIN, log)
            .syntax("[count:int|RESET]")
            .about("Returns or forgets recent refusals."),
        row("acl|load", 2, ADMIN, load).about("Replaces the users with those in the ACL file."),
        row("acl|save", 2, ADMIN, save)
            .tips(&[tips::TO_ALL_NODES, tips::ALL_SUCCEED])
            .about("Writes the users to the ACL file."),
    ]
}

fn auth(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let credentials = match (args.bytes()?, args.next()) {
        (name, Some(password)) => (name, password),
        _ if call
            .state
            .accounts
            .users
            .current()
            .default_user()
            .takes_any_password =>
        {
            return Err(Error::NoPasswordSet);
        }
        (password, None) => (DEFAULT_USER.as_bytes(), password),
    };
    args.finish()?;
    call.session
        .authenticate(credentials, &call.state.accounts, call.settings)?;
    reply.ok();
    Ok(())
}

fn change_users(call: &Call, change: impl FnOnce(&mut Users) -> Result) -> Result {
    let State {
        accounts,
        clients,
        commands,
        ..
    } = &**call.state;
    accounts.change_users(&call.session.client, clients, commands, change)
}

fn setuser(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let (name, channels) = (args.bytes()?, call.settings.access.new_channels);
    change_users(call, |users| {
        let mut user = match users.get(name) {
            Some(user) => User::clone(user),
            None if users.iter().len() >= Users::MAX => return Err(Error::TooManyUsers),
            None => User::new(name, channels)?,
        };
        user.amend(args, &call.state.commands, channels)?;
        users.insert(user);
        Ok(())
    })?;
    reply.ok();
    Ok(())
}

fn getuser(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let users = call.state.accounts.users.current();
    let Some(user) = users.get(args.bytes()?) else {
        reply.null();
        return Ok(());
    };
    reply.map(6);
    reply.bulk("flags");
    reply.set(user.flags().len());
    user.flags().iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("passwords");
    reply.bulks(user.passwords.iter().map(|digest| &digest.0));
    selector_fields(&user.root, reply);
    reply.bulk("selectors");
    reply.array(user.selectors.len());
    for selector in &user.selectors {
        reply.map(3);
        selector_fields(selector, reply);
    }
    Ok(())
}

fn selector_fields(selector: &Selector, reply: &mut Reply) {
    for (name, rules) in [
        ("commands", selector.describe_commands()),
        ("keys", selector.describe_keys()),
        ("channels", selector.describe_channels()),
    ] {
        reply.bulk(name);
        reply.bulk(rules);
    }
}

fn deluser(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let mut deleted = 0;
    change_users(call, |users| {
        for name in args {
            if name == DEFAULT_USER.as_bytes() {
                return Err(Error::DefaultUserStays);
            }
            deleted += usize::from(users.remove(name));
        }
        Ok(())
    })?;
    reply.count(deleted);
    Ok(())
}

fn list(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    reply.bulks(
        call.state
            .accounts
            .users
            .current()
            .iter()
            .map(|user| user.describe()),
    );
    Ok(())
}

fn users(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    reply.bulks(
        call.state
            .accounts
            .users
            .current()
            .iter()
            .map(|user| &*user.name),
    );
    Ok(())
}

fn whoami(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    reply.bulk(&*call.session.client.user());
    Ok(())
}

fn cat(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let Some(name) = optional_argument(&args, "ACL")? else {
        reply.bulks(CATEGORIES.iter());
        return Ok(());
    };
    let category = (CATEGORIES.iter())
        .find(|known| name.eq_ignore_ascii_case(known.as_bytes()))
        .ok_or_else(|| Error::UnknownCategory(name.into()))?;
    let rows = call.state.commands.rows.iter().rev();
    let rows: Vec<_> = rows
        .filter(|row| categories(row).contains(category))
        .collect();
    reply.bulks(rows.iter().map(|row| row.spec.name));
    Ok(())
}

fn genpass(_: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let bits = optional_argument(&args, "ACL")?.map_or(Ok(256), |_| args.integer())?;
    if !(1..=4096).contains(&bits) {
        return Err(Error::PasswordBits);
    }
    let digits = (bits as usize).div_ceil(4);
    let mut bytes = vec![0; digits.div_ceil(2)];
    getrandom::getrandom(&mut bytes).map_err(|error| Error::AclFailed(error.to_string()))?;
    reply.bulk(&hex::encode(bytes)[..digits]);
    Ok(())
}

fn dryrun(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let (name, command) = (args.bytes()?, args.bytes()?);
    let users = call.state.accounts.users.current();
    let user = users.get(name);
    let user = user.ok_or_else(|| Error::NoSuchUser(name.into()))?;
    let (_, words) = args.words().split_at(3).ok_or(Error::SYNTAX)?;
    let row = call.state.commands.resolve(words);
    let row = row.map_err(|_| Error::NoSuchCommand(command.into()))?;
    if !row.spec.accepts(words.len()) {
        return Err(Error::arity(row.spec.name));
    }
    match user.check(row, words) {
        Ok(()) => reply.ok(),
        Err(denial) => reply.bulk(denial.explain(user, row, words)),
    }
    Ok(())
}

fn log(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let count = match optional_argument(&args, "ACL")? {
        None => 10,
        Some(_) if args.accept("RESET") => {
            call.state.accounts.refusals.clear();
            reply.ok();
            return Ok(());
        }
        Some(_) => args.integer()?.max(0) as usize,
    };
    call.state.accounts.refusals.reply_latest(count, reply);
    Ok(())
}

fn acl_file<'a>(call: &Call<'a>) -> Result<&'a str> {
    let path = &call.settings.access.acl_file;
    (!path.is_empty())
        .then_some(&**path)
        .ok_or(Error::NoAclFile)
}

fn load(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let (path, channels) = (acl_file(call)?, call.settings.access.new_channels);
    let loaded = file::read_users(path, &call.state.commands, channels)
        .map_err(|reason| Error::AclFailed(format!("{reason}. The users are as they were")))?;
    change_users(call, |users| {
        users.replace(loaded);
        Ok(())
    })?;
    reply.ok();
    Ok(())
}

fn save(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let path = acl_file(call)?;
    file::save(path, &call.state.accounts.users.current())
        .map_err(|error| Error::AclFailed(format!("cannot write {path}: {error}")))?;
    reply.ok();
    Ok(())
}
