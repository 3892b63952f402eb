//! Class 4, XTP and Delta-t beside each other, and the mechanisms on which they disagree.

mod scripted;
mod separation;
mod simulated;
#[cfg(test)]
mod tests;
mod veth;

use tp4x_engine::Config;
use tp4x_engine::config::{ErrorControl, Protocol};

use self::Framing::{Concatenated, Separate};
use self::Variant::{Class4, Class4Cumulative, Class4Unpacked, DeltaT, Xtp, XtpGoBackN};
use self::scripted::Script;
use self::simulated::PeerCache;
use super::Metric::{
    self, FramesPerMessage, GigabitsPerSecond, ReceiverNsPerMessage, RttP50Us, ShareOfSetRate,
    TripsToReply,
};
use super::catalogue::{Case, SMALL, Workload};
use super::results::Sample;
use crate::peers::{Failure, Harness};

/// The length of a stream's messages. Each protocol fits exactly one such message into a frame.
const LARGE: usize = 1_396;
/// How many connections or requests are active at once, in the workloads where they can share
/// frames.
const MANY: usize = 16;

/// A protocol with its settings, which are the defaults unless the name says otherwise.
#[derive(Clone, Copy, Debug)]
pub(super) enum Variant {
    Class4,
    /// Without selective acknowledgement.
    Class4Cumulative,
    Class4Unpacked,
    Xtp,
    XtpGoBackN,
    DeltaT,
}

impl Variant {
    fn config(self) -> Config {
        let mut config = Config::default();
        config.protocol = match self {
            Class4 | Class4Cumulative | Class4Unpacked => Protocol::Iso,
            Xtp | XtpGoBackN => Protocol::Xtp,
            DeltaT => Protocol::DeltaT,
        };
        match self {
            Class4Cumulative => config.iso.selective_acknowledgement = false,
            Class4Unpacked => config.iso.packing = false,
            XtpGoBackN => config.xtp.error_control = ErrorControl::GoBackN,
            Class4 | Xtp | DeltaT => {}
        }
        config
    }
}

/// How class 4's TPDUs get into frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Framing {
    /// As the engine sends them.
    Concatenated,
    /// Cut apart on their way out, into a frame each.
    Separate,
}

/// What to run for one row.
#[derive(Clone, Copy, Debug)]
pub(super) enum Trial {
    /// A stream on veth that loses this share of its frames in each direction.
    Stream(Variant, f64),
    /// One connection after another on veth, each for a request and its reply.
    Transactions(Variant),
    /// An XTP stream on veth that is held to this many bits per second.
    Rate(u32),
    /// Class 4 requests and replies on veth.
    Dialogue(Framing),
    /// A class 4 server's time for requests that come through memory.
    Separation(Framing),
    /// One simulated connection, from the connection attempt until both ends have forgotten it.
    Connection(Variant, Script, PeerCache),
    /// Simulated requests and replies on one connection, with this many outstanding.
    CountedDialogue(Variant, Framing, usize),
    /// Simulated messages that leave on many connections at once, and have no replies.
    CountedAcknowledgements(Framing),
}

impl Trial {
    /// Whether it runs in virtual time, and so always comes out the same.
    pub(super) fn is_simulated(self) -> bool {
        matches!(
            self,
            Self::Connection(..) | Self::CountedDialogue(..) | Self::CountedAcknowledgements(_)
        )
    }

    pub(super) fn needs_veth(self) -> bool {
        !self.is_simulated() && !matches!(self, Self::Separation(_))
    }

    pub(super) fn measure(self, harness: &Harness) -> Result<Sample, Failure> {
        match self {
            Self::Stream(variant, loss) => veth::stream(harness, &variant.config(), loss),
            Self::Transactions(variant) => veth::transactions(harness, &variant.config()),
            Self::Rate(bits) => veth::rate(harness, Xtp.config(), bits),
            Self::Dialogue(framing) => veth::dialogue(harness, &Class4.config(), framing),
            Self::Separation(framing) => separation::measure(harness, &Class4.config(), framing),
            Self::Connection(variant, script, cache) => {
                simulated::connection(&variant.config(), script, cache)
            }
            Self::CountedDialogue(variant, framing, depth) => {
                simulated::dialogue(&variant.config(), framing, depth)
            }
            Self::CountedAcknowledgements(framing) => {
                simulated::acknowledgements(&Class4.config(), framing)
            }
        }
    }
}

const PROTOCOLS: [(&str, Variant); 3] = [("tp4", Class4), ("xtp", Xtp), ("delta-t", DeltaT)];
const RECOVERIES: [(&str, Variant); 5] = [
    PROTOCOLS[0],
    ("tp4-cumulative", Class4Cumulative),
    PROTOCOLS[1],
    ("xtp-go-back-n", XtpGoBackN),
    PROTOCOLS[2],
];
const FRAMINGS: [(&str, Framing); 2] = [("tp4", Concatenated), ("tp4-separate", Separate)];

pub(super) fn workloads() -> Vec<Workload> {
    timed().into_iter().chain(counted()).collect()
}

fn timed() -> [Workload; 7] {
    let stream = |name, percent: f64| {
        workload(
            name,
            format!("{LARGE}-octet messages one way, {percent}% of frames lost in each direction"),
            GigabitsPerSecond,
            RECOVERIES.map(|(name, variant)| (name, Trial::Stream(variant, percent / 100.0))),
        )
    };
    [
        stream("stream", 0.0),
        stream("loss-1", 1.0),
        stream("loss-5", 5.0),
        workload(
            "transaction",
            format!("from connect to the reply to {SMALL} octets; Delta-t's time exchange is warm"),
            RttP50Us,
            PROTOCOLS.map(|(name, variant)| (name, Trial::Transactions(variant))),
        ),
        workload(
            "rate",
            "a stream under XTP's rate control, set to 100 Mb/s and to 1 Gb/s",
            ShareOfSetRate,
            [("xtp-100m", Trial::Rate(100_000_000)), ("xtp-1g", Trial::Rate(1_000_000_000))],
        ),
        workload(
            "concatenation",
            format!("{SMALL} octets there and back, with the AK in the DT's frame or in its own"),
            RttP50Us,
            FRAMINGS.map(|(name, framing)| (name, Trial::Dialogue(framing))),
        ),
        workload(
            "separation",
            format!("a server's time in memory, for requests on {MANY} connections"),
            ReceiverNsPerMessage,
            FRAMINGS.map(|(name, framing)| (name, Trial::Separation(framing))),
        ),
    ]
}

fn counted() -> [Workload; 5] {
    let connections = |script| {
        let warm =
            PROTOCOLS.map(|(name, it)| (name, Trial::Connection(it, script, PeerCache::Warm)));
        warm.into_iter()
            .chain([("delta-t-cold", Trial::Connection(DeltaT, script, PeerCache::Cold))])
    };
    [
        workload(
            "sim-message",
            "one reliable message, with connection and release; times in one-way trips",
            FramesPerMessage,
            connections(Script::Message),
        ),
        workload(
            "sim-request",
            "a request and its reply, with connection and release; times in one-way trips",
            TripsToReply,
            connections(Script::Request),
        ),
        workload(
            "sim-dialogue",
            format!("both directions, for each {SMALL}-octet request and its reply"),
            FramesPerMessage,
            FRAMINGS.map(|(name, framing)| (name, Trial::CountedDialogue(Class4, framing, 1))),
        ),
        workload(
            "sim-packing",
            format!("the same with {MANY} requests outstanding"),
            FramesPerMessage,
            [
                ("tp4", Trial::CountedDialogue(Class4, Concatenated, MANY)),
                ("tp4-unpacked", Trial::CountedDialogue(Class4Unpacked, Concatenated, MANY)),
                ("tp4-unpacked-separate", Trial::CountedDialogue(Class4Unpacked, Separate, MANY)),
            ],
        ),
        workload(
            "sim-acks",
            format!("both directions, for each message, when {MANY} connections send one at once"),
            FramesPerMessage,
            FRAMINGS.map(|(name, framing)| (name, Trial::CountedAcknowledgements(framing))),
        ),
    ]
}

fn workload(
    name: &'static str,
    description: impl Into<String>,
    metric: Metric,
    trials: impl IntoIterator<Item = (&'static str, Trial)>,
) -> Workload {
    let cases = trials.into_iter().map(|(name, trial)| (name, Case::Protocol(trial))).collect();
    Workload { name, description: description.into(), metric, cases }
}
