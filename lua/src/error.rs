//! Why a script was refused or failed, in the words of its error reply.

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("ERR Invalid script shebang")]
    UnfinishedShebang,
    #[error("ERR Invalid engine in script shebang")]
    MalformedShebang,
    #[error("ERR Could not find scripting engine '{0}'")]
    UnknownScriptEngine(String),
    #[error("ERR Unknown lua shebang option: {0}")]
    UnknownShebangOption(String),
    #[error("ERR Unexpected flag in script shebang: {0}")]
    UnknownShebangFlag(String),
    #[error("ERR Error compiling script (new function): {0}")]
    ScriptSyntax(String),

    #[error("ERR Missing library metadata")]
    MissingMetadata,
    #[error("ERR Invalid library metadata")]
    MalformedMetadata,
    #[error("ERR Invalid metadata value given: {0}")]
    UnknownMetadata(String),
    #[error("ERR Invalid metadata value, name argument was given multiple times")]
    RepeatedLibraryName,
    #[error("ERR Library name was not given")]
    MissingLibraryName,
    #[error(
        "ERR {0} names can only contain letters, numbers, or underscores(_) and must be at \
         least one character long"
    )]
    BadName(&'static str),
    #[error("ERR Engine '{0}' not found")]
    UnknownLibraryEngine(String),
    #[error("ERR Error compiling function: {0}")]
    LibrarySyntax(String),
    #[error("ERR Error registering functions: {0}")]
    Registration(String),
    #[error("ERR No functions registered")]
    NoFunctions,
    #[error("ERR FUNCTION LOAD timeout")]
    LoadTimeout,

    #[error("ERR Script killed by user with {0} KILL.")]
    Killed(&'static str),
    #[error("ERR not enough memory")]
    OutOfMemory,
    /// What a script raised or returned, error code included.
    #[error("{0}")]
    Raised(String),
}

/// A client's bytes, for an error's text.
pub fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
