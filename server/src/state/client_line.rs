//! A connection's line in CLIENT LIST and ACL LOG.

use keyloom_protocol::Version;
use keyloom_shard::UnixMillis;

use crate::catalog::Topic;
use crate::state::Client;

impl Client {
    /// Redis's fields in Redis's order. Those that count what Keyloom does not have are zero.
    pub fn describe(&self, now: UnixMillis) -> String {
        let user = self.user();
        let details = self.details.lock();
        let (report, subscriptions) = (&details.report, &details.subscriptions);
        let seconds_since = |time: UnixMillis| (now - time.max(self.connected_at)).max(0) / 1000;
        let flags = report.shown_flags();
        let resp = if report.version == Version::Resp3 {
            3
        } else {
            2
        };
        let total_bytes = report.buffer_bytes + report.queued_bytes + subscriptions.bytes();
        let fields: [(&str, &dyn std::fmt::Display); _] = [
            ("id", &self.id),
            ("addr", &self.peer),
            ("laddr", &self.local),
            ("fd", &report.descriptor),
            ("name", &details.name),
            ("age", &seconds_since(self.connected_at)),
            ("idle", &seconds_since(report.active_at)),
            ("flags", &flags),
            ("capa", &details.capabilities),
            ("db", &report.db.0),
            ("sub", &subscriptions.of(Topic::Channel).len()),
            ("psub", &subscriptions.of(Topic::Pattern).len()),
            ("ssub", &subscriptions.of(Topic::ShardChannel).len()),
            ("multi", &report.queued.map_or(-1, |count| count as i64)),
            ("watch", &report.watched_keys),
            ("qbuf", &report.input_bytes),
            ("qbuf-free", &report.input_room),
            ("argv-mem", &0),
            ("multi-mem", &report.queued_bytes),
            ("rbs", &0),
            ("rbp", &0),
            ("obl", &0),
            ("oll", &u8::from(report.output_bytes > 0)),
            ("omem", &report.output_bytes),
            ("tot-mem", &total_bytes),
            ("events", &if report.output_bytes > 0 { "rw" } else { "r" }),
            ("cmd", &report.last_command.unwrap_or("NULL")),
            ("user", &user),
            ("redir", &report.redirect.map_or(-1, |id| id as i64)),
            ("resp", &resp),
            ("lib-name", &details.library_name),
            ("lib-ver", &details.library_version),
        ];
        fields
            .map(|(name, value)| format!("{name}={value}"))
            .join(" ")
    }
}
