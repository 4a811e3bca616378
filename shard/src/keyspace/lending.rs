//! Lending moves a key's entry, watches and waiters out of its shard, into a borrowing core's spare
//! keyspace, and back. Collections and long strings move by pointer; short strings are copied. The
//! key is locked meanwhile, so nothing at home can notice that it is away.

use super::observers::Observed;
use super::{Census, DbKey, Keyspace, View};
use crate::ShardId;
use crate::stored::Stored;

#[derive(Debug)]
struct Item {
    key: DbKey,
    stored: Option<Stored<'static>>,
    observed: Option<Observed>,
    /// What the lender goes on counting while the key is away.
    share: Census,
}

/// Keys of one shard, and, while they travel, what they hold.
#[derive(Debug, Default)]
pub struct Loan(Vec<Item>);

impl Loan {
    pub fn add(&mut self, key: DbKey) {
        self.0.push(Item {
            key,
            stored: None,
            observed: None,
            share: Census::default(),
        });
    }

    /// How much larger the values are than when they were lent, give or take their cells.
    pub fn grown_bytes(&self) -> isize {
        let growth = |item: &Item| {
            let stored = item.stored.as_ref();
            stored.map_or(0, |stored| stored.payload.heap_bytes()) as isize
                - item.share.used_bytes as isize
        };
        self.0.iter().map(growth).sum()
    }

    pub fn keys(&self) -> impl Iterator<Item = &DbKey> {
        self.0.iter().map(|item| &item.key)
    }
}

impl Keyspace {
    /// At home: fills the loan.
    pub fn lend(&mut self, loan: &mut Loan) {
        for item in &mut loan.0 {
            if let Some(entry) = self.db(item.key.db).and_then(|db| db.get(item.key.key())) {
                item.share = Census {
                    keys: 1,
                    volatile_keys: entry.deadline().iter().count(),
                    timed_hashes: entry.field_deadline().iter().count(),
                    deadline_sum: entry.deadline().unwrap_or(0).into(),
                    used_bytes: entry.used_bytes(),
                };
                self.dbs.open(item.key.db).lent += item.share;
            }
            self.move_out(item);
        }
    }

    /// At the borrower, before the command.
    pub fn borrow(&mut self, loan: &mut Loan) {
        loan.0.iter_mut().for_each(|item| self.move_in(item));
    }

    /// At the borrower, after the command.
    pub fn repay(&mut self, loan: &mut Loan) {
        loan.0.iter_mut().for_each(|item| self.move_out(item));
    }

    /// At home again.
    pub fn take_back(&mut self, mut loan: Loan) {
        for item in &mut loan.0 {
            self.move_in(item);
            self.dbs.open(item.key.db).lent -= item.share;
        }
    }

    fn move_out(&mut self, item: &mut Item) {
        let (db, observers) = self.open_db(item.key.db);
        let mut place = db.key_ref(item.key.key());
        place.preserve();
        item.stored = place.take();
        item.observed = observers.take(&item.key);
    }

    fn move_in(&mut self, item: &mut Item) {
        let (db, observers) = self.open_db(item.key.db);
        if let Some(stored) = item.stored.take() {
            db.key_ref(item.key.key()).put(stored);
        }
        if let Some(observed) = item.observed.take() {
            observers.put_back(observed);
        }
    }
}

impl View<'_> {
    /// Gives up its keyspaces, and goes on with only the keys of `loans`, which has one for each
    /// of them. Those keys are then in a new keyspace, in the place of the first.
    pub fn trade_for_loans<'l>(
        &mut self,
        loans: impl Iterator<Item = &'l mut Loan>,
    ) -> Vec<Keyspace> {
        let (router, db_count) = (self.router(), self.shards[0].db_count);
        let give_up = |shard| std::mem::replace(shard, Keyspace::new(ShardId(0), router, db_count));
        let mut homes = Vec::from_iter(self.shards.iter_mut().map(give_up));
        self.shards = &mut std::mem::take(&mut self.shards)[..1];
        for (home, loan) in homes.iter_mut().zip(loans) {
            home.lend(loan);
            self.shards[0].borrow(loan);
        }
        homes
    }
}
