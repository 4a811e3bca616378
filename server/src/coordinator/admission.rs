//! Holds a connection's requests against its login.

use keyloom_protocol::{Allowance, Words};

use super::connection::{Phase, STRANGER_BYTES};
use super::intake::{Intake, ROUND_BYTES, Verdict};
use crate::access::{Context, Standing};
use crate::command_table::Row;
use crate::error::{Error, Result};

impl Intake<'_> {
    /// Catches up with the settings and the login. Due before a round's first command, since its
    /// bytes may be newer than the tick's settings, and after each that may change either.
    #[inline]
    pub(super) fn review_access(&mut self) -> Verdict {
        self.settings.refresh(&self.post.shared.settings);
        let session = &mut self.conn.session;
        session.review_login(&self.settings.access.users);
        (self.allowance, self.round_bytes) = match session.login.standing {
            Standing::Unrestricted | Standing::Restricted(_) => {
                self.conn.stranger = false;
                let max_len = self.settings.data.max_string_len;
                (Allowance::Bulk { max_len }, ROUND_BYTES)
            }
            Standing::Anonymous => (Allowance::Unauthenticated, STRANGER_BYTES),
            Standing::Revoked => {
                self.conn.phase = Phase::Closing;
                return Verdict::TakenLast;
            }
        };
        Verdict::Taken
    }

    #[inline(never)]
    pub(super) fn authorize(&self, row: &Row, words: Words) -> Result {
        let context = match self.conn.transaction {
            Some(_) => Context::Queued,
            None => Context::TopLevel,
        };
        let session = &self.conn.session;
        session.authorize((row, words), context, &self.post.shared, self.settings)
    }

    /// A client that has not authenticated learns nothing of which commands there are.
    #[cold]
    pub(super) fn unless_anonymous(&self, error: Error) -> Error {
        if self.conn.session.login.is_anonymous() {
            Error::NotAuthenticated
        } else {
            error
        }
    }

    /// A web page can make a browser send HTTP here, with commands in the body. Such a request
    /// shows itself before its body, by `POST` or by its `Host:` header.
    #[cold]
    pub(super) fn refuse_unknown(&mut self, words: Words, error: Error) -> Verdict {
        let name = words.at(0);
        let is_host = name
            .get(..5)
            .is_some_and(|start| start.eq_ignore_ascii_case(b"host:"));
        if !is_host && !name.eq_ignore_ascii_case(b"post") {
            return self.refuse(None, self.unless_anonymous(error));
        }
        tracing::debug!(
            client = self.conn.session.client.peer,
            "Closing a client that sent HTTP"
        );
        self.conn.abandon();
        Verdict::TakenLast
    }
}
