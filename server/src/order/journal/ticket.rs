//! What a tick has recorded so far. Each of its batches and jobs holds a copy of the ticket.

use std::sync::Arc;

use keyloom_shard::Records;
use parking_lot::Mutex;

use super::{Finished, Journal, Mark, TickNumber};

#[derive(Clone)]
pub struct Ticket(Arc<Sheet>);

struct Sheet {
    journal: Arc<Journal>,
    number: TickNumber,
    contents: Mutex<(Records, Option<Mark>)>,
}

impl Ticket {
    pub fn new(journal: &Arc<Journal>, number: TickNumber) -> Self {
        Self(Arc::new(Sheet {
            journal: journal.clone(),
            number,
            contents: Mutex::default(),
        }))
    }

    pub fn number(&self) -> TickNumber {
        self.0.number
    }

    /// Leaves `records` empty.
    #[inline]
    pub fn add(&self, records: &mut Records) {
        if !records.is_empty() {
            self.0.contents.lock().0.append(records);
        }
    }

    /// It comes after the tick's records.
    pub fn set_mark(&self, mark: Mark) {
        self.0.contents.lock().1 = Some(mark);
    }
}

impl Drop for Sheet {
    fn drop(&mut self) {
        let (mut records, mark) = std::mem::take(self.contents.get_mut());
        // Being stable, the sort keeps the records of one command in their order.
        records.list.sort_by_key(|record| record.position);
        let end = self.number + 1;
        self.journal
            .file(self.number, Finished { end, records, mark });
    }
}
