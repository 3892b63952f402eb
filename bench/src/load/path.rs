//! Finding out whether the path to a server drops long frames, with datagrams that it echoes.

use tp4x_engine::{Address, Context};

use crate::tsap;

/// Every link has at least this MTU.
pub(super) const LEAST_MTU: usize = 256;
/// A size counts as dropped when it was this often lost while a short frame behind it passed.
const TRIES: usize = 6;

/// What came back of a long frame and a short one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Echo {
    Long,
    OnlyShort,
    Neither,
}

/// Sends a datagram that fills `mtu`, and then the shortest. Each starts with its MTU.
pub(super) fn probe(cx: &mut Context, peer: Address, mtu: usize) {
    let [source, destination] = [tsap::LOAD, tsap::STATUS].map(tsap::named);
    let Ok(longest) = cx.datagram_limit(peer, source, destination) else { return };
    for mtu in [mtu, LEAST_MTU] {
        let mut message = (mtu as u16).to_be_bytes().to_vec();
        message.resize((longest + mtu).saturating_sub(cx.mtu()).max(2), 0);
        if let Err(error) = cx.send_datagram(peer, source, destination, &message) {
            log::debug!("cannot probe the path: {error}");
        }
    }
}

/// The MTU that an echoed datagram stands for, if it is a probe.
pub(super) fn echoed(message: &[u8]) -> Option<usize> {
    message.first_chunk().map(|&mtu| u16::from_be_bytes(mtu).into())
}

/// The largest MTU that passes, if that is below `mtu` and the server answers at all.
pub(super) fn find_smaller_mtu(mtu: usize, mut probe: impl FnMut(usize) -> Echo) -> Option<usize> {
    let mut passes = |mtu| {
        let (mut losses, mut silences) = (0, 0);
        while losses < TRIES {
            match probe(mtu) {
                Echo::Long => return Some(true),
                Echo::OnlyShort => losses += 1,
                Echo::Neither if silences > losses => return None,
                Echo::Neither => silences += 1,
            }
        }
        Some(false)
    };
    if passes(mtu)? {
        return None;
    }
    let (mut passing, mut dropped) = (LEAST_MTU, mtu);
    while dropped > passing + 1 {
        let middle = passing.midpoint(dropped);
        *(if passes(middle)? { &mut passing } else { &mut dropped }) = middle;
    }
    Some(passing)
}

pub(super) fn remedy(passing: usize, mtu: usize) -> String {
    format!(
        "the server answers, but only in frames up to MTU {passing}, and this link has {mtu}: raise the MTU along the path, or lower it at both ends"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_path_that_drops_long_frames_is_blamed() {
        let path = |limit| move |mtu| if mtu <= limit { Echo::Long } else { Echo::OnlyShort };
        assert_eq!(find_smaller_mtu(9_000, path(1_500)), Some(1_500));
        assert_eq!(find_smaller_mtu(1_500, path(1_499)), Some(1_499));
        assert_eq!(find_smaller_mtu(9_000, path(9_000)), None);
        assert_eq!(find_smaller_mtu(9_000, |_| Echo::Neither), None);
        let mut lossy = [Echo::OnlyShort, Echo::Neither, Echo::OnlyShort, Echo::Long].into_iter();
        assert_eq!(find_smaller_mtu(9_000, |_| lossy.next().unwrap()), None);
    }
}
