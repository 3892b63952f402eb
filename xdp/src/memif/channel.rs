//! The control socket: whole messages, some with a file descriptor.

use std::fs;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, Shutdown, SocketAddrUnix, SocketFlags, SocketType,
};

use super::fault::Fault;
use super::message::{LEN, Message};

const FLAGS: SocketFlags = SocketFlags::CLOEXEC.union(SocketFlags::NONBLOCK);
const BACKLOG: i32 = 16;

fn socket() -> rustix::io::Result<OwnedFd> {
    net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, FLAGS, None)
}

/// A connected socket. No call blocks.
#[derive(Debug)]
pub(super) struct Channel(OwnedFd);

impl Channel {
    pub(super) fn connect(path: &Path) -> rustix::io::Result<Self> {
        let socket = socket()?;
        net::connect(&socket, &SocketAddrUnix::new(path)?)?;
        Ok(Self(socket))
    }

    pub(super) fn send(
        &self,
        message: &Message,
        file: Option<BorrowedFd<'_>>,
    ) -> Result<(), Fault> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut ancillary = SendAncillaryBuffer::new(&mut space);
        if file.is_some() {
            ancillary.push(SendAncillaryMessage::ScmRights(file.as_slice()));
        }
        let octets = message.emit();
        match net::sendmsg(&self.0, &[IoSlice::new(&octets)], &mut ancillary, SendFlags::NOSIGNAL) {
            // The peer may have said why it left.
            Err(Errno::PIPE) => Err(self.receive().err().unwrap_or(Fault::Vanished)),
            Err(Errno::AGAIN) => Err(Fault::Protocol("it does not read its control socket")),
            outcome => Ok(outcome.map(drop)?),
        }
    }

    /// The next message and the first file that came with it, if there is a message. One that
    /// disconnects is an error.
    pub(super) fn receive(&self) -> Result<Option<(Message, Option<OwnedFd>)>, Fault> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut ancillary = RecvAncillaryBuffer::new(&mut space);
        let mut octets = [0; LEN];
        // With TRUNC, the length is that of the whole message.
        let flags = RecvFlags::CMSG_CLOEXEC | RecvFlags::TRUNC;
        match net::recvmsg(&self.0, &mut [IoSliceMut::new(&mut octets)], &mut ancillary, flags) {
            Ok(received) if received.bytes == LEN => {}
            Ok(received) if received.bytes == 0 => return Err(Fault::Vanished),
            Ok(_) => return Err(Fault::Protocol("a message does not have 128 octets")),
            // A reset is reported ahead of the messages that came before it.
            Err(Errno::AGAIN | Errno::INTR | Errno::CONNRESET) => return Ok(None),
            Err(error) => return Err(error.into()),
        }
        let file = ancillary.drain().find_map(|part| match part {
            RecvAncillaryMessage::ScmRights(mut files) => files.next(),
            _ => None,
        });
        match Message::parse(&octets)? {
            Message::Disconnect { reason } => Err(Fault::Disconnected(reason)),
            message => Ok(Some((message, file))),
        }
    }

    /// Tells the peer why the link ends, if it still listens, and wakes whoever waits on this end.
    pub(super) fn disconnect(&self, reason: &str) {
        let _ = self.send(&Message::Disconnect { reason: reason.into() }, None);
        let _ = net::shutdown(&self.0, Shutdown::Both);
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A server's socket. Dropping it removes its file.
#[derive(Debug)]
pub(super) struct Listener {
    socket: OwnedFd,
    path: PathBuf,
    /// The device and the inode of the file, by which another server's is told from ours.
    file: (u64, u64),
}

impl Listener {
    /// Takes the place of a socket at which nothing listens, as one that was killed leaves it.
    pub(super) fn bind(path: &Path) -> io::Result<Self> {
        let socket = socket()?;
        let address = SocketAddrUnix::new(path)?;
        match net::bind(&socket, &address) {
            Err(Errno::ADDRINUSE) if !fs::symlink_metadata(path)?.file_type().is_socket() => {
                return Err(io::ErrorKind::AlreadyExists.into());
            }
            Err(Errno::ADDRINUSE) => match Channel::connect(path) {
                Err(Errno::CONNREFUSED) => {
                    fs::remove_file(path)?;
                    net::bind(&socket, &address)?;
                }
                Err(Errno::ACCESS) => return Err(Errno::ACCESS.into()),
                probe => {
                    probe.iter().for_each(|probe| probe.disconnect(Fault::Closed.reason()));
                    return Err(Errno::ADDRINUSE.into());
                }
            },
            outcome => outcome?,
        }
        let listener = Self { socket, path: std::path::absolute(path)?, file: identity(path)? };
        net::listen(&listener.socket, BACKLOG)?;
        Ok(listener)
    }

    pub(super) fn accept(&self) -> rustix::io::Result<Option<Channel>> {
        match net::accept_with(&self.socket, FLAGS) {
            Err(Errno::AGAIN | Errno::INTR | Errno::CONNABORTED) => Ok(None),
            outcome => outcome.map(Channel).map(Some),
        }
    }
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|file| (file.dev(), file.ino()))
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if identity(&self.path).is_ok_and(|file| file == self.file) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
