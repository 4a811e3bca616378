//! The one ledger of memory.
//!
//! Whatever can grow large has an account. What no account explains is found by asking the kernel
//! for the resident size, so the total is never far below the truth.
//!
//! Under a cgroup's limit the total has two marks. Past the *high* one, spare memory is released,
//! then keys are evicted, and if none may be, the largest clients are closed. Past the *top* one,
//! clients are closed at once, and whatever asks for much memory gets an error.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicIsize, AtomicUsize};

use crossbeam_utils::CachePadded;
use keyloom_protocol::Meter;
use keyloom_shard::UnixMillis;

/// How often a busy server under a limit asks the kernel.
const AUDIT_PERIOD_MS: UnixMillis = 4;
/// Evicted keys leave holes before they leave free pages, which would look like a reason to evict
/// more. So the overhead that eviction allows for rises by at most the limit in this long.
const OVERHEAD_RISE_MS: usize = 10_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Account {
    /// Keys, values and tables, as their shards last reported them.
    Data,
    /// How lent keys have changed in size, until they are home.
    Lent,
    /// What the data's pages take besides.
    Slack,
    /// Connections' buffers, queued transactions and undelivered messages.
    Clients,
    /// Replies on their way to their connections, and what running commands have reserved.
    Commands,
    Scripts,
    /// Which clients have which keys in their caches.
    Tracking,
    /// Values that wait to be freed.
    Garbage,
    /// What waits to be written to a snapshot.
    Snapshot,
    /// The stream of changes: the backlog, and what waits for replicas or the append-only file.
    Stream,
    /// Resident, and in no other account: stacks, statistics, the allocator's own slack.
    Other,
}

impl Account {
    pub const ALL: [(Account, &str); 11] = [
        (Account::Data, "data"),
        (Account::Lent, "lent"),
        (Account::Slack, "slack"),
        (Account::Clients, "clients"),
        (Account::Commands, "commands"),
        (Account::Scripts, "scripts"),
        (Account::Tracking, "tracking"),
        (Account::Garbage, "garbage"),
        (Account::Snapshot, "snapshot"),
        (Account::Stream, "stream"),
        (Account::Other, "other"),
    ];
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    None,
    High,
    Top,
}

/// Under a cgroup's limit. The rest of it is for the kernel, the program's code, and what is taken
/// between two looks at the ledger.
#[derive(Debug, Clone, Copy)]
pub struct Marks {
    pub high_bytes: usize,
    pub top_bytes: usize,
}

impl Marks {
    fn under(limit_bytes: usize) -> Self {
        let fixed_bytes = (4 << 20).min(limit_bytes / 16);
        Self {
            high_bytes: limit_bytes - limit_bytes / 8 - fixed_bytes,
            top_bytes: limit_bytes - limit_bytes / 32 - fixed_bytes,
        }
    }
}

pub struct Ledger {
    pub marks: Option<Marks>,
    balances: [CachePadded<AtomicIsize>; Account::ALL.len()],
    /// The part of `Clients` that is room for requests yet to arrive, and so is not resident.
    unfilled_bytes: AtomicIsize,
    /// `Slack` and `Other`, as eviction sees them.
    overhead_bytes: AtomicUsize,
    audited_at: AtomicI64,
    statm: Option<File>,
}

impl Ledger {
    /// It lasts as long as the process, so that a [`Charge`] needs no count of references.
    pub fn open(limit_bytes: Option<usize>) -> &'static Self {
        Box::leak(Box::new(Self {
            marks: limit_bytes.map(Marks::under),
            balances: Default::default(),
            unfilled_bytes: AtomicIsize::new(0),
            overhead_bytes: AtomicUsize::new(0),
            audited_at: AtomicI64::new(0),
            statm: File::open("/proc/self/statm").ok(),
        }))
    }

    #[inline]
    pub fn charge(&'static self, account: Account) -> Charge {
        Charge {
            ledger: self,
            account,
            bytes: AtomicIsize::new(0),
        }
    }

    pub fn balance(&self, account: Account) -> isize {
        self.balances[account as usize].load(Relaxed)
    }

    pub fn sum(&self, accounts: impl IntoIterator<Item = Account>) -> usize {
        let balances = accounts.into_iter().map(|account| self.balance(account));
        balances.sum::<isize>().max(0) as usize
    }

    pub fn total_bytes(&self) -> usize {
        self.sum(Account::ALL.map(|(account, _)| account))
    }

    #[inline]
    pub fn pressure(&self) -> Pressure {
        match self.marks.map(|marks| (marks, self.total_bytes())) {
            Some((marks, total)) if total > marks.top_bytes => Pressure::Top,
            Some((marks, total)) if total > marks.high_bytes => Pressure::High,
            _ => Pressure::None,
        }
    }

    /// How much more may be asked for. The more that clients hold, the more they take without
    /// asking, so the further below the top mark it ends.
    pub fn room_bytes(&self) -> usize {
        self.marks.map_or(usize::MAX, |marks| {
            let most_kept = (marks.top_bytes - marks.high_bytes) / 2;
            let kept_bytes = most_kept.min(self.sum([Account::Clients]) / 4);
            (marks.top_bytes - kept_bytes).saturating_sub(self.total_bytes())
        })
    }

    pub fn overhead_bytes(&self) -> usize {
        self.overhead_bytes.load(Relaxed)
    }

    pub fn add_unfilled(&self, change: isize) {
        self.unfilled_bytes.fetch_add(change, Relaxed);
    }

    /// Under a limit, audits if no one has lately.
    #[inline]
    pub fn audit_if_due(&self, now: UnixMillis) {
        let Some(marks) = self.marks else { return };
        let last = self.audited_at.load(Relaxed);
        if (0..AUDIT_PERIOD_MS).contains(&(now - last))
            || (self
                .audited_at
                .compare_exchange(last, now, Relaxed, Relaxed))
            .is_err()
        {
            return;
        }
        self.audit();
        let elapsed_ms = now.abs_diff(last).min(OVERHEAD_RISE_MS as u64) as usize;
        let most = self.overhead_bytes() + marks.high_bytes / OVERHEAD_RISE_MS * elapsed_ms;
        let overhead_bytes = self.sum([Account::Slack, Account::Other]);
        self.overhead_bytes.store(overhead_bytes.min(most), Relaxed);
    }

    /// Brings `Other` up to date.
    pub fn audit(&self) {
        let accounts = Account::ALL.map(|(account, _)| account);
        let explained = || {
            self.sum(accounts.into_iter().filter(|&each| each != Account::Other))
                .saturating_add_signed(-self.unfilled_bytes.load(Relaxed))
        };
        // The accounts move meanwhile, and what they explain at either end is not unexplained.
        let (before, resident, after) = (explained(), self.anonymous_bytes(), explained());
        let other = resident.saturating_sub(before.max(after));
        self.balances[Account::Other as usize].store(other as isize, Relaxed);
        if let Some(Marks { high_bytes, .. }) = self.marks {
            super::allocator::set_thrifty(self.total_bytes() > high_bytes - high_bytes / 16);
        }
    }

    /// What is resident, less the files that the kernel can drop. Zero where `/proc` is not mounted.
    pub fn anonymous_bytes(&self) -> usize {
        let mut text = [0; 128];
        let len = (self.statm.as_ref()).and_then(|file| file.read_at(&mut text, 0).ok());
        let text = str::from_utf8(&text[..len.unwrap_or(0)]).unwrap_or_default();
        let pages = |field| text.split(' ').nth(field)?.parse::<usize>().ok();
        let anonymous = pages(1).zip(pages(2)).map(|(all, files)| all - files);
        anonymous.unwrap_or(0) * rustix::param::page_size()
    }
}

/// A part of an account's balance, until it is dropped. It has one writer at a time.
pub struct Charge {
    ledger: &'static Ledger,
    account: Account,
    bytes: AtomicIsize,
}

impl Charge {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed).max(0) as usize
    }

    #[inline]
    pub fn set(&self, bytes: usize) {
        self.set_signed(bytes as isize);
    }

    #[inline]
    pub fn set_signed(&self, bytes: isize) {
        let change = bytes - self.bytes.load(Relaxed);
        if change != 0 {
            self.bytes.store(bytes, Relaxed);
            self.ledger.balances[self.account as usize].fetch_add(change, Relaxed);
        }
    }

    /// Like [`Self::set`], but leaves the shared balance alone for a small change.
    #[inline]
    pub fn set_roughly(&self, bytes: usize) {
        if bytes.abs_diff(self.bytes()) >= 16 << 10 {
            self.set(bytes);
        }
    }

    #[must_use]
    pub fn of(self, bytes: usize) -> Self {
        self.set(bytes);
        self
    }
}

impl Meter for Charge {
    /// It adds first and looks after, so that two who ask at once cannot both have the last room.
    fn pay(&self, bytes: usize) -> bool {
        let (ledger, before) = (self.ledger, self.bytes());
        let Some(marks) = ledger.marks else {
            self.set(before + bytes);
            return true;
        };
        // Near the limit, a few milliseconds of many threads' leftovers are too much to overlook.
        if ledger.total_bytes() + bytes > marks.high_bytes - marks.high_bytes / 8 {
            ledger.audit();
        }
        if bytes > ledger.room_bytes() {
            return false;
        }
        self.set(before + bytes);
        let fits = ledger.room_bytes() > 0;
        if !fits {
            self.set(before);
        }
        fits
    }
}

impl Drop for Charge {
    #[inline]
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn charges_share_the_room_under_the_top_mark_until_they_are_dropped() {
        let ledger = Ledger::open(Some(256 << 20));
        let _data = ledger.charge(Account::Data).of(200 << 20);
        let [first, second] = [Account::Commands, Account::Scripts].map(|each| ledger.charge(each));
        assert!(first.pay(30 << 20) && !second.pay(30 << 20));
        assert_eq!((ledger.pressure(), second.bytes()), (Pressure::High, 0));
        drop(first);
        assert_eq!(ledger.pressure(), Pressure::None);
        assert!(second.pay(30 << 20));
    }

    #[test]
    fn room_that_is_yet_to_be_filled_explains_nothing_that_is_resident() {
        let ledger = Ledger::open(None);
        let _clients = ledger.charge(Account::Clients).of(1 << 40);
        ledger.audit();
        assert_eq!(ledger.balance(Account::Other), 0);
        ledger.add_unfilled(1 << 40);
        ledger.audit();
        assert!(ledger.balance(Account::Other) > 0);
    }
}
