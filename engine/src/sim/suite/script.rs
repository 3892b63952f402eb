//! What the two users of a connection do, and the octets that they send.

use std::sync::LazyLock;
use std::time::Duration;

use super::rng::Rng;
use crate::config::Lifetimes;
use crate::{Address, Reason};

pub(super) const LONGEST_MESSAGE: usize = 30_000;

/// Connection attempts to one peer, each made when the previous one has ended.
#[derive(Clone, Copy, Debug)]
pub(super) struct AttemptSeries {
    pub(super) peer: Address,
    pub(super) attempts: u32,
    pub(super) style: Style,
}

/// What the users of a series do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Style {
    Anything,
    /// No connection is refused, aborted or closed early.
    Orderly,
    /// The connection starts at once, and both users send and read without a rest.
    Steady,
    /// The connection starts at once. The responder sends more than a window holds, and the initiator
    /// reads nothing for this long.
    PausedReader(Duration),
}

/// Names one of the two users of the connection attempt with this number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct UserId {
    pub(super) attempt: usize,
    pub(super) is_responder: bool,
}

impl UserId {
    pub(super) fn peer(self) -> Self {
        Self { is_responder: !self.is_responder, ..self }
    }

    /// The octets that this user's message starts with. They depend on the connection attempt, the
    /// direction and the message's index, so no other message can be mistaken for this message.
    pub(super) fn octets(self, expedited: bool, index: usize) -> &'static [u8] {
        const STARTS: usize = 1 << 20;
        static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
            let mut noise = vec![0; STARTS + LONGEST_MESSAGE];
            fastrand::Rng::with_seed(0).fill(&mut noise);
            noise
        });
        let stream =
            self.attempt << 2 | usize::from(self.is_responder) << 1 | usize::from(expedited);
        &NOISE[(stream * 7_919 + index) % STARTS..][..LONGEST_MESSAGE]
    }
}

impl std::fmt::Display for UserId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {}", if self.is_responder { "responder" } else { "initiator" }, self.attempt)
    }
}

/// How a user ends its connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum CloseMode {
    #[default]
    LeftToPeer,
    /// The user closes once it has sent everything.
    AfterSending,
    /// The user closes once it has sent and received everything.
    AfterExchange,
    /// The user shuts down once it has sent everything, and closes once its peer has shut down too.
    /// Without half-close, this and the next are `AfterExchange`.
    HalfClose,
    /// The user starts to send only when its peer has shut down, and then closes.
    AfterReply,
    AbortAfter(Duration, Reason),
    Refuse(Reason),
}

impl CloseMode {
    /// The reason for which the user aborts or refuses, if it does.
    pub(super) fn reason(self) -> Option<Reason> {
        match self {
            Self::AbortAfter(_, reason) | Self::Refuse(reason) => Some(reason),
            _ => None,
        }
    }
}

/// What one user does. Each `u8` is a probability in percent.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Behaviour {
    pub(super) messages: usize,
    pub(super) longest: usize,
    /// The user sends each message in answer to one of its peer's, except the initiator's first.
    pub(super) takes_turns: bool,
    pub(super) sends_parts: u8,
    pub(super) sends_expedited: u8,
    pub(super) pauses: u8,
    pub(super) defers: u8,
    /// The longest that the user pauses between sends, or defers a message.
    pub(super) longest_pause: Duration,
    /// How long the user defers the first message.
    pub(super) first_pause: Option<Duration>,
    pub(super) reads_parts: bool,
    /// How long a responder takes to decide on a request, unless it decides at once.
    pub(super) decision_delay: Option<Duration>,
    pub(super) close_mode: CloseMode,
}

impl Behaviour {
    /// Draws the initiator's and the responder's behaviour.
    pub(super) fn draw_pair(style: Style, times: &Lifetimes, rng: &mut Rng) -> [Self; 2] {
        use CloseMode::{
            AbortAfter, AfterExchange, AfterReply, AfterSending, HalfClose, LeftToPeer, Refuse,
        };
        let sending = |messages| Self { messages, longest: 1_300, ..Self::default() };
        let closing = Self { close_mode: AfterExchange, ..Self::default() };
        match style {
            Style::Anything | Style::Orderly => {}
            Style::Steady if rng.percent(40) => {
                return [closing, Self::default()].map(|it| it.in_dialogue(400));
            }
            Style::Steady => {
                let initiator = Self { close_mode: AfterExchange, ..sending(400) };
                return [initiator, sending(rng.pick(&[0, 400]))];
            }
            Style::PausedReader(pause) => {
                return [Self { first_pause: Some(pause), ..closing }, sending(40)];
            }
        }
        // With the reason of a normal close, a user would promise that its peer has had everything.
        let reason = Reason::new((Reason::NORMAL.code() as usize + 1 + rng.up_to(254)) as u8);
        let abort = AbortAfter(rng.span(times.retry), reason);
        let close_modes = [
            [AfterExchange, LeftToPeer],
            [LeftToPeer, AfterExchange],
            [AfterExchange, AfterExchange],
            [HalfClose, HalfClose],
            [HalfClose, AfterReply],
            [AfterReply, HalfClose],
            [HalfClose, AfterSending],
            [HalfClose, abort],
            [AfterSending, LeftToPeer],
            [LeftToPeer, AfterSending],
            [AfterSending, AfterSending],
            [abort, AfterExchange],
            [AfterExchange, abort],
            [AfterExchange, Refuse(reason)],
        ];
        let is_orderly = style == Style::Orderly;
        let close_modes =
            if is_orderly || rng.percent(40) { &close_modes[..6] } else { &close_modes };
        let pair = rng.pick(close_modes).map(|close_mode| Self::draw(close_mode, times, rng));
        if rng.percent(5) { pair.map(|it| it.in_dialogue(100)) } else { pair }
    }

    fn in_dialogue(self, messages: usize) -> Self {
        Self { messages, longest: 200, takes_turns: true, pauses: 0, defers: 0, ..self }
    }

    fn draw(close_mode: CloseMode, times: &Lifetimes, rng: &mut Rng) -> Self {
        let (messages, longest) = rng.pick(&[
            (0, 0),
            (2, 40),
            (2, 3_000),
            (3, LONGEST_MESSAGE),
            (20, 3_000),
            (30, 200),
            (300, 40),
            (300, 300),
        ]);
        Self {
            messages: rng.up_to(messages),
            longest,
            takes_turns: false,
            sends_parts: rng.pick(&[0, 0, 50]),
            sends_expedited: rng.pick(&[0, 0, 5, 80]),
            pauses: rng.pick(&[0, 0, 2, 20]),
            defers: rng.pick(&[0, 0, 2, 20]),
            longest_pause: rng.pick(&[times.packet / 10, times.retry / 10, times.inactivity / 2]),
            first_pause: None,
            reads_parts: rng.percent(30),
            decision_delay: rng.percent(20).then(|| rng.span(times.retry / 8)),
            close_mode,
        }
    }
}
