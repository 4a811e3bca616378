//! A row of the command table, and what a handler is given.

mod args;
mod keys;

pub use args::Args;
pub use keys::{Footprint, KeyUse, Keys};

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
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
        /// Its arguments may hold a password.
        const SECRET = 1 << 16;
        /// Keeps its keys while it waits for another server.
        const HOLDS_LONG = 1 << 17;
        /// Pauses with no place in the order, after its connection's earlier commands and before
        /// the later ones.
        const DETACHED = 1 << 18;
        /// Describes connections, so their cores report on them first.
        const SURVEYS = 1 << 19;
        /// Answers only once every core has seen what it did.
        const FENCES = 1 << 20;
        /// Writes only if told to store its result, and then replies with a count.
        const MAY_STORE = 1 << 21;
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
}

/// The usual sets of flags, to keep rows short.
pub mod flags {
    use super::Flags;

    pub const READ: Flags = Flags::READ;
    pub const WRITE: Flags = Flags::WRITE;
    /// A write that may need more memory.
    pub const GROW: Flags = Flags::WRITE.union(Flags::GROWS);
    pub const FAST: Flags = Flags::FAST;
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
