//! The body of the `memif` target in `tests/fuzz`. It is here so that `cargo test` runs it too.
//!
//! A correct client and a correct server shake hands, but the input may change any message. Then the
//! two exchange frames, while the input writes anything into their memory.

use std::collections::VecDeque;
use std::fs::File;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;

use super::fault::Fault;
use super::handshake::{self, Conversation, Rings};
use super::message::{Hello, LEN, Message, VERSION};
use super::receive::Receiver;
use super::ring::{BUFFER_LEN, Ring};
use super::transmit::Transmitter;
use crate::frame::BATCH;

/// Short rings wrap and fill up soon.
const LOG2_SLOTS: u8 = 3;
/// The longest frame that either end takes.
const CAPACITY: usize = 2 * BUFFER_LEN + 100;

type Sent = VecDeque<([u8; LEN], Option<OwnedFd>)>;

/// A peer whose messages are known beforehand.
#[derive(Default)]
struct Script {
    to_receive: Sent,
    sent: Sent,
}

impl Conversation for Script {
    fn send(&mut self, message: &Message, file: Option<BorrowedFd<'_>>) -> Result<(), Fault> {
        self.sent.push_back((message.emit(), file.map(|it| it.try_clone_to_owned()).transpose()?));
        Ok(())
    }

    fn receive(&mut self) -> Result<(Message, Option<OwnedFd>), Fault> {
        let (octets, file) = self.to_receive.pop_front().ok_or(Fault::Vanished)?;
        Ok((Message::parse(&octets)?, file))
    }
}

struct Input<'a>(&'a [u8]);

impl Input<'_> {
    fn octet(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    fn below(&mut self, bound: usize) -> usize {
        usize::from(u16::from_be_bytes([self.octet(), self.octet()])) % bound
    }

    /// Changes some octets of `messages`, and returns whether it did.
    fn damage(&mut self, messages: &mut Sent) -> bool {
        let edits = self.octet().saturating_sub(248);
        for _ in 0..edits {
            let at = self.below(messages.len());
            messages[at].0[self.below(48)] = self.octet();
        }
        edits > 0
    }
}

/// One direction.
struct Lane {
    transmitter: Transmitter,
    receiver: Receiver,
    /// The frames that were pushed and have not arrived.
    expected: VecDeque<Vec<u8>>,
}

impl Lane {
    fn new(from: &mut Rings, to: &mut Rings) -> Self {
        let transmitter = Transmitter::new(from.outgoing.remove(0));
        Self { transmitter, receiver: Receiver::start(to.incoming.remove(0)), expected: [].into() }
    }

    fn send(&mut self, len: usize, first: u8) -> Result<(), Fault> {
        let frame: Vec<_> = (0..len).map(|at| first.wrapping_add((at % 251) as u8)).collect();
        if self.transmitter.push(&frame)? {
            self.expected.push_back(frame);
        }
        self.transmitter.flush();
        Ok(())
    }

    fn receive(&mut self, is_intact: bool) -> Result<(), Fault> {
        self.receiver.receive(BATCH, &mut [0; CAPACITY], |frame| {
            let expected = self.expected.pop_front();
            let fitting = expected.as_deref().map(|it| (it.len() <= CAPACITY).then_some(it));
            assert!(!is_intact || fitting == Some(frame), "a frame has changed");
        })?;
        assert!(!is_intact || self.expected.is_empty(), "a frame is missing");
        Ok(())
    }
}

/// Returns whether both ends are still connected at the end of `input`.
pub fn rings(input: &[u8]) -> bool {
    let mut is_intact = true;
    let outcome = run(&mut Input(input), &mut is_intact);
    assert!(!is_intact || outcome.is_ok(), "correct peers have fallen out: {outcome:?}");
    outcome.is_ok()
}

fn run(input: &mut Input<'_>, is_intact: &mut bool) -> Result<(), Fault> {
    let hello = Message::Hello(Hello {
        min_version: VERSION,
        max_version: VERSION,
        max_region: 0,
        max_ring_to_client: 0,
        max_ring_to_server: 0,
        max_log2_slots: LOG2_SLOTS,
    });
    let answers = [&[hello][..], &[const { Message::Ack }; 4], &[Message::Connected]].concat();
    let to_receive = answers.iter().map(|answer| (answer.emit(), None)).collect();
    let mut script = Script { to_receive, ..Script::default() };
    *is_intact &= !input.damage(&mut script.to_receive);
    let mut client = handshake::as_client(&mut script, 0, 1)?;

    let file = script.sent.iter().find_map(|(_, file)| file.as_ref()).ok_or(Fault::Vanished)?;
    let memory = File::from(file.try_clone()?);
    let mut script = Script { to_receive: script.sent, ..Script::default() };
    *is_intact &= !input.damage(&mut script.to_receive);
    let mut server = handshake::as_server(&mut script)?;

    let mut lanes = [Lane::new(&mut client, &mut server), Lane::new(&mut server, &mut client)];
    let ring_starts = [0, memory.metadata()?.len() / 2];
    while !input.0.is_empty() {
        let step = input.octet();
        let direction = usize::from(step & 1);
        match step >> 1 {
            0..72 => lanes[direction].send(1 + input.below(3 * BUFFER_LEN), step)?,
            72..120 => lanes[direction].receive(*is_intact)?,
            _ => {
                *is_intact = false;
                // The flags and the head, the tail, or a descriptor.
                let place = input.below(Ring::len(LOG2_SLOTS) - 118);
                let at = if place < 8 {
                    place
                } else if place < 10 {
                    place + 56
                } else {
                    place + 118
                };
                memory.write_all_at(&[input.octet()], ring_starts[direction] + at as u64)?;
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn seeded_inputs_end_in_frames_or_in_an_error() {
        let mut rng = fastrand::Rng::with_seed(2);
        let mut survive = || {
            let mut input = vec![0; rng.usize(..400)];
            rng.fill(&mut input);
            super::rings(&input)
        };
        let survivors = (0..2_000).filter(|_| survive()).count();
        assert!((200..1_800).contains(&survivors), "{survivors}");
    }
}
