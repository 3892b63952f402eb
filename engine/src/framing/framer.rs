//! Builds outgoing frames in the link's own buffers.

use super::{EndSystem, LinkLayer, Route};
use crate::link::DynLink;
use crate::mutation::mutate;

/// The link takes no more frames in this loop iteration.
#[derive(Debug)]
pub(crate) struct LinkFull;

pub(crate) type LinkResult<T = ()> = Result<T, LinkFull>;

/// Where a connection puts the PDUs that it sends.
pub(crate) trait FrameSink {
    /// Adds a PDU of at most `bound` octets. `emit` writes it and returns its length. The PDU joins
    /// the open frame if that frame has the same route and enough room.
    fn append(
        &mut self,
        route: &Route,
        bound: usize,
        emit: impl FnOnce(&mut [u8]) -> usize,
    ) -> LinkResult;

    /// Sends the open frame, if there is one.
    fn finish(&mut self);

    /// Sends the open frame, if its PDUs have more than `len` octets.
    fn finish_beyond(&mut self, len: usize);
}

/// Collects PDUs for one peer into a frame, and adds the headers when the frame is finished.
pub(crate) struct Framer<'a> {
    link: &'a mut dyn DynLink,
    link_layer: &'a LinkLayer,
    end_system: Option<&'a mut EndSystem>,
    route: Route,
    /// Where the PDUs of the open frame start and end. No frame is open while the two are equal.
    start: usize,
    end: usize,
    sent: usize,
    octets_sent: usize,
}

impl<'a> Framer<'a> {
    /// The most frames in one loop iteration. After that many the worker looks at its input again.
    pub(crate) const BATCH: usize = 64;

    pub(crate) fn new(
        link: &'a mut dyn DynLink,
        link_layer: &'a LinkLayer,
        end_system: Option<&'a mut EndSystem>,
    ) -> Self {
        Self {
            link,
            link_layer,
            end_system,
            route: Route::default(),
            start: 0,
            end: 0,
            sent: 0,
            octets_sent: 0,
        }
    }

    /// Fails if no further frame could be started in this loop iteration.
    pub(crate) fn check_room(&mut self) -> LinkResult {
        if self.sent < Self::BATCH && self.link.tx_buffer().is_some() {
            Ok(())
        } else {
            Err(LinkFull)
        }
    }

    /// Sends the frames that the network layer has queued, up to half a batch. No frame may be open.
    #[inline]
    pub(crate) fn send_queued(&mut self) -> LinkResult {
        while let Some(queue) = self.end_system.as_mut().map(|it| it.queue())
            && let Some(frame) = queue.front().filter(|_| self.sent < Self::BATCH / 2)
        {
            let len = frame.len();
            self.link.tx_buffer().ok_or(LinkFull)?[..len].copy_from_slice(frame);
            queue.pop_front();
            self.commit(len);
        }
        Ok(())
    }

    /// The octets of the frames that have been finished.
    pub(crate) fn octets_sent(&self) -> usize {
        self.octets_sent
    }

    /// Sends the open frame, and returns how many frames and octets were sent in all.
    pub(crate) fn close(mut self) -> (usize, usize) {
        self.finish();
        (self.sent, self.octets_sent)
    }

    fn send_frame(&mut self) {
        let end = std::mem::replace(&mut self.end, self.start);
        let Some(frame) = self.link.tx_buffer() else { return };
        let len = match (&mut self.end_system, self.route.nsap()) {
            (Some(end_system), Some(nsap)) => {
                let Some(len) = end_system.emit_headers(nsap, &self.route, frame, end) else {
                    return;
                };
                len
            }
            _ => self.link_layer.emit_headers(self.route.next_hop, frame, end),
        };
        self.commit(len);
    }

    #[inline(always)]
    fn commit(&mut self, len: usize) {
        self.link.tx_commit(len);
        self.sent += 1;
        self.octets_sent += len;
    }
}

impl FrameSink for Framer<'_> {
    #[inline(always)]
    fn append(
        &mut self,
        route: &Route,
        bound: usize,
        emit: impl FnOnce(&mut [u8]) -> usize,
    ) -> LinkResult {
        let header = self.link_layer.ethernet_header_len();
        if self.start != self.end
            && (self.end + bound > header + self.link_layer.mtu || self.route != *route)
        {
            self.finish();
        }
        if self.start == self.end {
            if self.sent >= Self::BATCH {
                return Err(LinkFull);
            }
            self.route = *route;
            self.start = header + self.link_layer.network_header_len(route);
            self.end = self.start;
        }
        let frame = self.link.tx_buffer().ok_or(LinkFull)?;
        self.end += emit(&mut frame[self.end..]);
        Ok(())
    }

    #[inline(always)]
    fn finish(&mut self) {
        if self.start != self.end {
            self.send_frame();
        }
    }

    #[inline(always)]
    fn finish_beyond(&mut self, len: usize) {
        mutate!(NoFrameLimit, return);
        if self.end - self.start > len {
            self.send_frame();
        }
    }
}

/// Collects the PDUs for a network PDU that is too long for a frame.
impl FrameSink for Vec<u8> {
    fn append(
        &mut self,
        _: &Route,
        bound: usize,
        emit: impl FnOnce(&mut [u8]) -> usize,
    ) -> LinkResult {
        let start = self.len();
        self.resize(start + bound, 0);
        let len = emit(&mut self[start..]);
        self.truncate(start + len);
        Ok(())
    }

    fn finish(&mut self) {}

    fn finish_beyond(&mut self, _: usize) {}
}
