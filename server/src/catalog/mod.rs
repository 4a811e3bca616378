//! The one command table. Admission, routing, access rules, COMMAND, HELP and statistics all read
//! its rows, and nothing else knows a command by its name.
//!
//! - `row`, `table`: one command, and finding it.
//! - `demands`, `categories`: what access rules see of a request.
//! - `flag_names`, `key_specs`, `syntax`: what COMMAND INFO and COMMAND DOCS make of a row.
//! - `redaction`: its words without the passwords.
//! - `foreign`: the commands that a rule may name, though Keyloom lacks them.

mod categories;
mod demands;
mod flag_names;
pub mod foreign;
mod key_specs;
pub mod redaction;
mod row;
mod syntax;
mod table;

pub use categories::{CATEGORIES, categories, group_name};
pub use demands::{Demands, KeyRights, Topic};
pub use flag_names::flag_names;
pub use key_specs::{KeySpec, fixed_positions, key_flag_names, key_specs};
pub use row::{Body, Control, Row};
pub use syntax::{Argument, arguments};
pub use table::CommandTable;
