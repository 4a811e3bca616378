//! The CPU time that a server reports having used.

use anyhow::Result;
use keyloom_protocol::Frame;

use crate::link::Link;

/// User and system time of all its threads, or `None` if INFO is refused or does not give them.
/// The link must have no request in flight.
pub fn used_seconds(link: &mut Link) -> Result<Option<f64>> {
    Ok(match link.ask(&[b"INFO", b"cpu"])? {
        Frame::Bulk(info) | Frame::Verbatim(info) => parse(&String::from_utf8_lossy(&info)),
        _ => None,
    })
}

/// `None` if either reading is missing, or the server has restarted in between.
pub fn growth(before: Option<f64>, after: Option<f64>) -> Option<f64> {
    Some(after? - before?).filter(|&seconds| seconds >= 0.0)
}

fn parse(info: &str) -> Option<f64> {
    let field = |name| {
        let text = info.lines().find_map(|line| line.strip_prefix(name))?;
        text.parse::<f64>().ok()
    };
    Some(field("used_cpu_sys:")? + field("used_cpu_user:")?)
}
