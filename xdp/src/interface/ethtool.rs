//! What an interface's driver says, and its offload switches.

use std::os::fd::AsRawFd;
use std::{io, mem};

use super::Interface;
use crate::sys::check;

// The commands of <linux/ethtool.h>. The argument of each is the command and then 32-bit words.
const GET_SETTINGS: u32 = 0x01;
const GET_DRIVER: u32 = 0x03;
const GET_LINK: u32 = 0x0a;
#[cfg(feature = "af-xdp")]
const GET_RINGS: u32 = 0x10;
const SET_RECEIVE_CHECKSUM: u32 = 0x15;
const SET_TRANSMIT_CHECKSUM: u32 = 0x17;
const GET_STRINGS: u32 = 0x1b;
const SET_TSO: u32 = 0x1f;
const SET_GSO: u32 = 0x24;
const GET_STRING_COUNTS: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const SET_FEATURES: u32 = 0x3b;
const GET_CHANNELS: u32 = 0x3c;

/// The set of strings that names the features.
const FEATURE_NAMES: u32 = 4;
/// Words in one string of a set.
const STRING_WORDS: usize = 8;

/// Words in `ethtool_drvinfo`, the largest argument of a fixed size that is used here.
const WORDS: usize = 49;

/// How many queues an interface has in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Queues {
    pub(crate) receive: usize,
    pub(crate) transmit: usize,
}

/// One of the switches that `ethtool -k` lists.
#[derive(Clone, Debug)]
pub(crate) struct Feature {
    pub(crate) name: String,
    pub(crate) is_on: bool,
    pub(crate) is_fixed: bool,
}

impl Interface {
    pub(crate) fn driver_name(&self) -> Option<String> {
        Some(text(&self.ethtool(GET_DRIVER, &[]).ok()?[1..][..STRING_WORDS]))
    }

    /// The `bus_info` of `ethtool_drvinfo`, such as a PCI address.
    #[cfg(feature = "af-xdp")]
    pub(super) fn get_bus_address(&self) -> Option<String> {
        // It follows the driver's name, its version and the firmware's version.
        let answer = self.ethtool(GET_DRIVER, &[]).ok()?;
        Some(text(&answer[1 + 3 * STRING_WORDS..][..STRING_WORDS])).filter(|it| !it.is_empty())
    }

    /// The link's speed in Mbit/s, if the driver knows it.
    pub(crate) fn speed(&self) -> Option<u32> {
        let answer = self.ethtool(GET_SETTINGS, &[]).ok()?;
        // The two halves of the speed each start a word of `ethtool_cmd`.
        let [low, high] = [3, 7].map(|at| {
            let [first, second, ..] = answer[at].to_ne_bytes();
            u32::from(u16::from_ne_bytes([first, second]))
        });
        // An unknown speed is -1, which old drivers set in the lower half only.
        Some(high << 16 | low).filter(|speed| ![0, u16::MAX.into(), u32::MAX].contains(speed))
    }

    /// Most drivers answer this query only after the kernel has handled any change of the carrier.
    pub(super) fn refresh_carrier(&self) {
        let _ = self.ethtool(GET_LINK, &[]);
    }

    /// The queues in use, if the driver says.
    pub(crate) fn channels(&self) -> Option<Queues> {
        let answer = self.ethtool(GET_CHANNELS, &[]).ok()?;
        let [receive, transmit, combined] = [5, 6, 8].map(|at| answer[at] as usize);
        let queues = Queues { receive: receive + combined, transmit: (transmit + combined).max(1) };
        (queues.receive > 0).then_some(queues)
    }

    /// Whether a channel is a receive and a transmit queue together, as on most NICs.
    pub(crate) fn has_combined_channels(&self) -> bool {
        self.ethtool(GET_CHANNELS, &[]).is_ok_and(|answer| answer[8] > 0)
    }

    /// The descriptors in each of the NIC's receive and transmit rings, if the driver says.
    #[cfg(feature = "af-xdp")]
    pub(crate) fn ring_sizes(&self) -> Option<[usize; 2]> {
        let answer = self.ethtool(GET_RINGS, &[]).ok()?;
        Some([5, 8].map(|at| answer[at] as usize))
    }

    /// The kernel numbers the features differently from one version to the next, so they are
    /// matched with their names.
    pub(crate) fn features(&self) -> io::Result<Vec<Feature>> {
        let sets = (1_u64 << FEATURE_NAMES).to_ne_bytes();
        let sets = sets.as_chunks().0.iter().map(|&word| u32::from_ne_bytes(word));
        let request: Vec<_> = [0].into_iter().chain(sets).collect();
        let count = self.ethtool(GET_STRING_COUNTS, &request)?[4] as usize;

        let mut names = vec![GET_STRINGS, FEATURE_NAMES, count as u32];
        names.resize(3 + count * STRING_WORDS, 0);
        // SAFETY: there is room for every name, and the number of features never changes.
        unsafe { self.ioctl(&mut names) }?;

        // Each block describes 32 features in four words: changeable, requested, on, and constant.
        let blocks = count.div_ceil(32);
        let mut states = vec![GET_FEATURES, blocks as u32];
        states.resize(2 + 4 * blocks, 0);
        // SAFETY: the kernel writes no more blocks than the second word asks for.
        unsafe { self.ioctl(&mut states) }?;

        let features = names[3..].chunks(STRING_WORDS).enumerate().map(|(at, name)| {
            let bit = |word: usize| states[2 + 4 * (at / 32) + word] >> (at % 32) & 1 != 0;
            Feature { name: text(name), is_on: bit(2), is_fixed: !bit(0) }
        });
        Ok(features.collect())
    }

    /// Turns off those of the named features that can be changed.
    pub(super) fn turn_off(&self, names: &[&str]) -> io::Result<()> {
        let features = self.features()?;
        // Each block has two words: the features to change, and their new values.
        let blocks = features.len().div_ceil(32);
        let mut request = vec![SET_FEATURES, blocks as u32];
        request.resize(2 + 2 * blocks, 0);
        for (at, feature) in features.iter().enumerate() {
            let is_meant = !feature.is_fixed && names.contains(&&feature.name[..]);
            request[2 + 2 * (at / 32)] |= u32::from(is_meant) << (at % 32);
        }
        // SAFETY: the kernel reads as many blocks as the second word says, and writes nothing.
        unsafe { self.ioctl(&mut request) }
    }

    pub(crate) fn disable_tcp_offloads(&self) -> io::Result<()> {
        [SET_TSO, SET_GSO, SET_TRANSMIT_CHECKSUM, SET_RECEIVE_CHECKSUM]
            .into_iter()
            .try_for_each(|command| self.ethtool(command, &[0]).map(drop))
    }

    /// Runs a command whose argument has a fixed size.
    fn ethtool(&self, command: u32, arguments: &[u32]) -> io::Result<[u32; WORDS]> {
        let mut words = [0; WORDS];
        words[0] = command;
        words[1..][..arguments.len()].copy_from_slice(arguments);
        // SAFETY: `words` is large enough for every command that comes through here.
        unsafe { self.ioctl(&mut words) }?;
        Ok(words)
    }

    /// # Safety
    ///
    /// `words` starts with a command, and has room for its answer.
    unsafe fn ioctl(&self, words: &mut [u32]) -> io::Result<()> {
        // SAFETY: all zeros is a valid `ifreq`.
        let mut request: libc::ifreq = unsafe { mem::zeroed() };
        for (to, &from) in request.ifr_name.iter_mut().zip(self.found.name.as_bytes()) {
            *to = from as libc::c_char;
        }
        request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
        let socket = self.socket.as_raw_fd();
        // SAFETY: the request takes an `ifreq`, and the caller vouches for `words`.
        check(unsafe { libc::ioctl(socket, libc::SIOCETHTOOL as _, &mut request) }).map(drop)
    }
}

fn text(words: &[u32]) -> String {
    let octets = words.iter().flat_map(|word| word.to_ne_bytes());
    octets.take_while(u8::is_ascii_graphic).map(char::from).collect()
}
