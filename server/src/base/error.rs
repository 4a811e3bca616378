//! The errors of the server's own commands, and its refusals to run one. Where Redis has the
//! same error, the text is Redis's.

use keyloom_protocol::{ProtocolError, Reply};
use keyloom_shard::Quoted;

pub type Result<T = ()> = std::result::Result<T, Error>;

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Data(#[from] keyloom_shard::Error),

    // Any command.
    #[error("ERR {0}")]
    Protocol(#[from] ProtocolError),
    #[error("ERR unknown command '{0}', with args beginning with: {1}")]
    UnknownCommand(Quoted, String),
    #[error("ERR unknown subcommand '{0}'. Try {1} HELP.")]
    UnknownSubcommand(Quoted, String),
    #[error("ERR internal error in '{0}'; the server's log has the details")]
    Panicked(&'static str),
    #[error("ERR the reply would exceed client-output-buffer-limit")]
    ReplyTooLarge,

    // Transactions.
    #[error("ERR Command '{0}' not allowed inside a transaction")]
    NotInTransaction(&'static str),
    #[error("ERR {0} without MULTI")]
    WithoutMulti(&'static str),
    #[error("EXECABORT Transaction discarded because of previous errors.")]
    ExecAbort,
    #[error("EXECABORT Transaction discarded because of: {}", .0.strip_prefix("ERR ").unwrap_or(.0))]
    ExecRefused(String),

    // Connections.
    #[error("ERR Protocol version is not an integer or out of range")]
    VersionNotInteger,
    #[error("NOPROTO unsupported protocol version")]
    UnsupportedVersion,
    #[error("ERR Syntax error in HELLO option '{0}'")]
    HelloOption(Quoted),
    #[error("ERR {0} cannot contain spaces, newlines or special characters.")]
    UnprintableName(Quoted),
    #[error("ERR Unrecognized option '{0}'")]
    UnrecognizedOption(Quoted),
    #[error("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")]
    UnblockReason,
    #[error("UNBLOCKED client unblocked via CLIENT UNBLOCK")]
    Unblocked,

    // Client-side caching.
    #[error("ERR A client can only redirect to a single other client")]
    SecondRedirect,
    #[error("ERR The client ID you want redirect to does not exist")]
    NoRedirectTarget,
    #[error("ERR PREFIX option requires BCAST mode to be enabled")]
    PrefixWithoutBroadcast,
    #[error(
        "ERR You can't switch {0} before disabling tracking for this client, and then re-enabling it with a different mode."
    )]
    TrackingModeSwitch(&'static str),
    #[error("ERR OPTIN and OPTOUT are not compatible with BCAST")]
    OptingWithBroadcast,
    #[error("ERR You can't specify both OPTIN mode and OPTOUT mode")]
    OptingBothWays,
    #[error(
        "ERR Prefix '{0}' overlaps with {2} prefix '{1}'. Prefixes for a single client must not overlap."
    )]
    PrefixOverlap(Quoted, Quoted, &'static str),
    #[error("ERR there is no room for this client's prefixes")]
    TooManyPrefixes,
    #[error(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled"
    )]
    CachingWithoutTracking,
    #[error("ERR CLIENT CACHING {0} is only valid when tracking is enabled in {1} mode.")]
    CachingInWrongMode(&'static str, &'static str),

    // Features that Keyloom lacks.
    #[error("ERR Keyloom does not support {0}")]
    Absent(&'static str),
    #[error("ERR This instance has cluster support disabled")]
    ClusterDisabled,
    #[error("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.")]
    NoAppendOnlyFile,
    #[error("ERR SHUTDOWN FAILOVER is only supported in cluster mode.")]
    FailoverNeedsCluster,

    // CLIENT, the logs and MONITOR.
    #[error("ERR No such client")]
    NoSuchClient,
    #[error("ERR No such user '{0}'")]
    UnknownUserFilter(Quoted),
    #[error("ERR Unknown client type '{0}'")]
    UnknownClientType(Quoted),
    #[error("ERR {0} should be greater than 0")]
    NotAboveZero(&'static str),
    #[error("ERR {0} is not an integer or out of range")]
    FilterNotInteger(&'static str),
    #[error("ERR DB number should be between 0 and {0}")]
    FilterDb(usize),
    #[error("ERR Unknown {0} found in the provided filter: {1}")]
    FilterLetters(&'static str, Quoted),
    #[error("ERR CLIENT PAUSE mode must be WRITE or ALL")]
    PauseMode,
    #[error("ERR count should be greater than or equal to -1")]
    SlowLogCount,
    #[error("ERR type should be one of the following: slow, large-request, large-reply")]
    UnknownCommandLog,
    #[error("ERR No samples available for event '{0}'")]
    NoSamples(Quoted),
    #[error("ERR MONITOR isn't allowed for DENY BLOCKING client")]
    MonitorInTransaction,
    #[error("ERR Replica can't interact with the keyspace")]
    KeysWhileMonitoring,

    // COMMAND.
    #[error("ERR Invalid command specified")]
    InvalidCommand,
    #[error("ERR The command has no key arguments")]
    NoKeyArguments,
    #[error("ERR Invalid number of arguments specified for command")]
    InvalidArgumentCount,
    #[error("ERR Invalid arguments specified for command")]
    InvalidArguments,

    // CONFIG and DEBUG.
    #[error("ERR Unknown option or number of arguments for CONFIG SET - '{0}'")]
    UnknownSetting(Quoted),
    #[error("ERR CONFIG SET failed (possibly related to argument '{0}') - {1}")]
    BadSetting(Quoted, String),
    #[error("ERR The server is running without a config file")]
    NoConfigFile,
    #[error("ERR Rewriting config file: {0}")]
    RewriteFailed(String),
    #[error(
        "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you \
         can run it from a local connection, otherwise you need to set this option in the \
         configuration file, and then restart the server."
    )]
    DebugDisabled,
    #[error("{0}")]
    Requested(String),

    // Pub/sub.
    #[error(
        "ERR Can't execute '{0}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
         are allowed in this context"
    )]
    WhileSubscribed(&'static str),
    #[error("ERR this client's subscriptions would exceed client-query-buffer-limit")]
    TooManySubscriptions,
    #[error("ERR unknown subcommand or wrong number of arguments for '{0}'. Try {1} HELP.")]
    SubcommandSyntax(Quoted, &'static str),

    // Scripts.
    #[error(transparent)]
    Script(#[from] keyloom_script::Error),
    #[error("NOSCRIPT No matching script.")]
    NoScript,
    #[error("OOM the scripts or libraries would exceed lua-memory-limit")]
    ScriptsFull,
    #[error("ERR Bad number of keys provided")]
    BadKeyCount,
    #[error("ERR Can not execute a script with write flag using *_ro command.")]
    WritingScript,
    #[error("ERR Write commands are not allowed from read-only scripts.")]
    ReadOnlyScript,
    #[error("ERR Unknown command called from script")]
    ScriptUnknownCommand,
    #[error("ERR Wrong number of args calling command from script")]
    ScriptArity,
    #[error("ERR This Redis command is not allowed from script")]
    NotInScript,
    #[error("ERR Script attempted to access a key that it does not hold")]
    UndeclaredKey,
    #[error("BUSY Redis is busy running a script. You can only call {0} KILL or SHUTDOWN NOSAVE.")]
    Busy(&'static str),
    #[error("NOTBUSY No scripts in execution right now.")]
    NotBusy,
    #[error(
        "UNKILLABLE Sorry the script already executed write commands against the dataset. You can \
         either wait the script termination or kill the server in a hard way using the SHUTDOWN \
         NOSAVE command."
    )]
    Unkillable,
    #[error("ERR SCRIPT FLUSH only support SYNC|ASYNC option")]
    ScriptFlushOption,
    #[error("ERR Keyloom has no Lua debugger; only SCRIPT DEBUG NO is accepted")]
    NoDebugger,

    // Functions.
    #[error("ERR Function not found")]
    NoFunction,
    #[error("ERR Library not found")]
    NoLibrary,
    #[error("ERR Library {0} already exists")]
    LibraryExists(String),
    #[error("ERR Function {0} already exists")]
    FunctionExists(String),
    #[error("ERR Unknown option given: {0}")]
    UnknownLoadOption(Quoted),
    #[error("ERR Unknown argument {0}")]
    UnknownListArgument(Quoted),
    #[error("ERR library name argument was not given")]
    NoLibraryPattern,
    #[error("ERR FUNCTION FLUSH only supports SYNC|ASYNC option")]
    FunctionFlushOption,
    #[error("ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.")]
    RestorePolicy,

    // Snapshots and MIGRATE.
    #[error("LOADING Redis is loading the dataset in memory")]
    Loading,
    #[error("ERR Background save already in progress")]
    SaveInProgress,
    #[error("ERR Background saving is currently not in progress or scheduled")]
    NoSaveToCancel,
    #[error("ERR the save was cancelled")]
    SaveCancelled,
    #[error("ERR cannot save the snapshot: {0}")]
    SaveFailed(String),
    #[error("ERR Errors trying to SHUTDOWN. Check logs.")]
    ShutdownFailed,
    #[error("ERR No shutdown in progress.")]
    NoShutdown,
    #[error("ERR When using MIGRATE KEYS option, the key argument must be set to the empty string")]
    MigrateKeyGiven,
    #[error("IOERR error or timeout connecting to the client")]
    MigrateConnect,
    #[error("IOERR error or timeout writing to target instance")]
    MigrateWrite,
    #[error("IOERR error or timeout reading to target instance")]
    MigrateRead,
    #[error("ERR Target instance replied with error: {0}")]
    MigrateRefused(String),
    #[error(
        "ERR cannot migrate key '{0}': its fields have deadlines, which need Redis 7.4 or Valkey 9.0"
    )]
    MigrateFieldDeadlines(Quoted),
    #[error("ERR {0} MIGRATE commands are under way already")]
    TooManyMigrations(usize),
    #[error("ERR cannot start a thread: {0}")]
    NoThread(String),

    // Replication and the append-only file.
    #[error("READONLY You can't write against a read only replica.")]
    ReadOnlyReplica,
    #[error("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.")]
    PrimaryDown,
    #[error("ERR Can not execute the command on a stale replica")]
    StaleInScript,
    #[error("NOREPLICAS Not enough good replicas to write.")]
    NoReplicas,
    #[error("READONLY This primary is cut off from its group, and may have been replaced.")]
    CutOff,
    #[error("ERR this server has not been in sync since it started, so no Sentinel may promote it")]
    PromotionWhileJoining,
    #[error("REDIRECT {0}")]
    Redirect(String),
    #[error("MISCONF Errors writing to the AOF file: {0}")]
    FileUnwritable(String),
    #[error("ERR Background append only file rewriting already in progress")]
    RewriteInProgress,
    #[error(
        "UNBLOCKED force unblock from blocking operation, instance state changed (master -> \
         replica?)"
    )]
    Demoted,
    #[error("ERR can only reset normal client connections")]
    ResetOfLink,
    #[error("ERR Invalid master port")]
    PrimaryPort,
    #[error("ERR {0}")]
    PrimaryHost(String),
    #[error("ERR REPLICAOF not allowed while failing over.")]
    ReplicaOfDuringFailover,
    #[error("ERR Command is not valid when client is a replica.")]
    FromReplica,
    #[error("NOMASTERLINK Can't SYNC while failing over")]
    SyncDuringFailover,
    #[error("NOMASTERLINK Can't SYNC while not connected with my master")]
    SyncWithoutLink,
    #[error("ERR a connection that is subscribed or monitors cannot become a replica")]
    SyncWhileListening,
    #[error("ERR Filtered replica requires EOF capability")]
    FilterNeedsMark,
    #[error("ERR Unsupported rdb-filter-only option: {0}")]
    UnknownFilter(Quoted),
    #[error("ERR Unrecognized version format: {0}")]
    ReplicaVersion(Quoted),
    #[error("ERR Unrecognized REPLCONF option: {0}")]
    UnknownReplicaOption(Quoted),
    #[error("ERR PSYNC FAILOVER can't be sent to a master.")]
    TakeOverByPrimary,
    #[error("ERR PSYNC FAILOVER replid must match my replid.")]
    TakeOverOfOtherStream,
    #[error("ERR No failover in progress.")]
    NoFailover,
    #[error("ERR FAILOVER {0}")]
    Failover(&'static str),
    #[error(
        "ERR WAIT cannot be used with replica instances. Please also note that if a replica is \
         configured to be writable (which is not the default) writes to replicas are just local \
         and are not propagated."
    )]
    WaitOnReplica,
    #[error(
        "ERR WAITAOF cannot be used with replica instances. Please also note that writes to \
         replicas are just local and are not propagated."
    )]
    WaitAofOnReplica,

    // Cluster mode.
    #[error("MOVED {0} {1}")]
    Moved(u16, String),
    #[error("ASK {0} {1}")]
    Ask(u16, String),
    #[error("TRYAGAIN Multiple keys request during rehashing of slot")]
    TryAgain,
    #[error("CROSSSLOT Keys in request don't hash to the same slot")]
    CrossSlot,
    #[error("CLUSTERDOWN {0}")]
    ClusterDown(&'static str),
    #[error("ERR Script attempted to {0}")]
    ScriptInCluster(&'static str),
    #[error("ERR Can not run script on cluster, 'no-cluster' flag is set.")]
    NoClusterScript,
    #[error("ERR Invalid slot{0}")]
    InvalidSlot(&'static str),
    #[error("ERR {0}")]
    Cluster(#[from] keyloom_cluster::Refusal),
    #[error("ERR This instance only emulates a cluster")]
    ClusterEmulated,
    #[error("ERR error saving the cluster node config")]
    NodesFileUnsaved,
    #[error("ERR Invalid or out of range slot")]
    SlotOutOfRange,
    #[error("ERR start slot number {0} is greater than end slot number {1}")]
    SlotsBackwards(u16, u16),
    #[error("ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP")]
    SetSlotAction,
    #[error("ERR Missing timeout value")]
    MissingTimeout,
    #[error("ERR Invalid {0} port specified: {1}")]
    BadPort(&'static str, Quoted),
    #[error("ERR {0} number is out of range")]
    PortOutOfRange(&'static str),
    #[error("ERR Invalid node address specified: {0}:{1}")]
    BadNodeAddress(Quoted, u16),
    #[error("ERR Invalid config epoch specified: {0}")]
    BadEpoch(i64),
    #[error("ERR REPLICAOF not allowed in cluster mode.")]
    ReplicaOfInCluster,
    #[error("ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.")]
    FailoverInCluster,

    // Access and limits.
    #[error("NOAUTH Authentication required.")]
    NotAuthenticated,
    #[error(
        "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
         <proto> AUTH <user> <pass> option can be used to authenticate the client and select the \
         RESP protocol version at the same time"
    )]
    HelloNotAuthenticated,
    #[error("WRONGPASS invalid username-password pair or user is disabled.")]
    WrongPassword,
    #[error(
        "ERR AUTH <password> called without any password configured for the default user. Are you \
         sure your configuration is correct?"
    )]
    NoPasswordSet,
    #[error("NOPERM {0}")]
    NoPermission(String),
    #[error("ERR ACL failure in script: {0}")]
    NoPermissionInScript(String),
    #[error(
        "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC \
         call. This command is no longer allowed for the following reason: no permission to {0}"
    )]
    PermissionLost(&'static str),
    #[error("ERR {0} option of SORT denied due to insufficient ACL permissions.")]
    SortDenied(&'static str),
    #[error("ERR Usernames can't contain spaces or null characters")]
    BadUserName,
    #[error("ERR Error in ACL SETUSER modifier '{0}': {1}")]
    BadRule(Quoted, &'static str),
    #[error("ERR Unmatched parenthesis in acl selector starting at '{0}'.")]
    UnmatchedSelector(Quoted),
    #[error("ERR a user's rules may not exceed 256 KiB")]
    UserTooLarge,
    #[error("ERR max number of users reached")]
    TooManyUsers,
    #[error("ERR The 'default' user cannot be removed")]
    DefaultUserStays,
    #[error("ERR User '{0}' not found")]
    NoSuchUser(Quoted),
    #[error("ERR Command '{0}' not found")]
    NoSuchCommand(Quoted),
    #[error("ERR Unknown category '{0}'")]
    UnknownCategory(Quoted),
    #[error(
        "ERR ACL GENPASS argument must be the number of bits for the output password, a positive \
         number up to 4096"
    )]
    PasswordBits,
    #[error("ERR This instance is not configured to use an ACL file. Start it with --aclfile.")]
    NoAclFile,
    #[error("ERR {0}")]
    AclFailed(String),
    #[error(
        "DENIED Keyloom is running in protected mode: the default user has no password, so only \
         local clients may connect. Start the server with --requirepass, or, on a network that you \
         trust, with --protected-mode no."
    )]
    ProtectedMode,
    #[error("ERR max number of clients reached")]
    TooManyClients,
    #[error("ERR max number of clients reached: the server has no file descriptor left")]
    OutOfDescriptors,
    #[error("ERR {0} cannot be longer than 4096 bytes.")]
    NameTooLong(Quoted),
}

impl Error {
    pub const OUT_OF_MEMORY: Error = Error::Data(keyloom_shard::Error::OutOfMemory);
    pub const SYNTAX: Error = Error::Data(keyloom_shard::Error::Syntax);

    pub fn arity(command: &'static str) -> Self {
        keyloom_shard::Error::Arity(command).into()
    }

    /// Writes the error as a reply, and returns its code, such as `ERR`.
    pub fn write(&self, reply: &mut Reply) -> String {
        let mut text = self.to_string();
        reply.error(&text);
        text.truncate(text.find([' ', '\r', '\n']).unwrap_or(text.len()));
        text
    }
}
