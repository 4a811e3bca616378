//! The one command table. Admission, routing, access rules, COMMAND, HELP and statistics all read
//! its rows, and nothing else knows a command by its name.
//!
//! - `row`, `table`: one command, and finding it.
//! - `demands`, `categories`: what access rules see of a request.
//! - `redaction`: its words without the passwords.
//! - `foreign`: the commands that a rule may name, though Keyloom lacks them.

mod categories;
mod demands;
pub mod foreign;
pub mod redaction;
mod row;
mod table;

pub use categories::{CATEGORIES, categories, group_name};
pub use demands::{Demands, KeyRights, Topic};
pub use row::{Body, Control, Row};
pub use table::CommandTable;
