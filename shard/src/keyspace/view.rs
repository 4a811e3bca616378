//! What a command sees. It holds one keyspace (a shard's own, or one filled with lent keys) or
//! those of several shards, and a handler cannot tell which.

use std::sync::Arc;

use keyloom_protocol::Reply;

use super::{Block, Edit, Effects, Event, KeyMut, Keyspace, Room, Ttl, Watch};
use crate::store::{Entry, Key};
use crate::stored::Payload;
use crate::value::{Hash, LiveHash, Typed};
use crate::{Args, DbIndex, Error, KeyHash, Result, Router, Settings, ShardId, UnixMillis};

/// The least limit on a replayed string: the primary has applied its own, which may be higher.
const REPLAYED_STRING_BYTES: usize = u32::MAX as usize;
/// A delay up to this is ignored, so that the parts of a transaction give equal deadlines.
const ORDINARY_DELAY_MS: UnixMillis = 20;

/// The body of a data command. On an error, whatever it has replied so far is discarded.
pub type Handler = fn(&mut View, Args, &mut Reply) -> Result;

/// What a command makes of a key or a field whose deadline has passed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Expiry {
    Deletes,
    /// It seems gone, but stays: on a replica, or while writes are paused. Only for reads.
    Hides,
    /// The command is being replayed, and no deadline passes until the stream says so.
    Ignores,
}

pub struct View<'a> {
    pub(super) shards: &'a mut [Keyspace],
    pub(super) effects: &'a mut Effects,
    pub(super) block: Option<Box<Block>>,
    router: Router,
    pub settings: &'a Settings,
    /// Decides what has expired. It is the same for a whole transaction, on all its shards.
    pub now: UnixMillis,
    /// Lifetimes and idle times count from here: `now`, unless the work has been held up.
    pub started: UnixMillis,
    pub expiry: Expiry,
    pub db: DbIndex,
    /// Whether using a key counts as an access to it.
    pub touches: bool,
    /// A script runs the command, and must not be shown a set in its random order by SORT.
    pub in_script: bool,
    pub room: Room<'a>,
}

impl<'a> View<'a> {
    /// `shards` is one keyspace, or several shards' in order.
    #[inline]
    pub fn new(
        shards: &'a mut [Keyspace],
        effects: &'a mut Effects,
        settings: &'a Settings,
        now: UnixMillis,
    ) -> Self {
        let router = shards[0].router;
        Self {
            shards,
            effects,
            block: None,
            router,
            settings,
            now,
            started: now,
            expiry: Expiry::Deletes,
            db: DbIndex(0),
            touches: true,
            in_script: false,
            room: Room::default(),
        }
    }

    /// Tells the view what the clock says as the work starts. Without it, a lock that had waited
    /// behind a slow script would be granted already expired.
    #[inline]
    pub fn start_at(&mut self, clock: UnixMillis) {
        if clock - self.now > ORDINARY_DELAY_MS {
            self.started = clock;
        }
    }

    /// What has a deadline before this has expired.
    #[inline]
    pub(crate) fn expired_before(&self) -> UnixMillis {
        self.unless_replaying(self.now)
    }

    /// Whether a deadline that is being given has passed already.
    pub(crate) fn has_passed(&self, deadline: UnixMillis) -> bool {
        deadline <= self.unless_replaying(self.started)
    }

    #[inline(always)]
    fn unless_replaying(&self, time: UnixMillis) -> UnixMillis {
        if self.is_replaying() {
            UnixMillis::MIN
        } else {
            time
        }
    }

    #[inline(always)]
    pub(crate) fn is_replaying(&self) -> bool {
        self.expiry == Expiry::Ignores
    }

    /// The longest that an edit may make a string.
    #[inline]
    pub(crate) fn max_string_len(&self) -> usize {
        let least = if self.is_replaying() {
            REPLAYED_STRING_BYTES
        } else {
            0
        };
        self.settings.max_string_len.max(least)
    }

    #[inline]
    pub fn shards(&self) -> &[Keyspace] {
        self.shards
    }

    /// See [`Keyspace::foresee`]. The view holds one keyspace.
    #[inline]
    pub fn foresee(&mut self, keys: &[(DbIndex, KeyHash)]) {
        self.shards[0].foresee(keys);
    }

    #[inline]
    pub fn effects(&mut self) -> &mut Effects {
        self.effects
    }

    pub fn router(&self) -> Router {
        self.router
    }

    pub fn rng(&mut self) -> fastrand::Rng {
        self.effects.rng.fork()
    }

    /// Takes the number of a database from the arguments.
    pub fn db_named(&self, args: &mut Args) -> Result<DbIndex> {
        self.db_index(args.integer_in(i32::MIN.into()..=i32::MAX.into())?)
    }

    pub fn db_index(&self, number: i64) -> Result<DbIndex> {
        let index = u16::try_from(number).ok();
        index
            .filter(|&index| usize::from(index) < self.shards[0].db_count)
            .map(DbIndex)
            .ok_or(Error::DbOutOfRange)
    }

    /// Reads a key: an access, and a hit or a miss.
    #[inline]
    pub fn get<'s>(&'s mut self, key: &'s [u8]) -> Option<Entry<'s>> {
        let db = self.shards[0].db(self.db);
        if !db.is_some_and(|db| db.expects(key, self.now)) {
            return self.look_up(key);
        }
        let entry = self.shards[0].dbs.get_mut(self.db)?.take_expected()?;
        if self.touches {
            touch(entry, self.now, self.settings, self.effects);
        }
        self.effects.counters.hits += 1;
        Some(entry)
    }

    #[inline(never)]
    fn look_up<'s>(&'s mut self, key: &'s [u8]) -> Option<Entry<'s>> {
        let mut key = self.open(key);
        key.count_lookup();
        key.place.into_entry()
    }

    /// Like [`Self::get`], but not an access.
    #[inline]
    pub fn inspect<'s>(&'s mut self, key: &'s [u8]) -> Option<Entry<'s>> {
        let mut key = self.open_in(self.db, key);
        key.count_lookup();
        key.place.into_entry()
    }

    /// Looks without any effect, so that several keys can be held at once. Call [`Self::get`] first.
    pub fn peek(&self, key: &[u8]) -> Option<Entry<'_>> {
        let (shard, key) = self.locate(key);
        self.shards[shard]
            .db(self.db)?
            .get(key)
            .filter(|entry| !entry.is_gone(self.expired_before()))
    }

    #[inline]
    pub fn string<'s>(&'s mut self, key: &'s [u8]) -> Result<Option<&'s [u8]>> {
        self.get(key).map(Entry::string).transpose()
    }

    #[inline]
    pub fn read<'s, T: Typed>(&'s mut self, key: &'s [u8]) -> Result<Option<&'s T>> {
        let mut key = self.open(key);
        key.count_lookup();
        key.place.into_typed()
    }

    /// Like [`Self::read`], which would show fields that are to be hidden.
    #[inline]
    pub(crate) fn read_hash<'s>(&'s mut self, key: &'s [u8]) -> Result<Option<LiveHash<'s>>> {
        let now = self.expired_before();
        Ok(self.read::<Hash>(key)?.map(|hash| hash.at(now)))
    }

    /// For a command that draws fields at random. It frees lapsed ones until a draw finds a live one
    /// soon, which is work that upkeep would do anyway.
    pub fn thin_lapsed_fields(&mut self, key: &[u8]) {
        if self.expiry != Expiry::Deletes {
            return;
        }
        let mut key = self.open_in(self.db, key);
        if let Some(Ok(hash)) = key.entry().map(Entry::typed::<Hash>)
            && let Some(deadlines) = hash.deadlines()
            && let excess @ 1.. =
                (deadlines.lapsed()).saturating_sub(LiveHash::UNSEEN_PER_LIVE * hash.len())
        {
            key.expire_fields(excess);
        }
    }

    /// Reads several keys at once.
    pub fn get_all<'k>(
        &mut self,
        keys: impl Iterator<Item = &'k [u8]> + Clone,
    ) -> Vec<Option<Entry<'_>>> {
        keys.clone().for_each(|key| _ = self.get(key));
        keys.map(|key| self.peek(key)).collect()
    }

    /// Opens a key for changing: an access, but neither a hit nor a miss.
    #[inline(always)]
    pub fn open<'s>(&'s mut self, key: &'s [u8]) -> KeyMut<'s> {
        let (touches, now) = (self.touches, self.now);
        let key = self.open_in(self.db, key);
        if let Some(entry) = key.place.entry().filter(|_| touches) {
            touch(entry, now, key.settings, key.effects);
        }
        key
    }

    /// Opens a key of any database, which is not an access.
    #[inline(always)]
    pub fn open_in<'s>(&'s mut self, db: DbIndex, key: &'s [u8]) -> KeyMut<'s> {
        let expiry = self.expiry;
        let mut key = self.open_as_stored(db, key);
        if let Some(entry) = key.entry()
            && (entry.is_expired(key.now) || entry.has_due_fields(key.now))
        {
            key.meet_deadline(expiry);
        }
        key
    }

    /// Without regard to any deadline.
    #[inline(always)]
    pub(super) fn open_as_stored<'s>(&'s mut self, db: DbIndex, key: &'s [u8]) -> KeyMut<'s> {
        let (shard, key) = self.locate(key);
        let passed = self.unless_replaying(self.started);
        let (store, observers) = self.shards[shard].open_db(db);
        let place = store.key_ref(key);
        KeyMut {
            place,
            observers,
            effects: self.effects,
            settings: self.settings,
            db,
            now: self.now,
            passed,
        }
    }

    #[inline]
    pub fn edit<'s, T: Typed>(&'s mut self, key: &'s [u8]) -> Result<Option<Edit<'s, T>>> {
        self.open(key).edit()
    }

    #[inline]
    pub fn edit_or_create<'s, T: Typed>(&'s mut self, key: &'s [u8]) -> Result<Edit<'s, T>> {
        self.open(key).edit_or_create()
    }

    /// What a STORE does: replaces the key and clears its TTL, or deletes it if `value` is empty.
    pub fn store<T: Typed>(&mut self, key: &[u8], value: T, event: &'static str) {
        let mut key = self.open(key);
        if value.is_spent() {
            key.delete(Event::DEL);
        } else {
            key.set(
                Payload::Value(value.into()),
                Ttl::Clear,
                Event::of(T::KIND, event),
            );
        }
    }

    /// Makes the key's next change, or its expiry, trip `watch`.
    pub fn watch(&mut self, key: &[u8], watch: &Arc<Watch>) {
        let opened = self.open_in(self.db, key);
        if let Some(entry) = opened.entry() {
            let deadlines = entry
                .deadline()
                .into_iter()
                .chain(entry.next_field_deadline(opened.now));
            deadlines.for_each(|deadline| watch.note_deadline(deadline));
        }
        let watches = &mut opened
            .observers
            .get_or_add(opened.db, opened.place.key())
            .watches;
        if !watches.iter().any(|other| Arc::ptr_eq(other, watch)) {
            watches.push(watch.clone());
        }
    }

    /// As DEL does, which is also the running command's form.
    pub fn delete(&mut self, key: &[u8]) {
        self.open_in(self.db, key).delete_as_del();
    }

    /// Deletes the key or its fields if they have expired, which trips its watches. Where they are only
    /// hidden, it trips the watches that saw them alive.
    pub fn expire_if_due(&mut self, db: DbIndex, key: &[u8]) {
        let hides = self.expiry == Expiry::Hides;
        let key = self.open_in(db, key);
        if hides && let Some(observed) = key.observers.get(db, key.place.key()) {
            observed
                .watches
                .iter()
                .for_each(|watch| watch.trip_if_due(key.now));
        }
    }

    fn index_of(&self, shard: ShardId) -> usize {
        if self.shards.len() == self.router.shard_count() {
            return shard.index();
        }
        let index = self.shards.binary_search_by_key(&shard, Keyspace::id);
        index.expect("a command touches only the keys that it declares")
    }

    #[inline(always)]
    pub(super) fn locate<'k>(&self, bytes: &'k [u8]) -> (usize, Key<'k>) {
        let hash = self.router.hash(bytes);
        let shard = if self.shards.len() == 1 {
            0
        } else {
            self.index_of(self.router.shard_of(bytes, hash))
        };
        (shard, Key { bytes, hash })
    }
}

#[inline(always)]
fn touch(entry: Entry, now: UnixMillis, settings: &Settings, effects: &mut Effects) {
    let mut access = entry.access().touched(now);
    if settings.policy.tracks_use() {
        access = access.counted(&mut effects.rng);
    }
    entry.set_access(access);
}

impl KeyMut<'_> {
    /// Counts a hit or a miss, for a command that reads the key as well as changing it.
    #[inline]
    pub fn count_lookup(&mut self) {
        if self.exists() {
            self.effects.counters.hits += 1;
        } else {
            self.effects.counters.misses += 1;
            self.notify(Event::MISS);
        }
    }
}
