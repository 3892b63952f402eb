//! A handler that does what the fuzzer says, and checks the order of its callbacks.

use super::FuzzInput;
use crate::{
    Address, Answer, Closed, Connect, ConnectionId, Context, Datagram, Delivery, Handler, Message,
    Reason, Request, Tsap,
};

#[derive(Debug, Default)]
pub(super) struct FuzzHandler {
    /// The connections that are owed a `closed`, and whether each has had `connected`.
    pub(super) connections: Vec<(ConnectionId, bool)>,
    /// Selects how the handler reacts to callbacks.
    pub(super) behaviour: u8,
}

impl FuzzHandler {
    pub(super) fn connect(&mut self, cx: &mut Context, peer: Address, input: &mut FuzzInput<'_>) {
        let [called, calling, data] = [(); 3].map(|()| &[b'a'; 32][..input.pick(&[0, 4, 32])]);
        let tsap = |octets| Tsap::new(octets).unwrap();
        let connect = Connect::new(peer, tsap(called))
            .calling(tsap(calling))
            .priority(u16::from(self.behaviour >> 1 & 3));
        let connect = if self.behaviour & 1 == 0 { connect } else { connect.in_parts() };
        self.connections
            .extend(cx.connect(&connect.user_data(data).unwrap()).map(|id| (id, false)));
    }

    pub(super) fn act(&mut self, cx: &mut Context, peer: Address, input: &mut FuzzInput<'_>) {
        let index = usize::from(input.octet()) % self.connections.len().max(1);
        let Some(&(id, _)) = self.connections.get(index) else {
            return self.connect(cx, peer, input);
        };
        let message = &[7; 20_000][..input.pick(&[0, 1, 16, 100, 119, 1_400, 5_000, 20_000])];
        // Any of these calls may be refused.
        match input.octet() % 24 {
            0 => cx.close(id),
            1 => _ = cx.abort_with(id, Reason::new(input.octet()), message),
            2 => _ = cx.send_datagram(peer, Tsap::default(), Tsap::default(), message),
            3 => cx.answer(id, Answer::refuse(Reason::UNSPECIFIED)),
            4 | 5 => cx.answer(id, Answer::accept()),
            6 | 7 => self.connect(cx, peer, input),
            8 => _ = cx.shutdown(id),
            9 => self.behaviour = input.octet(),
            10 | 11 => cx.resume(id),
            12 | 13 => _ = cx.send_expedited(id, message),
            14 | 15 => _ = cx.send_part(id, message),
            count => (15..count).for_each(|_| _ = cx.send(id, message)),
        }
    }

    fn is_connected(&mut self, id: ConnectionId) -> &mut bool {
        let entry = self.connections.iter_mut().find(|(known, _)| *known == id);
        &mut entry.expect("a call about a connection that has closed").1
    }

    fn take(&mut self, cx: &mut Context, id: ConnectionId, octets: &[u8]) -> Delivery {
        assert!(*self.is_connected(id), "a message before `connected`");
        match self.behaviour >> 4 {
            1..=4 => return Delivery::Later,
            // Each echo is shorter, so two users that echo come to an end.
            5..=8 if octets.len() > 1 => _ = cx.send(id, &octets[..octets.len() / 8]),
            9 => cx.close(id),
            10 => cx.abort(id),
            _ => {}
        }
        Delivery::Taken
    }
}

impl Handler for FuzzHandler {
    fn request(&mut self, _: &mut Context, request: &Request) -> Answer {
        let answer = match self.behaviour & 0xf {
            15 => return Answer::refuse(Reason::NOT_ATTACHED),
            14 => Answer::later(),
            behaviour if behaviour & 1 == 1 => Answer::accept().in_parts(),
            _ => Answer::accept().user_data(request.user_data()).unwrap(),
        };
        self.connections.push((request.connection(), false));
        answer
    }

    fn connected(&mut self, cx: &mut Context, id: ConnectionId) {
        assert!(!std::mem::replace(self.is_connected(id), true), "connected twice");
        if self.behaviour & 0xf == 13 {
            cx.close(id);
        }
    }

    fn message(&mut self, cx: &mut Context, id: ConnectionId, message: Message<'_>) -> Delivery {
        self.take(cx, id, &message)
    }

    fn expedited(&mut self, cx: &mut Context, id: ConnectionId, message: &[u8]) -> Delivery {
        self.take(cx, id, message)
    }

    fn datagram(&mut self, cx: &mut Context, datagram: &Datagram<'_>) {
        if let [_, half @ ..] = &datagram.data()[..datagram.data().len() / 2] {
            let _ = cx.reply(datagram, half);
        }
    }

    fn writable(&mut self, _: &mut Context, id: ConnectionId) {
        assert!(*self.is_connected(id), "writable before `connected`");
    }

    fn closed(&mut self, _: &mut Context, id: ConnectionId, _: &Closed) {
        self.is_connected(id);
        self.connections.retain(|&(known, _)| known != id);
    }
}
