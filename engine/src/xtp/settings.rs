//! The settings that connections consult, and the parameters that a FIRST sets.

use super::wire::{Disconnect, ECNTL, HEADER, Opening, Options, Packet, Rate, SPAN, TAG, Traffic};
use crate::config::{ErrorControl, XtpOptions};
use crate::service::Content;
use crate::time::{Nanos, nanos};
use crate::transport::When;
use crate::{Config, Reason};

/// The most spans in an ECNTL.
pub(super) const MAX_SPANS: usize = 64;

#[derive(Debug)]
pub(super) struct Settings {
    pub(super) options: XtpOptions,
    /// The most octets after a header.
    max_data: u16,
    pub(super) keep_alive: Nanos,
    pub(super) join_time: Nanos,
    pub(super) slot_time: Nanos,
}

impl Settings {
    pub(super) fn new(config: &Config, mtu: usize) -> Self {
        let options = &config.xtp;
        let lifetimes = &config.lifetimes;
        Self {
            options: options.clone(),
            max_data: options.max_data.unwrap_or(mtu).min(mtu - HEADER) as u16,
            keep_alive: nanos(lifetimes.keep_alive(lifetimes.inactivity)),
            join_time: nanos(options.join_time),
            slot_time: nanos(options.slot_time),
        }
    }

    pub(super) fn is_go_back_n(&self) -> bool {
        self.options.error_control == ErrorControl::GoBackN
    }

    fn rate(&self, rate: Option<u32>) -> Rate {
        Rate { rate: rate.unwrap_or(0), burst: self.options.burst.unwrap_or(0) }
    }

    pub(super) fn send_rate(&self) -> Rate {
        self.rate(self.options.send_rate)
    }
}

/// What holds in both directions for as long as a connection lasts.
#[derive(Clone, Copy, Debug)]
pub(super) struct Negotiated {
    pub(super) modes: Options,
    pub(super) priority: u16,
    /// The most octets after a header, and what each buffer adds to the stated window.
    pub(super) max_data: u16,
}

impl Negotiated {
    pub(super) fn propose(settings: &Settings, multicast: bool, priority: u16) -> Self {
        let options = &settings.options;
        let modes = Options::NOCHECK.when(!options.checksum)
            | Options::NOERR.when(options.error_control == ErrorControl::Off)
            | Options::MULTI.when(multicast)
            | Options::RES.when(options.reservation)
            | Options::SORT.when(priority > 0)
            | Options::NOFLOW.when(!options.flow_control)
            | Options::FASTNAK.when(options.fast_nak);
        Self { modes, priority, max_data: settings.max_data }
    }

    /// The parameters of a FIRST, or why this end refuses them. XTP has no counter-proposal.
    pub(super) fn accept(
        settings: &Settings,
        first: &Packet<'_>,
        opening: &Opening<'_>,
    ) -> Result<Self, Disconnect> {
        let options = &settings.options;
        let traffic = &opening.traffic;
        let negotiated = Self {
            modes: first.options & Options::MODES,
            priority: if first.options.contains(Options::SORT) { !first.sort } else { 0 },
            max_data: traffic.max_data as u16,
        };
        let problem = if traffic.service != negotiated.service() {
            "unknown service"
        } else if traffic.max_data > settings.max_data.into() {
            "packets too long for the responder: lower their size"
        } else if usize::from(negotiated.max_data) < XtpOptions::MIN_DATA {
            "packets too short"
        } else if negotiated.has(Options::NOFLOW) && options.require_flow_control {
            "the responder requires flow control"
        } else if negotiated.has(Options::NOERR) && options.error_control != ErrorControl::Off {
            "the responder requires error control"
        } else {
            return Ok(negotiated);
        };
        Err(Disconnect::new(Reason::NEGOTIATION_FAILED, problem.as_bytes()))
    }

    pub(super) fn has(self, modes: Options) -> bool {
        self.modes.contains(modes)
    }

    /// Whether no receiver ever reports what it has.
    pub(super) fn is_unacknowledged(self) -> bool {
        self.has(Options::MULTI | Options::NOERR)
    }

    pub(super) fn sort(self) -> u16 {
        if self.has(Options::SORT) { !self.priority } else { 0 }
    }

    fn service(self) -> u8 {
        match (self.has(Options::MULTI), self.has(Options::NOERR)) {
            (false, _) => Traffic::UNICAST_STREAM,
            (true, false) => Traffic::RELIABLE_MULTICAST,
            (true, true) => Traffic::UNACKNOWLEDGED_MULTICAST,
        }
    }

    pub(super) fn traffic(self, settings: &Settings) -> Traffic {
        Traffic {
            service: self.service(),
            max_data: self.max_data.into(),
            inbound: settings.rate(settings.options.receive_rate),
            outbound: settings.send_rate(),
        }
    }

    /// The most spans in an ECNTL that the peer's MTU is sure to allow.
    pub(super) fn max_spans(self) -> usize {
        MAX_SPANS.min((HEADER + usize::from(self.max_data) - ECNTL) / SPAN)
    }

    pub(super) fn segment_size(self) -> usize {
        usize::from(self.max_data) - TAG
    }

    /// Whether a segment of `len` octets has a tag. An empty segment has one, or it would take no
    /// sequence space and its loss would go unnoticed. Under NOERR every segment has one, which shows
    /// where a message begins after lost data.
    pub(super) fn tags(self, content: Content, len: usize) -> bool {
        len == 0 || content.has_packed_mark() || self.has(Options::NOERR)
    }

    /// The sequence space that a segment of `len` octets takes.
    pub(super) fn span(self, content: Content, len: usize) -> u64 {
        (len + TAG * usize::from(self.tags(content, len))) as u64
    }
}
