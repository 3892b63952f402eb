//! A link whose other end is a test.

use std::cell::{RefCell, RefMut};
use std::collections::VecDeque;
use std::io;
use std::os::fd::BorrowedFd;
use std::rc::Rc;
use std::time::Duration;

use crate::link::{FRAME_OVERHEAD, Link};
use crate::{Instant, MacAddress};

/// The frames in flight. The directions are those of the worker.
#[derive(Debug, Default)]
pub(crate) struct Frames {
    pub(crate) incoming: VecDeque<Vec<u8>>,
    pub(crate) outgoing: VecDeque<Vec<u8>>,
    /// How many more frames the link takes before it is full, if there is a limit.
    pub(crate) room: Option<usize>,
}

/// Clones share their frames: the worker gets one, and the test keeps another.
#[derive(Clone, Debug)]
pub(crate) struct ScriptedLink {
    host: u8,
    frames: Rc<RefCell<Frames>>,
    buffer: Vec<u8>,
}

impl ScriptedLink {
    /// `host` is the last octet of the MAC address, after `02:00:00:00:00`.
    pub(crate) fn new(host: u8, mtu: usize) -> Self {
        Self { host, frames: Rc::default(), buffer: vec![0; mtu + FRAME_OVERHEAD] }
    }

    pub(crate) fn frames(&self) -> RefMut<'_, Frames> {
        self.frames.borrow_mut()
    }
}

impl Link for ScriptedLink {
    fn address(&self) -> MacAddress {
        MacAddress::new([2, 0, 0, 0, 0, self.host])
    }

    fn mtu(&self) -> usize {
        self.buffer.len() - FRAME_OVERHEAD
    }

    fn receive(&mut self, now: Instant, each: impl FnMut(&[u8])) -> io::Result<usize> {
        self.receive_few(now, usize::MAX, each)
    }

    fn receive_few(
        &mut self,
        _: Instant,
        most: usize,
        mut each: impl FnMut(&[u8]),
    ) -> io::Result<usize> {
        let count = most.min(self.frames().incoming.len());
        let batch: Vec<_> = self.frames().incoming.drain(..count).collect();
        batch.iter().for_each(|frame| each(frame));
        Ok(batch.len())
    }

    fn frame(&mut self) -> Option<&mut [u8]> {
        let is_full = self.frames().room == Some(0);
        (!is_full).then_some(&mut self.buffer)
    }

    fn commit(&mut self, len: usize) {
        let mut frames = self.frames();
        frames.room = frames.room.map(|room| room - 1);
        frames.outgoing.push_back(self.buffer[..len].to_vec());
    }

    fn flush(&mut self, _: Instant) -> io::Result<()> {
        Ok(())
    }

    fn wait(&mut self, _: BorrowedFd<'_>, _: Option<Duration>) -> io::Result<()> {
        Ok(())
    }
}
