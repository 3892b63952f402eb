//! The handshake, in which the client hands its memory and its rings to the server.
//!
//! ```text
//! server                       client
//!   HELLO       ------------->
//!               <-------------  INIT, then ADD_REGION and ADD_RING for each
//!   ACK, each   ------------->
//!               <-------------  CONNECT
//!   CONNECTED   ------------->
//! ```

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use tp4x_engine::MAX_WORKERS;

use super::fault::Fault;
use super::interrupt::Interrupt;
use super::message::{Direction, ETHERNET, Hello, Message, RingPlace, VERSION};
use super::region::Region;
use super::ring::{MAX_LOG2_SLOTS, Ring, Side};

const MAX_REGIONS: usize = 16;
/// In each direction.
const MAX_RINGS: usize = MAX_WORKERS;
/// A client's rings have 1,024 slots.
const LOG2_SLOTS: u8 = 10;

const UNEXPECTED: Fault = Fault::Protocol("a message is out of turn");
const OTHER_VERSION: Fault = Fault::Unsupported("only version 2.0 of memif is spoken here");

/// The messages of one handshake.
pub(super) trait Conversation {
    fn send(&mut self, message: &Message, file: Option<BorrowedFd<'_>>) -> Result<(), Fault>;

    /// Waits for the next message.
    fn receive(&mut self) -> Result<(Message, Option<OwnedFd>), Fault>;
}

/// One end's rings. There is at least one in each direction.
#[derive(Debug)]
pub(super) struct Rings {
    pub(super) incoming: Vec<Ring>,
    pub(super) outgoing: Vec<Ring>,
}

impl Rings {
    fn sort(rings: Vec<Ring>, inwards: Direction) -> Result<Self, Fault> {
        let (incoming, outgoing): (Vec<_>, Vec<_>) =
            rings.into_iter().partition(|ring| ring.direction() == inwards);
        if incoming.is_empty() || outgoing.is_empty() {
            return Err(Fault::Unsupported("each direction needs a ring"));
        }
        Ok(Self { incoming, outgoing })
    }
}

/// The server's part. A socket has one interface, so any interface ID and any secret will do.
pub(super) fn as_server(peer: &mut impl Conversation) -> Result<Rings, Fault> {
    let hello = Hello {
        min_version: VERSION,
        max_version: VERSION,
        max_region: MAX_REGIONS as u16 - 1,
        max_ring_to_client: MAX_RINGS as u16 - 1,
        max_ring_to_server: MAX_RINGS as u16 - 1,
        max_log2_slots: MAX_LOG2_SLOTS,
    };
    peer.send(&Message::Hello(hello), None)?;
    match peer.receive()?.0 {
        Message::Init { version: VERSION, mode: ETHERNET, .. } => {}
        Message::Init { version: VERSION, .. } => {
            return Err(Fault::Unsupported("only Ethernet mode is spoken here"));
        }
        Message::Init { .. } => return Err(OTHER_VERSION),
        _ => return Err(UNEXPECTED),
    }
    let mut regions = Vec::new();
    let mut places: Vec<(RingPlace, Interrupt)> = Vec::new();
    loop {
        peer.send(&Message::Ack, None)?;
        match peer.receive()? {
            (Message::AddRegion { index, size }, Some(file)) => {
                check_index(index, regions.len(), MAX_REGIONS)?;
                regions.push(Region::map(file.as_fd(), size)?);
            }
            (Message::AddRing(place), Some(interrupt)) => {
                let before = places.iter().filter(|(other, _)| other.direction == place.direction);
                check_index(place.index, before.count(), MAX_RINGS)?;
                places.push((place, Interrupt::adopt(interrupt)?));
            }
            (Message::AddRegion { .. } | Message::AddRing(_), None) => {
                return Err(Fault::Protocol("a region or a ring came without its file descriptor"));
            }
            (Message::Connect, _) => break,
            _ => return Err(UNEXPECTED),
        }
    }
    let regions: Arc<[Region]> = regions.into();
    let ring = |(place, interrupt)| Ring::new(regions.clone(), place, Side::Server, interrupt);
    let rings = places.into_iter().map(ring).collect::<Result<_, _>>()?;
    let rings = Rings::sort(rings, Direction::ToServer)?;
    peer.send(&Message::Connected, None)?;
    Ok(rings)
}

fn check_index(index: u16, expected: usize, limit: usize) -> Result<(), Fault> {
    if usize::from(index) != expected || expected >= limit {
        return Err(Fault::Protocol(
            "regions or rings are out of order, or more than were allowed",
        ));
    }
    Ok(())
}

/// The client's part, with a pair of rings for each of its `workers` if the server allows as many.
pub(super) fn as_client(
    peer: &mut impl Conversation,
    id: u32,
    workers: usize,
) -> Result<Rings, Fault> {
    let Message::Hello(hello) = peer.receive()?.0 else { return Err(UNEXPECTED) };
    if !(hello.min_version..=hello.max_version).contains(&VERSION) {
        return Err(OTHER_VERSION);
    }
    let highest = hello.max_ring_to_client.min(hello.max_ring_to_server);
    let pairs = workers.min(usize::from(highest) + 1);
    let log2_slots = LOG2_SLOTS.min(hello.max_log2_slots);
    // Each ring is followed by its buffers.
    let ring_len = Ring::len(log2_slots).next_multiple_of(64);
    let share = ring_len + Ring::buffers_len(log2_slots);
    let size = (2 * pairs * share) as u64;
    let file = Region::create_file(size)?;
    let regions: Arc<[Region]> = [Region::map(file.as_fd(), size)?].into();

    let init = Message::Init { version: VERSION, id, mode: ETHERNET };
    ask(peer, &init, None, &Message::Ack)?;
    ask(peer, &Message::AddRegion { index: 0, size }, Some(file.as_fd()), &Message::Ack)?;
    let mut rings = Vec::new();
    for direction in [Direction::ToServer, Direction::ToClient] {
        for index in 0..pairs as u16 {
            let start = rings.len() * share;
            let offset = start as u32;
            let place = RingPlace {
                direction,
                index,
                region: 0,
                offset,
                log2_slots,
                private_header_len: 0,
            };
            let side = Side::Client { buffers: start + ring_len };
            let ring = Ring::new(regions.clone(), place, side, Interrupt::new()?)?;
            ask(peer, &Message::AddRing(place), Some(ring.interrupt.as_fd()), &Message::Ack)?;
            rings.push(ring);
        }
    }
    ask(peer, &Message::Connect, None, &Message::Connected)?;
    Rings::sort(rings, Direction::ToClient)
}

fn ask(
    peer: &mut impl Conversation,
    message: &Message,
    file: Option<BorrowedFd<'_>>,
    answer: &Message,
) -> Result<(), Fault> {
    peer.send(message, file)?;
    if peer.receive()?.0 == *answer { Ok(()) } else { Err(UNEXPECTED) }
}
