//! Whether an XDP program on an interface can tell one VLAN from another.
//!
//! A NIC with VLAN offload takes the tag out of a frame and hands it to the kernel separately. A
//! bridge does the same, and a veth passes the frame on in that form. To an XDP program such a
//! frame looks untagged. AF_PACKET is given the tag in either case.

#![cfg_attr(not(feature = "af-xdp"), allow(dead_code))]

use super::ethtool::Feature;
use super::{Interface, LinkState};
use crate::error::Error;
use crate::quoted::Quoted;

/// For 802.1Q and 802.1ad, the features that strip a tag and that filter by it.
const STRIP_AND_FILTER: [[&str; 2]; 2] =
    [["rx-vlan-hw-parse", "rx-vlan-filter"], ["rx-vlan-stag-hw-parse", "rx-vlan-stag-filter"]];
/// The features with which an interface is handed a frame and its tag separately.
const INSERT: [&str; 2] = ["tx-vlan-hw-insert", "tx-vlan-stag-hw-insert"];

/// What an XDP program sees of VLAN tags.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Tags {
    /// They stay in the frames.
    Visible,
    /// They stay in the frames if the other end of the veth has the settings of this one.
    AssumedVisible,
    /// The NIC would strip them, but its VLAN filter lets no tagged frame in.
    FilteredOut(Cause),
    /// Tagged frames can arrive, and would look untagged.
    Hidden(Cause),
}

/// What the XDP program checks on each frame, so that it notices when [`Tags`] no longer holds.
///
/// The masks are of the kernel's `netdev_features_t`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct TagGuard {
    /// The device to check is the other end of the veth.
    pub(crate) checks_peer: bool,
    /// Any of these hides tags.
    pub(crate) forbidden_features: u64,
    /// Any of these hides tags if tagged frames can arrive: with an interface on top, without all of
    /// `filter_features`, on a promiscuous NIC, or on a veth peer that has a tc or nftables hook.
    pub(crate) hiding_features: u64,
    pub(crate) filter_features: u64,
}

/// What takes the tags out of the frames.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The NIC, until `ethtool -K` turns these off.
    Offload(Vec<&'static str>),
    /// The NIC, which cannot be told to stop.
    FixedOffload,
    /// A bridge or another interface at the other end of a veth.
    VethPeer,
}

impl Cause {
    /// The command that keeps the tags in the frames of the interface `name`, if it takes only one.
    pub(crate) fn remedy(&self, name: &str) -> Option<String> {
        let Self::Offload(switches) = self else { return None };
        Some(format!("ethtool -K {} {} off", Quoted(name), switches.join(" off ")))
    }

    /// Why AF_XDP is refused on the interface `name`.
    pub(crate) fn error(&self, name: &str) -> Error {
        if *self == Self::Offload(vec!["rxvlan"]) {
            return Error::VlanOffload(name.into());
        }
        let remedy = match self.remedy(name) {
            Some(command) => format!("run `{command}`, or use"),
            None if *self == Self::VethPeer => format!(
                "run `ethtool -K IF txvlan off {} off` for the veth's other end and then for this one, or use",
                INSERT[1]
            ),
            None => "use".into(),
        };
        let name = Quoted(name);
        Error::XdpUnavailable(format!("{name} hides VLAN tags from XDP: {remedy} AF_PACKET"))
    }
}

impl Interface {
    /// What XDP sees now, for an engine that does or does not use a VLAN. It comes with a guard if
    /// tags can become hidden later.
    pub(crate) fn inspect_tags(&self, uses_vlan: bool) -> (Tags, Option<TagGuard>) {
        let Ok(features) = self.features() else {
            return (Tags::Hidden(Cause::FixedOffload), None);
        };
        let (tags, guard) = if self.found.is_veth() {
            let hiding_features = get_mask(&features, |it| INSERT.contains(&&it.name[..]));
            let guard = TagGuard { checks_peer: true, hiding_features, ..TagGuard::default() };
            (self.tags_on_veth(&features), guard)
        } else {
            (self.inspect_tags_on_nic(&features, uses_vlan), build_nic_guard(&features))
        };
        let is_needed = !matches!(tags, Tags::Hidden(_)) && guard != TagGuard::default();
        (tags, is_needed.then_some(guard))
    }

    fn inspect_tags_on_nic(&self, features: &[Feature], uses_vlan: bool) -> Tags {
        let stripped = STRIP_AND_FILTER.iter().filter(|[strip, _]| is_on(features, strip));
        let (strips, filters): (Vec<_>, Vec<_>) = stripped.map(|&[a, b]| (a, b)).unzip();
        if strips.is_empty() {
            return Tags::Visible;
        }
        let is_fixed = features.iter().any(|it| it.is_fixed && strips.contains(&&it.name[..]));
        let cause = if is_fixed {
            Cause::FixedOffload
        } else {
            let short = |name| if name == STRIP_AND_FILTER[0][0] { "rxvlan" } else { name };
            Cause::Offload(strips.into_iter().map(short).collect())
        };
        let filters = filters.iter().all(|filter| is_on(features, filter))
            && self.driver().has_strict_vlan_filter;
        let is_closed = |links: Vec<_>| !links.iter().any(|link| opens_filter(link, self.index));
        if !uses_vlan && filters && self.netlink.links(None).is_ok_and(is_closed) {
            Tags::FilteredOut(cause)
        } else {
            Tags::Hidden(cause)
        }
    }

    /// Whether the NIC drops the frames of VLANs for which the kernel has no interface.
    pub(crate) fn filters_vlans(&self) -> bool {
        self.features().is_ok_and(|features| is_on(&features, STRIP_AND_FILTER[0][1]))
    }

    /// Keeps the tags in the frames, both ways.
    pub(crate) fn disable_vlan_offload(&self) -> std::io::Result<()> {
        self.turn_off(&[INSERT, STRIP_AND_FILTER.map(|[strip, _]| strip)].concat())
    }

    /// A veth strips nothing itself. But with `txvlan` on, its peer passes on a tag that the kernel
    /// keeps beside the frame, which a bridge or a VLAN interface at that end does.
    fn tags_on_veth(&self, features: &[Feature]) -> Tags {
        let Some(peer) = self.found.lower else { return Tags::Visible };
        let namespace = self.found.lower_namespace;
        let is_alone = |links: Vec<LinkState>| !links.iter().any(|link| is_stacking(link, peer));
        if self.netlink.links(namespace).is_ok_and(is_alone) {
            return Tags::Visible;
        }
        let is_off = |features: &[Feature]| !INSERT.iter().any(|name| is_on(features, name));
        let peers_features = || Interface::with_index(peer).ok()?.features().ok();
        match namespace {
            None if peers_features().is_some_and(|features| is_off(&features)) => Tags::Visible,
            // The features of an interface in another namespace cannot be read. That they are off
            // at this end, where they make no difference, is taken to mean off at both ends.
            Some(_) if is_off(features) => Tags::AssumedVisible,
            _ => Tags::Hidden(Cause::VethPeer),
        }
    }
}

/// A strip feature that is off must stay off, and one that is on must keep its filter.
fn build_nic_guard(features: &[Feature]) -> TagGuard {
    let mut guard = TagGuard::default();
    for [strip, filter] in STRIP_AND_FILTER {
        if is_on(features, strip) {
            guard.hiding_features |= get_mask(features, |it| it.name == strip);
            guard.filter_features |= get_mask(features, |it| it.name == filter);
        } else {
            guard.forbidden_features |= get_mask(features, |it| it.name == strip && !it.is_fixed);
        }
    }
    guard
}

/// A feature's index is its bit number.
fn get_mask(features: &[Feature], is_selected: impl Fn(&Feature) -> bool) -> u64 {
    let selected = features.iter().zip(0..u64::BITS).filter(|(feature, _)| is_selected(feature));
    selected.fold(0, |mask, (_, bit)| mask | 1 << bit)
}

/// Whether `link` is a reason for the VLAN filter of interface `index` to let tagged frames in.
fn opens_filter(link: &LinkState, index: u32) -> bool {
    link.index == index && link.is_promiscuous || is_stacking(link, index)
}

/// Whether `link` shows that there is another interface on top of interface `index`.
fn is_stacking(link: &LinkState, index: u32) -> bool {
    link.index == index && link.controller.is_some() || link.sits_on(index)
}

fn is_on(features: &[Feature], name: &str) -> bool {
    features.iter().any(|feature| feature.is_on && feature.name == name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nic_guard_covers_each_strip_feature_that_is_on_or_changeable() {
        let build_guard = |states: [(bool, bool); 4]| {
            let names = STRIP_AND_FILTER.as_flattened().iter().map(|&name| name.into());
            let features = names.zip(states).map(|(name, (is_on, is_fixed))| Feature {
                name,
                is_on,
                is_fixed,
            });
            let guard = build_nic_guard(&features.collect::<Vec<_>>());
            [guard.forbidden_features, guard.hiding_features, guard.filter_features]
        };
        let [on, off, fixed_off] = [(true, false), (false, false), (false, true)];
        assert_eq!(build_guard([fixed_off, on, fixed_off, fixed_off]), [0, 0, 0]);
        assert_eq!(build_guard([off, on, fixed_off, fixed_off]), [0b0001, 0, 0]);
        assert_eq!(build_guard([on, on, off, off]), [0b0100, 0b0001, 0b0010]);
    }
}
