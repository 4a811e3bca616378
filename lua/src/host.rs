//! What a script needs of the server that runs it.

use keyloom_protocol::{Reply, Words};

/// The server, as a running script sees it.
pub trait Host {
    /// Runs a command, and writes its reply or its error.
    fn call(&mut self, words: Words, reply: &mut Reply);

    /// Whether the user may run this command; `None` if there is no such command.
    fn permits(&mut self, words: Words) -> Option<bool>;

    fn log(&mut self, level: LogLevel, message: &[u8]);

    /// Who is to get the script's later writes: 1 for the append-only file, plus 2 for replicas.
    fn set_audience(&mut self, _bits: u8) {}

    /// Called every thousand instructions or so.
    fn tick(&mut self) -> Verdict;

    /// Whether the run may take this much more memory. It is not asked about the first 256 KiB.
    fn grow(&mut self, _bytes: usize) -> bool {
        true
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Continue,
    Kill,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LogLevel {
    Debug,
    Verbose,
    Notice,
    Warning,
}
