//! Why a command failed, and the exit code that says so.

use std::fmt::{self, Display};
use std::io::{self, ErrorKind};
use std::process::ExitCode;

use rustix::io::Errno;
use tp4x_bench::{Escaped, LoadError};
use tp4x_engine::config::ConfigError;

/// The flag behind each setting that the engine's errors name. A name must come before any name
/// that is a prefix of it.
const FLAG_OF_SETTING: &[(&str, &str)] = &[
    ("lifetimes.packet", "--mpl"),
    ("lifetimes.retry", "--retry-time"),
    ("lifetimes.acknowledgement", "--ack-time"),
    ("lifetimes.inactivity", "--inactivity"),
    ("limits.connections", "--max-connections"),
    ("limits.half_open", "--max-half-open"),
    ("limits.in_flight", "--max-in-flight"),
    ("limits.message", "--max-message"),
    ("limits.send_buffer", "--send-buffer"),
    ("limits.memory", "--memory"),
    ("network.vlan", "--vlan"),
    ("network.groups", "--group"),
    ("network.nsap", "--nsap"),
    ("network.routes", "--route"),
    ("xtp.burst", "--rate-burst"),
    ("xtp.receivers", "--receivers"),
    ("xtp.join_time", "--join-time"),
    ("xtp.slot_time", "--slot-time"),
    ("iso.max_tpdu", "--tpdu-size"),
    ("iso.linger", "--linger"),
    ("iso.max_credit", "--window"),
    ("tcp.multiplexing", "--multiplex"),
    ("tcp.splitting", "--split"),
    ("tcp.establishment", "--ts1"),
    ("tcp.release", "--ts2"),
    ("tcp.reassignment", "--ttr"),
];

/// Rewrites a message that names settings so that it names flags.
pub(crate) fn in_terms_of_flags(message: &str) -> String {
    FLAG_OF_SETTING.iter().fold(message.into(), |text, (setting, flag)| text.replace(setting, flag))
}

/// One line with the cause and the remedy.
#[derive(Debug)]
pub(crate) enum Failure {
    /// The command line is wrong: exit code 2.
    Usage(String),
    /// The command was understood, and did not succeed: exit code 1.
    Run(String),
}

impl Failure {
    pub(crate) fn usage(text: impl Display) -> Self {
        Self::Usage(text.to_string())
    }

    pub(crate) fn run(text: impl Display) -> Self {
        Self::Run(text.to_string())
    }

    /// A failure that names the limit of the process, if `cause` shows that one was reached.
    pub(crate) fn at_limit(text: impl Display, cause: &io::Error) -> Self {
        let remedy = match (cause.kind(), Errno::from_io_error(cause)) {
            (ErrorKind::OutOfMemory, _) => {
                "lower --memory or --max-connections, or raise `ulimit -v`"
            }
            (ErrorKind::FileTooLarge, _) => "raise `ulimit -f`",
            (_, Some(Errno::MFILE | Errno::NFILE)) => "raise `ulimit -n`, or use fewer --cores",
            (_, Some(Errno::AGAIN)) => "raise `ulimit -u`, or the container's limit on tasks",
            _ => return Self::run(text),
        };
        Self::run(format_args!("{text}: {remedy}"))
    }

    pub(crate) fn exit_code(&self) -> ExitCode {
        ExitCode::from(match self {
            Self::Run(_) => 1,
            Self::Usage(_) => 2,
        })
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Usage(text) | Self::Run(text)) = self;
        Escaped(text).fmt(f)
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::Usage(in_terms_of_flags(&error.to_string()))
    }
}

impl From<tp4x_engine::Error> for Failure {
    fn from(error: tp4x_engine::Error) -> Self {
        use tp4x_engine::Error::{Config, Core, Resources, Workers};
        match error {
            Config(error) => error.into(),
            Core(_) | Workers(_) => Self::usage(format_args!("--cores: {error}")),
            Resources(ref cause) => Self::at_limit(in_terms_of_flags(&error.to_string()), cause),
            _ => Self::run(error),
        }
    }
}

impl From<tp4x_xdp::Error> for Failure {
    fn from(error: tp4x_xdp::Error) -> Self {
        use tp4x_xdp::Error::{AddressInUse, Config, Engine, InvalidOption, System};
        match error {
            Config(error) => error.into(),
            InvalidOption(_) => Self::usage(error),
            AddressInUse(_) => Self::run(format_args!("{error} with --mac")),
            Engine(error) => error.into(),
            System { ref cause, .. } => Self::at_limit(&error, cause),
            _ => Self::run(error),
        }
    }
}

impl From<LoadError> for Failure {
    fn from(error: LoadError) -> Self {
        match error {
            LoadError::Invalid { setting, rule, .. } => {
                let flag = match setting {
                    "peer" => "PEER".into(),
                    "connections" => "-P".into(),
                    "duration" => "--time".into(),
                    "direction" => "--reverse or --bidir".into(),
                    other => format!("--{}", other.replace('_', "-")),
                };
                Self::Usage(format!("{flag} {}", in_terms_of_flags(&rule)))
            }
            LoadError::Engine(error) => error.into(),
            _ => Self::Run(in_terms_of_flags(&error.to_string())),
        }
    }
}
