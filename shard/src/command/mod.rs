//! A row of the command table, and what a handler is given.

mod args;
mod key_specs;
mod keys;
pub mod tips;

pub use args::Args;
pub use key_specs::{KeyAccess, KeyFlags, KeyPlace};
use keyloom_protocol::Words;
pub use keys::{Footprint, KeyUse, Keys};

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Flags: u64 {
        const READ = 1;
        const WRITE = 1 << 1;
        /// May need more memory, so it is refused when there is none.
        const GROWS = 1 << 2;
        /// Redis's `fast`: constant or logarithmic time.
        const FAST = 1 << 3;
        const BLOCKING = 1 << 4;
        const DANGEROUS = 1 << 5;
        const ADMIN = 1 << 6;
        /// Needs every key of every shard.
        const WHOLE = 1 << 7;
        const NO_SCRIPT = 1 << 8;
        const NO_MULTI = 1 << 9;
        /// Allowed before authentication.
        const NO_AUTH = 1 << 10;
        /// Allowed while a snapshot loads.
        const LOADING = 1 << 11;
        /// Allowed while a RESP2 connection is subscribed.
        const SUBSCRIBED = 1 << 12;
        /// Allowed while a script has run too long.
        const BUSY = 1 << 13;
        /// Depends on nothing that earlier commands do, so it need not wait for their replies.
        const IMMEDIATE = 1 << 14;
        /// May take long, and pauses meanwhile so that its core can serve others.
        const PAUSES = 1 << 15;
        /// Takes a short time for each key, although Redis does not call it `fast`.
        const QUICK = 1 << 16;
        /// Keeps its keys while it waits for another server.
        const HOLDS_LONG = 1 << 17;
        /// Pauses with no place in the order, after its connection's earlier commands and before
        /// the later ones.
        const DETACHED = 1 << 18;
        /// Describes connections, so their cores report on them first.
        const LISTS_CLIENTS = 1 << 19;
        /// Answers only once every core has seen what it did.
        const FENCES = 1 << 20;
        /// Writes only if told to store its result, and then replies with a count.
        const MAY_STORE = 1 << 21;
        /// A read that CLIENT PAUSE WRITE holds back, as it may update a cache in its key.
        const MAY_WRITE = 1 << 22;
        /// Its cursor says which shard it needs.
        const SCANS = 1 << 23;
        /// Its argument is the database for the commands after it.
        const SELECTS = 1 << 24;
        /// Leaves the keyspace, and the choice of database, alone.
        const LEAVES_KEYS = 1 << 25;
        /// Its argument turns the connection's replies on or off.
        const SETS_REPLIES = 1 << 26;
        /// Its first argument is a channel, to which it sends.
        const PUBLISHES = 1 << 27;
        /// Its arguments are channels, or patterns, to listen to.
        const SUBSCRIBES = 1 << 28;
        const SUBSCRIBES_BY_PATTERN = 1 << 29;
        /// Runs Lua. Its first argument is the source, unless one of the next two is set.
        const RUNS_SCRIPT = 1 << 30;
        const BY_DIGEST = 1 << 31;
        const BY_FUNCTION_NAME = 1 << 32;
        /// The script may not write.
        const READ_ONLY_SCRIPT = 1 << 33;
        /// Can change what a digest or a function's name stands for.
        const CHANGES_SCRIPTS = 1 << 34;
        /// To Redis, and so to ACL rules, it is no subcommand but its parent's first argument.
        const FIRST_ARGUMENT = 1 << 35;
        /// Allowed on a replica that may not serve its stale data, as is all that `LOADING` allows.
        const STALE = 1 << 36;
        /// A primary may send it, though it changes nothing.
        const IN_STREAM = 1 << 37;
        /// In a primary's stream, it asks for the replica's offset.
        const ASKS_FOR_OFFSET = 1 << 38;
        /// It is taken as if ASKING had come before it.
        const ASKING = 1 << 39;
    }
}

/// A command's family, which gives its ACL category and its place in the docs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Group {
    Keyspace,
    String,
    List,
    Hash,
    Set,
    SortedSet,
    Stream,
    Bitmap,
    HyperLogLog,
    Geo,
    PubSub,
    Transaction,
    Scripting,
    Connection,
    Server,
}

/// How the replies combine when a command is run piecewise: on each shard with that shard's keys,
/// or, if it has none, on every shard. Such a command needs no lock to be atomic across shards.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Merge {
    /// Arrays, joined in order.
    Join,
    /// Integers, added up.
    Sum,
    /// Equal replies, of which one is kept.
    Same,
}

#[derive(Debug, Clone, Copy)]
pub struct Spec {
    /// In lower case; a subcommand's is `object|encoding`.
    pub name: &'static str,
    /// The number of words, the name included; if negative, the least number.
    pub arity: i32,
    pub flags: Flags,
    pub keys: Keys,
    pub merge: Option<Merge>,
    pub summary: &'static str,
    /// Its arguments, in the notation of [`Command::syntax`].
    pub syntax: &'static str,
    pub tips: &'static [&'static str],
    pub access: KeyAccess,
    /// The option, if a request has one, by which it reads keys that it does not name.
    pub unnamed_reads: Option<fn(Words) -> Option<&'static str>>,
    /// Whether the word at an index may be a password.
    pub secrets: Option<fn(Words, usize) -> bool>,
    /// What COMMAND INFO says, where that does not follow from the keys, the flags and the group.
    pub places: Option<&'static [KeyPlace]>,
    pub reported_flags: Option<&'static str>,
    pub categories: Option<&'static [&'static str]>,
}

impl Spec {
    #[inline]
    pub fn accepts(&self, word_count: usize) -> bool {
        let needed = self.arity.unsigned_abs() as usize;
        word_count == needed || (self.arity < 0 && word_count > needed)
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Command<H> {
    pub spec: Spec,
    pub handler: H,
}

impl<H> Command<H> {
    pub fn with_handler(
        name: &'static str,
        arity: i32,
        flags: Flags,
        keys: Keys,
        handler: H,
    ) -> Self {
        let spec = Spec {
            name,
            arity,
            flags,
            keys,
            merge: None,
            summary: "",
            access: KeyAccess::AsFlagged,
            unnamed_reads: None,
            secrets: None,
            syntax: "",
            tips: &[],
            places: None,
            reported_flags: None,
            categories: None,
        };
        Self { spec, handler }
    }

    /// One sentence, for HELP, COMMAND DOCS and the manual.
    pub fn about(mut self, summary: &'static str) -> Self {
        self.spec.summary = summary;
        self
    }

    pub fn piecewise(mut self, merge: Merge) -> Self {
        self.spec.merge = Some(merge);
        self
    }

    pub fn access(mut self, access: KeyAccess) -> Self {
        self.spec.access = access;
        self
    }

    pub fn unnamed_reads(mut self, option: fn(Words) -> Option<&'static str>) -> Self {
        self.spec.unnamed_reads = Some(option);
        self
    }

    pub fn secrets(mut self, is_secret: fn(Words, usize) -> bool) -> Self {
        self.spec.secrets = Some(is_secret);
        self
    }

    /// The arguments after the name, for COMMAND DOCS: `key [NX|XX] (score:float member)...`.
    ///
    /// A word in lower case stands for a value, which may have a type: `:key`, `:int`, `:float`,
    /// `:time` or `:pattern`. The word `key` needs none. Any other word is sent as it is. `[]`
    /// marks what is optional, `()` a group, `|` a choice, and `...` what may be repeated.
    pub fn syntax(mut self, syntax: &'static str) -> Self {
        self.spec.syntax = syntax;
        self
    }

    pub fn tips(mut self, tips: &'static [&'static str]) -> Self {
        self.spec.tips = tips;
        self
    }

    /// All of Redis's flags for it, with spaces between them.
    pub fn reported_flags(mut self, names: &'static str) -> Self {
        self.spec.reported_flags = Some(names);
        self
    }

    /// Due with [`Keys::Custom`], and where clients route by a word that is no key.
    pub fn places(mut self, places: &'static [KeyPlace]) -> Self {
        self.spec.places = Some(places);
        self
    }

    pub fn categories(mut self, names: &'static [&'static str]) -> Self {
        self.spec.categories = Some(names);
        self
    }
}

/// The usual sets of flags, to keep rows short.
pub mod flags {
    use super::Flags;

    pub const READ: Flags = Flags::READ;
    pub const WRITE: Flags = Flags::WRITE;
    /// A write that may need more memory.
    pub const GROW: Flags = Flags::WRITE.union(Flags::GROWS);
    pub const FAST: Flags = Flags::FAST;
    pub const QUICK: Flags = Flags::QUICK;
}

#[cfg(test)]
mod tests {
    use super::Flags;

    #[test]
    fn every_flag_has_a_bit_of_its_own() {
        let named = <Flags as bitflags::Flags>::FLAGS;
        assert!(
            named
                .iter()
                .all(|flag| flag.value().bits().is_power_of_two())
        );
        assert_eq!(Flags::all().bits().count_ones() as usize, named.len());
    }
}
