//! The ways in which a script can misuse the `redis` table, and the errors that it gets. They are
//! raised through Lua's frames, so they own nothing.

#[derive(Debug, Clone, Copy)]
pub enum Misuse {
    NoCommand,
    ArgumentType,
    UnknownCommand,
    ReplyArguments,
    DigestArity,
    RespArity,
    RespVersion,
    LogArity,
    LogLevelType,
    LogLevel,
    ReplicationArity,
    ReplicationFlags,
    NotLoading,
    RegistrationArity,
    RepeatedFunction,
    FirstNotName,
    SecondNotCallback,
    NotNamedArguments,
    FieldKey,
    NameType,
    DescriptionType,
    CallbackType,
    FlagsType,
    UnknownField,
    NoName,
    NoCallback,
    UnknownFlag,
}

impl Misuse {
    pub fn text(self) -> &'static str {
        match self {
            Self::NoCommand => "ERR Please specify at least one argument for this call",
            Self::ArgumentType => "ERR Command arguments must be strings or integers",
            Self::UnknownCommand => "ERR Invalid command passed to server.acl_check_cmd()",
            Self::ReplyArguments => "ERR wrong number or type of arguments",
            Self::DigestArity => "ERR wrong number of arguments",
            Self::RespArity => "ERR server.setresp() requires one argument.",
            Self::RespVersion => "ERR RESP version must be 2 or 3.",
            Self::LogArity => "ERR server.log() requires two arguments or more.",
            Self::LogLevelType => "ERR First argument must be a number (log level).",
            Self::LogLevel => "ERR Invalid log level.",
            Self::ReplicationArity => "ERR server.set_repl() requires one argument.",
            Self::ReplicationFlags => {
                "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or \
                 REPL_NONE."
            }
            Self::NotLoading => {
                "ERR server.register_function can only be called on FUNCTION LOAD command"
            }
            Self::RegistrationArity => "ERR wrong number of arguments to server.register_function",
            Self::RepeatedFunction => "ERR Function already exists in the library",
            Self::FirstNotName => "ERR first argument to server.register_function must be a string",
            Self::SecondNotCallback => {
                "ERR second argument to server.register_function must be a function"
            }
            Self::NotNamedArguments => {
                "ERR calling server.register_function with a single argument is only applicable \
                 to Lua table (representing named arguments)."
            }
            Self::FieldKey => {
                "ERR named argument key given to server.register_function is not a string"
            }
            Self::NameType => {
                "ERR function_name argument given to server.register_function must be a string"
            }
            Self::DescriptionType => {
                "ERR description argument given to server.register_function must be a string"
            }
            Self::CallbackType => {
                "ERR callback argument given to server.register_function must be a function"
            }
            Self::FlagsType => {
                "ERR flags argument to server.register_function must be a table representing \
                 function flags"
            }
            Self::UnknownField => "ERR unknown argument given to server.register_function",
            Self::NoName => "ERR server.register_function must get a function name argument",
            Self::NoCallback => "ERR server.register_function must get a callback argument",
            Self::UnknownFlag => "ERR unknown flag given",
        }
    }
}
