//! Sleeping until one of a link's sockets has a frame.

use std::io;
#[cfg(feature = "af-xdp")]
use std::os::fd::{AsFd, OwnedFd};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

#[cfg(feature = "af-xdp")]
use rustix::event::epoll;

use super::check;

/// A link's sockets, ready to be slept on without allocating.
///
/// The caller keeps the sockets open for as long as it uses the set.
#[derive(Debug)]
pub(crate) struct PollSet {
    /// The waker, and then the sockets or their epoll instance.
    entries: Vec<libc::pollfd>,
    #[cfg(feature = "af-xdp")]
    _epoll: Option<OwnedFd>,
    /// What [`PollSet::descriptor`] has made.
    #[cfg(feature = "af-xdp")]
    descriptor: Option<OwnedFd>,
}

impl PollSet {
    /// A set that polls every socket on each sleep, and costs nothing while its owner is awake.
    pub(crate) fn new<'a>(sockets: impl IntoIterator<Item = BorrowedFd<'a>>) -> Self {
        let waker = libc::pollfd { fd: -1, events: libc::POLLIN, revents: 0 };
        let mut set = Self {
            entries: vec![waker],
            #[cfg(feature = "af-xdp")]
            _epoll: None,
            #[cfg(feature = "af-xdp")]
            descriptor: None,
        };
        sockets.into_iter().for_each(|socket| set.add(socket));
        set
    }

    /// Adds a socket that is polled on each sleep.
    pub(crate) fn add(&mut self, socket: BorrowedFd<'_>) {
        self.entries.push(libc::pollfd {
            fd: socket.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        });
    }

    /// A set that polls only the sockets which have had a frame since the last sleep.
    ///
    /// Polling a zero-copy socket wakes its driver, and Intel's drivers raise an interrupt for
    /// that. A worker with many such sockets must not poll them all each time it sleeps.
    #[cfg(feature = "af-xdp")]
    pub(crate) fn with_epoll<'a>(
        sockets: impl IntoIterator<Item = BorrowedFd<'a>>,
    ) -> io::Result<Self> {
        let epoll = epoll_of(sockets)?;
        // Sleeping in `ppoll`, and not in `epoll_wait`, keeps timeouts finer than a millisecond.
        let set = Self::new([epoll.as_fd()]);
        Ok(Self { _epoll: Some(epoll), ..set })
    }

    /// One descriptor for the whole set, for sleeping elsewhere. Add no socket afterwards.
    #[cfg(feature = "af-xdp")]
    pub(crate) fn descriptor(&mut self) -> io::Result<BorrowedFd<'_>> {
        // SAFETY: the caller keeps the sockets open.
        let sockets = self.entries[1..].iter().map(|it| unsafe { BorrowedFd::borrow_raw(it.fd) });
        let epoll = self.descriptor.take().map_or_else(|| epoll_of(sockets), Ok)?;
        Ok(OwnedFd::as_fd(self.descriptor.insert(epoll)))
    }

    /// Whether the latest sleep ended before its timeout.
    pub(crate) fn was_woken(&self) -> bool {
        self.entries.iter().any(|entry| entry.revents != 0)
    }

    /// Sleeps until something is readable. Returns whether a socket has an error pending.
    pub(crate) fn wait(&mut self, waker: BorrowedFd<'_>, timeout: Duration) -> io::Result<bool> {
        self.entries[0].fd = waker.as_raw_fd();
        let timeout =
            libc::timespec { tv_sec: timeout.as_secs() as _, tv_nsec: timeout.subsec_nanos() as _ };
        let set = self.entries.as_mut_ptr();
        let len = self.entries.len() as libc::nfds_t;
        // SAFETY: `set` has `len` entries, and a null signal mask leaves the mask as it is.
        match check(unsafe { libc::ppoll(set, len, &timeout, std::ptr::null()) }) {
            Ok(_) => Ok(self.entries[1..].iter().any(|socket| socket.revents & libc::POLLERR != 0)),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(false),
            Err(error) => Err(error),
        }
    }
}

/// An epoll instance, which is readable while any of `sockets` is.
#[cfg(feature = "af-xdp")]
fn epoll_of<'a>(sockets: impl IntoIterator<Item = BorrowedFd<'a>>) -> io::Result<OwnedFd> {
    let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
    for socket in sockets {
        epoll::add(&epoll, socket, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
    }
    Ok(epoll)
}

#[cfg(all(test, feature = "af-xdp"))]
mod tests {
    use std::os::unix::net::UnixDatagram;

    use super::*;

    #[test]
    fn an_epoll_set_is_readable_exactly_while_one_of_its_sockets_is() {
        let pairs: Vec<_> = (0..4).map(|_| UnixDatagram::pair().unwrap()).collect();
        let (waker, sockets) = pairs.split_first().unwrap();
        let mut set = PollSet::with_epoll(sockets.iter().map(|pair| pair.0.as_fd())).unwrap();
        let mut is_readable = || {
            set.wait(waker.0.as_fd(), Duration::ZERO).unwrap();
            set.entries[1].revents == libc::POLLIN
        };
        for (socket, peer) in sockets {
            assert!(!is_readable());
            peer.send(b"x").unwrap();
            assert!(is_readable() && is_readable());
            socket.recv(&mut [0]).unwrap();
        }
        assert!(!is_readable());
    }
}
