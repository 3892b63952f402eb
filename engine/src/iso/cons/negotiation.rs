//! Negotiating the class (RFC 905 table 3), and the options that each class has (table 6).

use crate::Reason;
use crate::config::Class;
use crate::iso::procedures::negotiation::Negotiated;
use crate::iso::scope::{Scope, Settings};
use crate::iso::wire::{ConnectTpdu, EndRole, Format, Options, Parameters};
use crate::storage::Octets;
use crate::transport::When;

/// RFC 905 13.3.4 b.
const MAX_CLASS_0_SIZE: u16 = 2_048;
/// What RFC 1006 takes an absent size to mean.
const DEFAULT_SIZE: usize = 65_531;

impl Class {
    /// Whether this class may be an alternative to `preferred`.
    fn is_alternative_to(self, preferred: Self) -> bool {
        self <= preferred && (preferred, self) != (Self::Two, Self::One)
    }

    /// Whether this class is a valid response to a CR that proposes `preferred` and `alternatives`.
    fn answers(self, preferred: Self, alternatives: &[u8]) -> bool {
        let implied = |class: Self| match class {
            Self::Three | Self::Four => Self::Two,
            Self::One => Self::Zero,
            class => class,
        };
        let mut proposed = decode(alternatives)
            .filter(|class| class.is_alternative_to(preferred))
            .chain([preferred]);
        proposed.any(|class| class == self || implied(class) == self)
    }
}

/// The classes in the value of the alternative classes parameter.
fn decode(alternatives: &[u8]) -> impl Iterator<Item = Class> {
    alternatives.iter().filter_map(|octet| Class::new(octet >> 4))
}

impl Negotiated {
    /// These parameters for `class`, without the options which that class does not have.
    fn for_class(mut self, class: Class, no_flow_control: bool) -> Self {
        self.class = class;
        self.flow_control = class > Class::Two || (class == Class::Two && !no_flow_control);
        if class < Class::Four {
            // Of our extensions, these classes use only the token, and only to reassign.
            self.token = self.token.filter(|_| class.resynchronizes());
            self.has_extensions &=
                class.resynchronizes() && (self.token.is_some() || !self.is_peer_tp4x);
            let expedited = self.has_expedited() && self.acknowledges();
            self.options = Options::NO_CHECKSUM | Options::EXPEDITED.when(expedited);
        }
        if !self.flow_control {
            // RFC 905 6.5.4: class 2 has extended format only with flow control.
            self.format = Format::Normal;
        }
        self.packing &= class.multiplexes();
        if class == Class::Zero && !self.has_preferred_size {
            self.size = self.size.min(MAX_CLASS_0_SIZE);
        }
        // With splitting, the network connections overtake each other all the time. SACK would make
        // that look like loss.
        self.options.remove(Options::SELECTIVE_ACKNOWLEDGEMENT);
        self
    }

    /// What an initiator proposes. On a network connection that it shares, it leaves out the
    /// alternatives that need one to themselves.
    pub(super) fn propose_class(is_exclusive: bool, scope: &Scope<'_>) -> Self {
        let Settings { options, tcp, .. } = &*scope.shared;
        let mut plain = Self::propose_class_4(scope.service.link_layer().mtu, scope);
        // RFC 905 8.2.2 c allows class 0 only the older size parameter, and old devices insist.
        plain.has_preferred_size &= tcp.class != Class::Zero
            || options.max_tpdu.is_some_and(|size| size > MAX_CLASS_0_SIZE.into());
        if tcp.class == Class::Zero {
            // There the offer takes no space in the CR.
            plain.control = options.extensions.then_some(EndRole::Receiver);
        }
        let plain = plain.for_class(tcp.class, !tcp.flow_control);

        let is_wanted = |class: &Class| {
            *class != tcp.class
                && class.is_alternative_to(tcp.class)
                && tcp.alternatives.contains(class)
                && (is_exclusive || class.multiplexes())
        };
        let wanted = Class::ALL.into_iter().rev().filter(is_wanted);
        let alternatives: Vec<_> = wanted.map(|class| class.number() << 4).collect();
        let mut proposal = plain;
        proposal.alternatives = Octets::truncated(&alternatives);
        proposal.drop_unfitting_extensions(scope);
        if proposal.fits_cr(scope) { proposal } else { plain }
    }

    /// What a responder selects from a CR: the highest class that is valid and accepted. Classes 0
    /// and 1 are valid only if the new connection `is_alone` on its network connection.
    pub(super) fn select_class(
        settings: &Settings,
        room: usize,
        is_alone: bool,
        cr: &ConnectTpdu<'_>,
        stated: &Parameters<'_>,
    ) -> Result<Self, Reason> {
        let preferred = Class::new(cr.class).ok_or(Reason::PROTOCOL_ERROR)?;
        let is_valid = |class: &Class| {
            class.answers(preferred, stated.alternatives) && (is_alone || class.multiplexes())
        };
        let accepted = settings.tcp.accepted.iter().copied();
        let class = accepted.filter(is_valid).max().ok_or(Reason::NEGOTIATION_FAILED)?;
        let agreed = Self::supported(settings, room).intersect(cr, &with_defaults(stated));
        Ok(agreed.for_class(class, cr.no_flow_control))
    }

    /// What an initiator that proposed `self` has agreed to, if the CC is a valid selection.
    pub(super) fn confirm_class(
        self,
        cc: &ConnectTpdu<'_>,
        stated: &Parameters<'_>,
    ) -> Option<Self> {
        let class =
            Class::new(cc.class).filter(|class| class.answers(self.class, &self.alternatives))?;
        let agreed =
            self.intersect(cc, &with_defaults(stated)).for_class(class, cc.no_flow_control);
        // RFC 905 table 4: the responder may add flow control, but may neither drop it nor select
        // a format that was not proposed.
        let is_valid = !class.multiplexes()
            || (cc.format == agreed.format && (agreed.flow_control || !self.flow_control));
        is_valid.then_some(agreed)
    }

    /// Whether the answer to this proposal might be a class that needs its own network connection.
    pub(super) fn may_become_exclusive(&self) -> bool {
        decode(&self.alternatives).chain([self.class]).any(|class| !class.multiplexes())
    }
}

fn with_defaults<'a>(stated: &Parameters<'a>) -> Parameters<'a> {
    Parameters { size: stated.size.or(Some(DEFAULT_SIZE)), ..*stated }
}
