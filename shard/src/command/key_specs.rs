//! What a command does with its keys, and where clients are told to look for them.

use keyloom_protocol::Words;

bitflags::bitflags! {
    /// The flags of Redis's key specifications. ACL rules go by the last four.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct KeyFlags: u8 {
        const RO = 1;
        const RW = 1 << 1;
        /// Overwrites the value, whatever it was.
        const OW = 1 << 2;
        /// Removes the key.
        const RM = 1 << 3;
        /// The value, or a part of it, reaches the client or another key.
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
    }
}

/// What a command does with its keys, for ACL rules and key specifications alike.
#[derive(Debug, Clone, Copy)]
pub enum KeyAccess {
    /// `Update` for a write, `Read` for a read, and `ReadWrite` for any other command.
    AsFlagged,
    /// Neither reads nor writes, as EXISTS.
    Metadata,
    Read,
    ReadWrite,
    /// Reads, and may update a cache in the key.
    Refresh,
    /// Changes the value, and returns none of it.
    Update,
    /// Only adds to the value.
    Insert,
    /// Only removes from the value.
    Delete,
    UpdateAndDelete,
    /// Removes from the value, and returns what it removed.
    Take,
    Overwrite,
    /// Writes only a key that is missing.
    Create,
    /// Removes the key.
    Remove,
    /// Takes from the first key, and adds to the second.
    Move,
    /// Overwrites the first key from the others.
    Store,
    /// Reads the first key, and overwrites any other.
    Copy,
    /// Adds the other keys to the first.
    Merge,
    /// For the first key, and for the others.
    Split(&'static KeyAccess, &'static KeyAccess),
    /// `ReadWrite` at most.
    ByArguments(fn(Words) -> KeyAccess),
}

impl KeyAccess {
    /// The flags of the first key, and of the others. Without a request, the most that any has.
    pub fn flags(self, command: super::Flags, request: Option<Words>) -> (KeyFlags, KeyFlags) {
        use KeyAccess::*;
        use KeyFlags as Key;
        let of = |access: KeyAccess| access.flags(command, request);
        let split = |first, others| (of(first).0, of(others).1);
        let all = match self {
            AsFlagged if command.contains(super::Flags::WRITE) => return of(Update),
            AsFlagged if command.contains(super::Flags::READ) => return of(Read),
            AsFlagged | ReadWrite => Key::RW | Key::ACCESS | Key::UPDATE,
            Metadata => Key::RO,
            Read => Key::RO | Key::ACCESS,
            Refresh => Key::RW | Key::ACCESS,
            Update => Key::RW | Key::UPDATE,
            Insert => Key::RW | Key::INSERT,
            Delete => Key::RW | Key::DELETE,
            UpdateAndDelete => Key::RW | Key::UPDATE | Key::DELETE,
            Take => Key::RW | Key::ACCESS | Key::DELETE,
            Overwrite => Key::OW | Key::UPDATE,
            Create => Key::OW | Key::INSERT,
            Remove => Key::RM | Key::DELETE,
            Move => return split(Take, Insert),
            Store => return split(Overwrite, Read),
            Copy => return split(Read, Overwrite),
            Merge => return (of(Insert).0 | Key::ACCESS, of(Read).1),
            Split(&first, &others) => return split(first, others),
            ByArguments(choose) => return of(request.map_or(ReadWrite, choose)),
        };
        (all, all)
    }
}

/// Where some of a request's keys stand, in terms that a client can follow.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeyPlace {
    /// Every `step`th word from `first` to `last`; a negative `last` counts from the end.
    Range { first: i8, last: i8, step: i8 },
    /// The word `at` counts the keys after it, which stand `step` words apart.
    Counted { at: i8, step: i8 },
    /// The word after an option, which is looked for from this index on.
    After(&'static str, i8),
    /// The first half of the words after such an option.
    HalfAfter(&'static str, i8),
    /// All words after an option, which is looked for backwards from the last word but one.
    AllAfter(&'static str),
    /// Keys that are read, and whose names come from patterns.
    Unnamed,
    /// Only COMMAND GETKEYS can tell.
    Unknown,
}

impl KeyPlace {
    pub const FIRST: KeyPlace = KeyPlace::at(1);
    pub const SECOND: KeyPlace = KeyPlace::at(2);
    pub const THIRD: KeyPlace = KeyPlace::at(3);
    pub const ALL: KeyPlace = KeyPlace::Range {
        first: 1,
        last: -1,
        step: 1,
    };

    pub const fn at(word: i8) -> Self {
        KeyPlace::Range {
            first: word,
            last: word,
            step: 1,
        }
    }
}
