//! The settings that decide who can connect, and as whom.

use super::file;
use super::text::{self, Parsed, choice};

choice!(NewChannels { All = "allchannels", None = "resetchannels" });

/// In the default user's line, it stands for the password of `requirepass` or `requirepass-file`.
pub const REQUIREPASS_RULE: &str = "requirepass";

/// A `user` setting. Its rules are read once there is a command table.
#[derive(Clone)]
pub struct UserLine {
    /// For messages.
    pub origin: String,
    pub name: String,
    pub rules: Vec<Vec<u8>>,
    /// It had [`REQUIREPASS_RULE`], which is not among `rules`.
    pub takes_requirepass: bool,
}

#[derive(Clone)]
pub struct AccessSettings {
    pub protected_mode: bool,
    /// As given, for CONFIG GET. What counts is the default user's digest of it.
    pub password: String,
    pub password_file: String,
    pub acl_file: String,
    pub user_lines: Vec<UserLine>,
    pub new_channels: NewChannels,
    pub max_log_len: usize,
    /// Each command's old name and its new one, which is empty if it is switched off.
    pub renames: Vec<(String, String)>,
}

impl Default for AccessSettings {
    fn default() -> Self {
        Self {
            protected_mode: true,
            password: String::new(),
            password_file: String::new(),
            acl_file: String::new(),
            user_lines: Vec::new(),
            new_channels: NewChannels::None,
            max_log_len: 128,
            renames: Vec::new(),
        }
    }
}

impl std::fmt::Debug for AccessSettings {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("AccessSettings").finish_non_exhaustive()
    }
}

/// A word may hold several rules, as a variable's value does. Only a password holds spaces.
pub(super) fn user_words(words: &[String]) -> Parsed<Vec<Vec<u8>>> {
    let mut split = Vec::new();
    for word in words {
        let parts = word.split_ascii_whitespace();
        if word.starts_with(['>', '<']) {
            split.push(word.clone().into());
        } else if parts.clone().any(|part| part.starts_with(['"', '\''])) {
            split.extend(file::byte_words(word.as_bytes())?);
        } else {
            split.extend(parts.map(Vec::from));
        }
    }
    Ok(split)
}

impl AccessSettings {
    pub(super) fn declare_user(&mut self, origin: &str, words: &[String]) -> Parsed<()> {
        let mut words = user_words(words)?.into_iter();
        let name = file::utf8(words.next().ok_or("give a name, and then rules")?)?;
        let (marks, rules): (Vec<_>, _) = words.partition(|rule| {
            name == "default" && rule.eq_ignore_ascii_case(REQUIREPASS_RULE.as_bytes())
        });
        self.user_lines.push(UserLine {
            origin: origin.into(),
            name,
            rules,
            takes_requirepass: !marks.is_empty(),
        });
        Ok(())
    }

    pub(super) fn add_rename(&mut self, text: &str) -> Parsed<()> {
        let (old, new) = match text.split_whitespace().collect::<Vec<_>>()[..] {
            [old] | [old, "\"\"" | "''"] => (old, ""),
            [old, new] => (old, new),
            _ => return Err("give a command and its new name, or \"\" to switch it off".into()),
        };
        self.renames.push((old.into(), new.into()));
        Ok(())
    }
}

#[derive(Debug, Clone)]
pub struct ConnectionSettings {
    pub max_clients: usize,
    /// How many clients the limit on open files leaves room for.
    pub descriptor_room: usize,
    /// Zero means never.
    pub idle_seconds: i64,
    pub keepalive_seconds: u64,
    pub unix_socket: String,
    /// Zero leaves it to the umask.
    pub unix_socket_mode: u32,
    /// Zero means no TLS.
    pub tls_port: u16,
    pub tls_cert_file: String,
    pub tls_key_file: String,
    pub tls_ca_cert_file: String,
    pub tls_auth_clients: ClientCertificates,
    /// Zero means never.
    pub tls_reload_seconds: u64,
}

choice!(ClientCertificates { Required = "yes", Ignored = "no", Optional = "optional" });

impl Default for ConnectionSettings {
    fn default() -> Self {
        Self {
            max_clients: 10_000,
            descriptor_room: usize::MAX,
            idle_seconds: 0,
            keepalive_seconds: 300,
            unix_socket: String::new(),
            unix_socket_mode: 0,
            tls_port: 0,
            tls_cert_file: String::new(),
            tls_key_file: String::new(),
            tls_ca_cert_file: String::new(),
            tls_auth_clients: ClientCertificates::Required,
            tls_reload_seconds: 1,
        }
    }
}

impl ConnectionSettings {
    pub(super) fn set_max_clients(&mut self, text: &str) -> Parsed<()> {
        let wanted = text::integer(text, &(1..=u32::MAX.into()))?;
        if wanted > self.descriptor_room {
            return Err(format!(
                "The operating system is not able to handle the specified number of clients, try \
                 with {}",
                self.descriptor_room
            ));
        }
        self.max_clients = wanted;
        Ok(())
    }

    pub(super) fn set_unix_socket_mode(&mut self, text: &str) -> Parsed<()> {
        let mode = u32::from_str_radix(text, 8)
            .ok()
            .filter(|&mode| mode <= 0o777);
        self.unix_socket_mode = mode.ok_or("argument must be an octal mode up to 777")?;
        Ok(())
    }
}
