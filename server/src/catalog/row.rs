//! A command, as the table holds it.

use keyloom_protocol::Words;
use keyloom_shard::{Args, Flags, Group, Handler, Spec};

#[derive(Clone, Copy)]
pub enum Body<H = usize> {
    Data(Handler),
    /// Needs the session or the server's own state. The engine has the handlers, and a row has only
    /// the index of its own.
    Server(H),
    /// Steers the connection itself, so the coordinator carries it out.
    Control(Control),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Control {
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    Reset,
    Quit,
}

pub struct Row {
    /// Its index in [`CommandTable::rows`].
    pub id: usize,
    pub spec: Spec,
    pub group: Group,
    pub body: Body,
    /// How many words spell its name.
    pub name_len: usize,
    /// Takes a bounded, short time for each key, so it need not be timed alone.
    pub quick: bool,
    /// The index of the only key of a data command that can always go in a batch as it is.
    pub plain_key: Option<usize>,
    pub subcommands: Vec<&'static Row>,
}

impl PartialEq for Row {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Row {
    #[inline]
    pub fn is(&self, flags: Flags) -> bool {
        self.spec.flags.intersects(flags)
    }

    /// Whether its reply may be all that is left of what it took, and so is given whatever its size.
    #[inline]
    pub fn keeps_reply(&self) -> bool {
        self.is(Flags::WRITE) && !self.is(Flags::MAY_STORE)
    }

    /// Whether a short request can make it take much memory.
    pub fn amplifies(&self) -> bool {
        self.is(Flags::GROWS) && !self.quick
    }

    /// The last word of its name.
    pub fn own_name(&self) -> &'static str {
        self.spec.name.rsplit('|').next().unwrap_or_default()
    }

    #[inline]
    pub fn args<'a>(&self, words: Words<'a>) -> Args<'a> {
        Args::new(words, self.spec.name, self.name_len)
    }
}
