//! Negotiation (RFC 905 6.5.4): what a CR proposes, what a CC selects, and the parameters that
//! result. Choosing among the classes is in `cons::negotiation`.

use std::num::NonZeroU32;

use crate::Reason;
use crate::checksum::Algorithm;
use crate::config::{Checksum, Class};
use crate::iso::scope::{Scope, Settings};
use crate::iso::wire::{
    Body, ConnectTpdu, EndRole, Extensions, Format, Kind, Options, Parameters, Reference, Token,
    Tpdu,
};
use crate::service::{Capabilities, Content, ControlSupport};
use crate::storage::Octets;
use crate::time::{MILLISECOND, Nanos};
use crate::transport::When;

/// The TPDU size where none is stated, and the most octets in a CR.
pub(crate) const MIN_TPDU_SIZE: usize = 128;
/// The largest size that the older size parameter can state.
const MAX_POWER_OF_TWO: usize = 8192;
/// The fixed part and the checksum of a CR or a CC.
const CONNECT_OVERHEAD: usize = 11;
/// The DT header of classes 0 and 1.
const SHORT_DT_HEADER: usize = 3;

impl Class {
    /// Whether DTs name their connection, so that several transport connections can share a network
    /// connection (RFC 905 6.15).
    pub(crate) fn multiplexes(self) -> bool {
        self >= Self::Two
    }

    /// Whether the class reassigns and resynchronizes after a failure (RFC 905 6.12 and 6.14).
    pub(crate) fn resynchronizes(self) -> bool {
        matches!(self, Self::One | Self::Three)
    }
}

/// The parameters of a connection. They are a proposal until the CC, and agreed after it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Negotiated {
    pub(crate) class: Class,
    /// The alternative classes of a proposal, encoded as in the CR.
    pub(crate) alternatives: Octets<4>,
    pub(crate) flow_control: bool,
    pub(crate) format: Format,
    pub(crate) options: Options,
    pub(crate) packing: bool,
    /// `None` without control segments. Otherwise the peer's role, once it has stated that.
    pub(crate) control: Option<EndRole>,
    /// The largest TPDU, in octets.
    pub(crate) size: u16,
    /// The size is stated in the preferred size parameter, and so need not be a power of two.
    pub(crate) has_preferred_size: bool,
    /// The most octets of TPDUs in a frame. Of a peer that states none, only `size` is known.
    pub(crate) room: u16,
    /// Whether the CR or the CC has our [`Extensions`].
    pub(crate) has_extensions: bool,
    /// The peer has stated one of our own parameters.
    pub(crate) is_peer_tp4x: bool,
    /// With a token, the two ends have also agreed on the wide checksum and on resets.
    pub(crate) token: Option<Token>,
    peer_retry_millis: Option<NonZeroU32>,
    peer_ack_millis: u16,
    peer_inactivity_millis: Option<NonZeroU32>,
}

impl Negotiated {
    /// Everything that this end can agree to in class 4, where a frame has `room` for TPDUs. That includes
    /// what each call chooses for itself.
    pub(crate) fn supported(settings: &Settings, room: usize) -> Self {
        let wanted = &settings.options;
        let size = room.min(wanted.max_tpdu.unwrap_or(room));
        Self {
            class: Class::Four,
            alternatives: Octets::EMPTY,
            flow_control: true,
            format: if wanted.extended_format { Format::Extended } else { Format::Normal },
            options: Options::EXPEDITED
                | Options::NO_CHECKSUM
                | Options::SELECTIVE_ACKNOWLEDGEMENT.when(wanted.selective_acknowledgement)
                | Options::REQUEST_ACKNOWLEDGEMENT.when(wanted.request_acknowledgement),
            packing: wanted.packing,
            control: wanted.extensions.then_some(EndRole::Receiver),
            size: (size / MIN_TPDU_SIZE * MIN_TPDU_SIZE) as u16,
            has_preferred_size: true,
            room: size as u16,
            has_extensions: wanted.extensions,
            is_peer_tp4x: false,
            token: None,
            peer_retry_millis: None,
            peer_ack_millis: 0,
            peer_inactivity_millis: None,
        }
    }

    /// What an initiator proposes for class 4.
    pub(crate) fn propose_class_4(room: usize, scope: &Scope<'_>) -> Self {
        let mut proposal = Self::supported(scope.shared, room);
        proposal.apply_choices(scope.shared.options.checksum != Checksum::Off, scope);
        proposal.has_preferred_size = scope.shared.options.proposes_size;
        // With the longest TSAPs and user data, the optional parameters must be left out.
        proposal.drop_unfitting_extensions(scope);
        if !proposal.fits_cr(scope) {
            proposal.packing = false;
            proposal.has_preferred_size = false;
            proposal.size = power_of_two(proposal.size) as u16;
        }
        if !proposal.fits_cr(scope) {
            proposal.control = None;
        }
        proposal
    }

    /// Leaves our extensions out of a proposal if the CR has no room for them. They protect the data,
    /// so packing, and then half-close, are left out instead where that makes enough room.
    pub(crate) fn drop_unfitting_extensions(&mut self, scope: &Scope<'_>) {
        if self.has_extensions && !self.fits_cr(scope) {
            let unpacked = Self { packing: false, ..*self };
            let mut reduced = [unpacked, Self { control: None, ..unpacked }].into_iter();
            *self = (reduced.find(|proposal| proposal.fits_cr(scope)))
                .unwrap_or(Self { has_extensions: false, ..*self });
        }
    }

    /// Has a responder choose its token, if the CR asks for one.
    pub(crate) fn draw_token(mut self, scope: &mut Scope<'_>) -> Self {
        self.token = self.token.map(|_| scope.shared.draw_token());
        self
    }

    /// Narrows what a responder has selected to what its handler has chosen in accepting.
    pub(crate) fn accept(&mut self, scope: &Scope<'_>) {
        self.apply_choices(scope.shared.options.checksum == Checksum::Required, scope);
    }

    /// Applies the call's choices, or else the engine's, by which this end `wants_checksum` or not.
    fn apply_choices(&mut self, wants_checksum: bool, scope: &Scope<'_>) {
        let chosen = scope.service.options();
        if !chosen.and_then(|it| it.expedited).unwrap_or(scope.shared.options.expedited) {
            self.options.remove(Options::EXPEDITED);
        }
        if chosen.and_then(|it| it.checksum).unwrap_or(wants_checksum) && self.class == Class::Four
        {
            self.options.remove(Options::NO_CHECKSUM);
        }
    }

    /// Whether a CR with this proposal has at most 128 octets (RFC 905 13.3).
    pub(crate) fn fits_cr(&self, scope: &Scope<'_>) -> bool {
        connect_len(&self.parameters(Kind::Cr, scope), scope) <= MIN_TPDU_SIZE
    }

    /// What a responder on Ethernet selects from a CR. Only class 4 works on a network that loses
    /// frames, and a responder cannot select a higher class than was proposed.
    pub(crate) fn select_class_4(
        settings: &Settings,
        room: usize,
        cr: &ConnectTpdu<'_>,
        stated: &Parameters<'_>,
    ) -> Result<Self, Reason> {
        match Class::new(cr.class) {
            Some(Class::Four) => Ok(Self::supported(settings, room).intersect(cr, stated)),
            Some(_) => Err(Reason::NEGOTIATION_FAILED),
            None => Err(Reason::PROTOCOL_ERROR),
        }
    }

    /// What an initiator that proposed `self` has agreed to, if the CC validly selects class 4.
    pub(crate) fn confirm_class_4(
        self,
        cc: &ConnectTpdu<'_>,
        stated: &Parameters<'_>,
    ) -> Option<Self> {
        let agreed = self.intersect(cc, stated);
        let size = stated.preferred_size.or(stated.size).unwrap_or(MIN_TPDU_SIZE);
        let is_valid = cc.class == Class::Four.number()
            && cc.format == agreed.format
            && size <= self.size.into()
            && stated.waives_checksum() != agreed.checksum();
        is_valid.then_some(agreed)
    }

    /// RFC 905 table 4: an option is in use if both ends want it. Unknown option bits are ignored
    /// (NIST 5.1.2.1 l).
    pub(crate) fn intersect(self, peer: &ConnectTpdu<'_>, stated: &Parameters<'_>) -> Self {
        let size = match stated.preferred_size {
            Some(size) => size.min(self.size.into()),
            None => stated.size.unwrap_or(MIN_TPDU_SIZE).min(power_of_two(self.size)),
        };
        let extensions = stated.extensions.filter(|_| self.has_extensions);
        let control = self.control.and(stated.control);
        Self {
            control,
            room: extensions.map_or(0, |peer| peer.room.min(self.room)).max(size as u16),
            has_extensions: extensions.is_some(),
            is_peer_tp4x: extensions.is_some() || stated.packing || control.is_some(),
            // A CR has none, so a responder has the default until it draws one.
            token: extensions.filter(|it| it.has_check).map(|it| it.token.unwrap_or_default()),
            peer_retry_millis: extensions.map(|peer| round_up_zero(peer.retry_millis)),
            alternatives: Octets::EMPTY,
            format: if peer.format == self.format { self.format } else { Format::Normal },
            options: self.options & stated.options.unwrap_or(Options::EXPEDITED),
            packing: self.packing && stated.packing,
            size: size as u16,
            has_preferred_size: stated.preferred_size.is_some(),
            peer_ack_millis: stated.acknowledgement_millis.unwrap_or(0),
            peer_inactivity_millis: stated.inactivity_millis.map(round_up_zero),
            ..self
        }
    }

    /// Has `send` transmit this end's CR or CC, whichever `kind` says.
    pub(crate) fn send_connect<R>(
        &self,
        kind: Kind,
        source: Reference,
        credit: u16,
        scope: &Scope<'_>,
        send: impl FnOnce(Body<'_>) -> R,
    ) -> R {
        let mut space = [0; Parameters::SPACE];
        let tpdu = ConnectTpdu {
            source: self.select_source_reference(kind, source, scope),
            credit: credit as u8,
            class: self.class.number(),
            format: self.format,
            no_flow_control: self.class == Class::Two && !self.flow_control,
            parameters: self.parameters(kind, scope).emit(&mut space),
            // Class 0 has user data too: RFC 1006 lifts the standard's ban on it.
            data: scope.service.connect_data(),
        };
        send(if kind == Kind::Cr { Body::Cr(tpdu) } else { Body::Cc(tpdu) })
    }

    /// This end's role, if it offers control segments or has agreed to them.
    fn get_own_role(&self, scope: &Scope<'_>) -> Option<EndRole> {
        self.control.and(Some(match scope.service.is_relay() {
            true => EndRole::Relay,
            false => EndRole::Receiver,
        }))
    }

    /// The source reference of this end's CR or CC. In a class 0 CR it states the offer of control
    /// segments.
    fn select_source_reference(
        &self,
        kind: Kind,
        local: Reference,
        scope: &Scope<'_>,
    ) -> Reference {
        match self.get_own_role(scope) {
            _ if (kind, self.class) != (Kind::Cr, Class::Zero) => local,
            Some(role) => role.to_class_0_reference(),
            None if EndRole::from_class_0_reference(local).is_some() => Reference(1),
            None => local,
        }
    }

    /// The variable part of this end's CR or CC.
    fn parameters<'a>(&'a self, kind: Kind, scope: &'a Scope<'_>) -> Parameters<'a> {
        let is_cr = kind == Kind::Cr;
        let info = scope.service.info();
        let ack_millis = scope.timeouts.max_ack_delay.div_ceil(MILLISECOND) as u16;
        let inactivity_millis = scope.timeouts.inactivity.div_ceil(MILLISECOND) as u32;
        let states_size =
            if is_cr { scope.shared.options.proposes_size } else { !self.has_preferred_size };
        let chosen = scope.service.options().filter(|_| self.class > Class::Zero);
        // A responder states the priority only if it has chosen one.
        let priority = if is_cr {
            Some(info.priority).filter(|&it| it > 0)
        } else {
            chosen.and_then(|it| it.priority)
        };
        let mut parameters = Parameters {
            calling: info.calling.as_bytes(),
            called: info.called.as_bytes(),
            // NIST 5.1.2.1 n: a CR states the size in both parameters. A CC answers in one.
            size: states_size.then(|| power_of_two(self.size)),
            preferred_size: self.has_preferred_size.then_some(self.size.into()),
            options: Some(self.options),
            alternatives: &self.alternatives,
            reassignment_seconds: (is_cr && self.class.resynchronizes())
                .then(|| scope.shared.tcp.reassignment.as_millis().div_ceil(1_000) as u16),
            // NIST 5.1.2.1 d: the acknowledgement time must be stated wherever AKs may be delayed.
            acknowledgement_millis: (self.can_request_ack() && ack_millis > 0)
                .then_some(ack_millis),
            // NIST 5.1.2.1 o. An older initiator takes an unknown parameter in a CC for an error, so
            // a CC has this one only if the CR had it.
            inactivity_millis: (is_cr || self.peer_inactivity_millis.is_some())
                .then_some(inactivity_millis),
            priority: priority.filter(|_| self.class > Class::Zero).map(|priority| !priority),
            quality: chosen.map(|it| it.quality).unwrap_or_default(),
            protection: chosen.map_or(&[], |it| &it.protection),
            control: self.get_own_role(scope).filter(|_| !is_cr || self.class > Class::Zero),
            packing: self.packing,
            extensions: self.has_extensions.then_some(Extensions {
                room: self.room,
                retry_millis: (scope.timeouts.retry / MILLISECOND) as u32,
                has_check: is_cr || self.token.is_some(),
                token: self.token,
            }),
        };
        if !is_cr && connect_len(&parameters, scope) > self.size.into() {
            // RFC 905 13.3.4 a: a CC need not repeat the TSAPs.
            parameters.calling = &[];
            parameters.called = &[];
        }
        if !is_cr && connect_len(&parameters, scope) > self.size.into() {
            (parameters.quality, parameters.protection) = Default::default();
        }
        // A CR goes without the priority only once all else that is optional has been left out.
        let is_bare = !(self.packing || self.has_extensions || self.has_preferred_size)
            && self.control.is_none();
        if is_cr && is_bare && priority.is_some() && connect_len(&parameters, scope) > MIN_TPDU_SIZE
        {
            parameters.priority = None;
        }
        if self.class < Class::Four {
            parameters.inactivity_millis = None;
            parameters.options =
                (self.class > Class::Zero).then_some(self.options & Options::EXPEDITED);
        }
        parameters
    }

    pub(crate) fn checksum(&self) -> bool {
        !self.options.contains(Options::NO_CHECKSUM)
    }

    /// Whether the peer may send a DT with this `content`.
    #[inline(always)]
    pub(crate) fn allows_content(&self, content: Content) -> bool {
        match content {
            Content::Part | Content::End => true,
            Content::Packed => self.packing,
            Content::Control => self.control.is_some(),
        }
    }

    /// Whether DTs are acknowledged, by AKs with or without credit.
    pub(crate) fn acknowledges(&self) -> bool {
        self.flow_control || self.class == Class::One
    }

    pub(crate) fn get_algorithm(&self) -> Algorithm {
        if self.token.is_some() { Algorithm::Wide } else { Algorithm::Fletcher }
    }

    pub(crate) fn has_sack(&self) -> bool {
        self.options.contains(Options::SELECTIVE_ACKNOWLEDGEMENT)
    }

    /// Whether a DT can ask for an immediate AK.
    pub(crate) fn can_request_ack(&self) -> bool {
        self.options.contains(Options::REQUEST_ACKNOWLEDGEMENT)
    }

    pub(crate) fn has_expedited(&self) -> bool {
        self.options.contains(Options::EXPEDITED)
    }

    /// AR: the longest that the peer delays an AK.
    pub(crate) fn peer_ack_delay(&self) -> Nanos {
        Nanos::from(self.peer_ack_millis) * MILLISECOND
    }

    /// The retry time that the peer has stated.
    pub(crate) fn peer_retry(&self) -> Option<Nanos> {
        self.peer_retry_millis.map(|millis| Nanos::from(millis.get()) * MILLISECOND)
    }

    /// The inactivity time that the peer has stated.
    pub(crate) fn peer_inactivity(&self) -> Option<Nanos> {
        self.peer_inactivity_millis.map(|millis| Nanos::from(millis.get()) * MILLISECOND)
    }

    pub(crate) fn capabilities(&self) -> Capabilities {
        let header = if self.class.multiplexes() {
            Tpdu::dt_header_len(self.format, self.checksum())
        } else {
            SHORT_DT_HEADER
        };
        Capabilities {
            segment_size: usize::from(self.size) - header,
            packing: self.packing,
            control: match self.control {
                None => ControlSupport::None,
                Some(_) if self.acknowledges() => ControlSupport::Acknowledged,
                Some(_) => ControlSupport::Unacknowledged,
            },
            is_peer_relay: self.control == Some(EndRole::Relay),
            expedited: self.has_expedited(),
            checksum: Some(self.checksum()),
            ..Capabilities::default()
        }
    }
}

/// A stated time of zero counts as 1 ms, so that an absent one takes no space of its own.
fn round_up_zero(millis: u32) -> NonZeroU32 {
    NonZeroU32::new(millis).unwrap_or(NonZeroU32::MIN)
}

/// The largest size up to `size` that the older size parameter can state.
fn power_of_two(size: u16) -> usize {
    MAX_POWER_OF_TWO.min(1 << size.ilog2())
}

/// The length of this end's CR or CC with these `parameters`.
fn connect_len(parameters: &Parameters<'_>, scope: &Scope<'_>) -> usize {
    CONNECT_OVERHEAD
        + parameters.emit(&mut [0; Parameters::SPACE]).len()
        + scope.service.connect_data().len()
}
