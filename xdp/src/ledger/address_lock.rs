//! Exclusive use of a name in a network namespace, across users and mount namespaces.

use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};
use std::{io, thread};

use rustix::io::Errno;
use rustix::net::{AddressFamily, Shutdown, SocketAddrUnix, SocketFlags, SocketType};

/// How long to wait for a name that is bound to a socket which does not listen.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);

/// A listening abstract Unix socket, which never accepts. The kernel frees its name with the
/// process.
#[derive(Debug)]
pub(super) struct AddressLock(OwnedFd);

impl AddressLock {
    /// Binds `name` in the calling thread's network namespace. `None` if another has it.
    pub(super) fn try_acquire(name: &str) -> io::Result<Option<Self>> {
        let address = SocketAddrUnix::new_abstract_name(name.as_bytes())?;
        let socket = open_socket()?;
        let deadline = Instant::now() + RELEASE_TIMEOUT;
        while let Err(error) = rustix::net::bind(&socket, &address) {
            if error != Errno::ADDRINUSE {
                return Err(error.into());
            }
            // A child between fork and exec keeps a released name bound, but refuses connections.
            let is_released =
                rustix::net::connect(open_socket()?, &address) == Err(Errno::CONNREFUSED);
            if !is_released || Instant::now() >= deadline {
                return Ok(None);
            }
            thread::sleep(Duration::from_millis(1));
        }
        rustix::net::listen(&socket, 0)?;
        Ok(Some(Self(socket)))
    }
}

impl Drop for AddressLock {
    fn drop(&mut self) {
        // Unlike closing, this also affects the copies of the descriptor.
        let _ = rustix::net::shutdown(&self.0, Shutdown::Both);
    }
}

fn open_socket() -> io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    Ok(rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn released_name_is_acquired_once_a_copy_of_its_descriptor_closes() {
        let name = format!("tp4x-test/{}", fastrand::u64(..));
        let lock = AddressLock::try_acquire(&name).unwrap().unwrap();
        // The first attempt fills the listen queue, which changes the answer to the later ones.
        (0..3).for_each(|_| assert!(AddressLock::try_acquire(&name).unwrap().is_none()));
        let copy = lock.0.try_clone().unwrap();
        drop(lock);
        thread::spawn(move || {
            thread::sleep(Duration::from_millis(20));
            drop(copy);
        });
        assert!(AddressLock::try_acquire(&name).unwrap().is_some());
    }
}
