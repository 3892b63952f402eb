//! Choosing the XDP mode, from what can be learnt without attaching anything.

use super::plan::{Geometry, ZeroCopy};
use super::support::{Features, XdpSupport};
use crate::error::Error;
use crate::interface::vlan::{TagGuard, Tags};
use crate::interface::{Driver, Interface, NativeMode};
use crate::quoted::Quoted;
use crate::report::XdpMode;
use crate::sys::KernelVersion;

/// Assumed of a zero-copy driver that does not say how large its rings are.
const USUAL_RINGS: [usize; 2] = [2048, 256];
/// The first kernel that is known to unbind a zero-copy socket from a queue that the driver has
/// removed with the program. Linux 6.18 keeps a pointer to the freed pool: see
/// `virtnet_xsk_pool_disable`.
const UNBINDS_REMOVED_QUEUES: KernelVersion = KernelVersion(7, 3);

/// All that the choice depends on.
#[derive(Clone, Debug)]
pub(crate) struct Facts {
    pub(crate) name: String,
    pub(crate) mtu: usize,
    pub(crate) driver: Driver,
    /// `None` where the kernel does not say what a driver can do.
    pub(crate) features: Option<Features>,
    pub(crate) kernel: KernelVersion,
    pub(crate) tags: Tags,
    /// `None` if `tags` cannot change for the worse.
    pub(crate) guard: Option<TagGuard>,
    /// The sizes of the NIC's receive and transmit rings.
    pub(crate) rings: [usize; 2],
    /// The driver needs indirect descriptors for zero-copy, and the device is not known to have them.
    pub(crate) lacks_indirect_descriptors: bool,
}

/// One way to run AF_XDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Method {
    /// Native or generic.
    pub(crate) mode: XdpMode,
    pub(super) zero_copy: Option<ZeroCopy>,
    /// The program asks the driver for VLAN tags.
    pub(crate) reads_stripped_tags: bool,
}

impl Method {
    pub(super) const GENERIC: Self =
        Self { mode: XdpMode::Generic, zero_copy: None, reads_stripped_tags: false };

    pub(crate) fn is_zero_copy(&self) -> bool {
        self.zero_copy.is_some()
    }
}

/// The method to try first.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Choice {
    pub(crate) method: Method,
    /// Generic mode will do if the driver refuses.
    pub(crate) may_fall_back: bool,
    /// What the user should know of the choice, such as why it is not native mode.
    pub(crate) note: Option<String>,
}

impl Facts {
    pub(crate) fn of(interface: &Interface, support: &XdpSupport, uses_vlan: bool) -> Self {
        let driver = interface.driver();
        let (tags, guard) = interface.inspect_tags(uses_vlan);
        Self {
            name: interface.name.clone(),
            mtu: interface.mtu,
            driver,
            features: support.features,
            kernel: KernelVersion::running(),
            tags,
            guard,
            rings: interface
                .ring_sizes()
                .filter(|sizes| !sizes.contains(&0))
                .unwrap_or(USUAL_RINGS),
            lacks_indirect_descriptors: driver.needs_indirect_descriptors
                && !interface.has_indirect_descriptors(),
        }
    }

    /// A method that works, or why there is none in the `wanted` mode.
    pub(crate) fn choose(&self, wanted: XdpMode) -> Result<Choice, Error> {
        let name = Quoted(&self.name);
        if let Some(what) = self.driver.stacked {
            return Err(Error::XdpUnavailable(format!(
                "{name} is {what}, where XDP can tell neither a frame's queue nor its VLAN: only AF_PACKET works there"
            )));
        }
        let obstacle = self.obstacle_to_native();
        let mut zero_copy = self.zero_copy();
        // A limit on the frames in flight would not be enough, since the host's own traffic can
        // fill the same ring.
        let copy_note = zero_copy.take_if(|_| self.lacks_indirect_descriptors).map(|_| {
            "copy mode because zero-copy corrupts frames on a virtio device without indirect descriptors".into()
        });
        let native = Method { mode: XdpMode::Native, zero_copy, ..Method::GENERIC };
        let only = |method, note| Ok(Choice { method, may_fall_back: false, note });
        if let Tags::Hidden(cause) = &self.tags {
            let can_ask = self.driver.gives_xdp_the_tag(self.kernel);
            if !can_ask || wanted == XdpMode::Generic || obstacle.is_some() {
                return Err(cause.error(&self.name));
            }
            let note = "native mode because only that sees the VLAN tags here";
            let note = (wanted == XdpMode::Auto).then(|| note.into());
            return only(Method { reads_stripped_tags: true, ..native }, note);
        }
        let because = |reason: &str| Some(format!("generic mode because {reason}"));
        match (wanted, obstacle, self.driver.native) {
            (XdpMode::Generic, ..) => only(Method::GENERIC, None),
            (XdpMode::Native, Some(obstacle), _) => Err(Error::XdpUnavailable(format!(
                "{name} cannot run XDP in native mode, because {obstacle}: use generic mode, or AF_PACKET"
            ))),
            (XdpMode::Native, None, NativeMode::Unreliable(flaw)) => {
                only(native, Some(flaw.into()))
            }
            (XdpMode::Native, None, _) => only(native, copy_note),
            (XdpMode::Auto, Some(obstacle), _) => only(Method::GENERIC, because(&obstacle)),
            (XdpMode::Auto, None, NativeMode::Unreliable(flaw)) => {
                only(Method::GENERIC, because(flaw))
            }
            (XdpMode::Auto, None, NativeMode::Slower) => {
                only(Method::GENERIC, because("it has less delay with this driver"))
            }
            (XdpMode::Auto, None, _) => {
                Ok(Choice { method: native, may_fall_back: true, note: copy_note })
            }
        }
    }

    /// Whether the program may run without its guard, if the kernel refuses that. `is_required` means
    /// that the user asked for AF_XDP. A VLAN filter is never trusted unguarded, since starting
    /// tcpdump is enough to open it.
    pub(super) fn allows_omitting_guard(&self, is_required: bool) -> bool {
        is_required && self.guard.is_some() && !matches!(self.tags, Tags::FilteredOut(_))
    }

    /// Whether a frame of the interface's MTU takes several chunks.
    pub(crate) fn needs_multi_buffer(&self) -> bool {
        Geometry::new(self.mtu, false).is_multi_buffer()
    }

    /// Why native mode is known not to work.
    fn obstacle_to_native(&self) -> Option<String> {
        match (self.features, self.driver.native) {
            (Some(Features { native: false, .. }), _) => {
                Some("the driver offers no native mode in its present configuration".into())
            }
            (_, NativeMode::UpToMtu(most)) if self.mtu > most => {
                Some(format!("in native mode the driver loses frames above MTU {most}"))
            }
            _ => None,
        }
    }

    /// Whether the driver can do zero-copy at this MTU, and what it then needs.
    fn zero_copy(&self) -> Option<ZeroCopy> {
        let most_segments = match self.features {
            Some(features) => features.zero_copy_segments,
            None => self.driver.has_zero_copy.into(),
        };
        let [nic_receive_ring, nic_transmit_ring] = self.rings;
        (Geometry::new(self.mtu, true).segments() <= most_segments).then_some(ZeroCopy {
            nic_receive_ring,
            // The other half is for the host's own frames, which go through the same ring.
            most_in_flight: self
                .driver
                .drops_when_ring_fills
                .then(|| nic_transmit_ring.div_ceil(2)),
            exclusive_send_queues: self.driver.batches_for_one_socket,
            shares_napi: self.driver.shares_napi,
            uses_need_wakeup: !self.driver.reuses_freed_chunk,
            allows_added_queues: self.kernel >= UNBINDS_REMOVED_QUEUES,
        })
    }
}
