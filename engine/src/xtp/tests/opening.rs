//! Opening, refusing, closing, and FIRSTs that come again.

use super::lan::{FULL, Lan, config, messages, millis};
use crate::link::Link;
use crate::testing::{RecordingHandler, ScriptedLink};
use crate::xtp::wire::{Body, Packet};
use crate::{
    Answer, Cause, Connect, Counter, Instant, MacAddress, Reason, SendError, Tsap, Worker,
};

fn asking(question: &[u8]) -> RecordingHandler {
    RecordingHandler { closes: false, ..RecordingHandler::sending(&[question.into()]) }
}

fn echoing() -> RecordingHandler {
    RecordingHandler { echoes: true, ..RecordingHandler::default() }
}

#[test]
fn a_request_rides_in_the_first_and_is_answered_in_one_round_trip() {
    let (mut lan, client, server) = Lan::pair(&config(|_| ()), asking(b"ping"), echoing());
    assert!(lan.network.run_until(millis(1), |net| !net.handler(client).messages.is_empty()));
    assert_eq!(lan.lines(), ["> FIRST+data SREQ", "< TCNTL", "< DATA"]);

    lan.network.with(client, |user, cx| cx.close(user.connection().unwrap()));
    lan.run(millis(60_000));
    assert_eq!(lan.lines(), ["> CNTL CLOSE SREQ", "< CNTL CLOSE END"]);
    assert_eq!(
        [lan.cause(client), lan.cause(server)],
        [Cause::Closed, Cause::PeerClosed].map(Some)
    );
    assert!(lan.handler(server).closed.last().unwrap().is_clean(), "the close acknowledges");
}

#[test]
fn a_message_too_long_for_the_first_follows_the_acceptance() {
    let sent = messages(1, FULL);
    let (mut lan, _, server) =
        Lan::pair(&config(|_| ()), RecordingHandler::sending(&sent), RecordingHandler::default());
    lan.run(millis(1));
    assert_eq!(lan.lines()[..3], ["> FIRST SREQ", "< TCNTL", "> DATA SREQ"]);
    assert_eq!(lan.handler(server).messages, sent);
}

#[test]
fn the_longest_tsaps_and_user_data_go_both_ways() {
    let mut lan = Lan::new(1);
    let config = config(|_| ());
    let answer = Answer::accept().user_data(&[4; 32]).ok();
    let client = lan.add(&config, RecordingHandler::default());
    let server = lan.add(&config, RecordingHandler { answer, ..RecordingHandler::default() });
    let [called, calling] = [[1; 32], [2; 32]].map(|name| crate::Tsap::new(name).unwrap());
    let connect =
        Connect::new(server.address(), called).calling(calling).user_data(&[3; 32]).unwrap();
    let id = lan.network.with(client, |_, cx| cx.connect(&connect)).unwrap();
    lan.lose(1, |frame| frame.line() == "< TCNTL");
    lan.run(millis(100));
    let [request] = &lan.handler(server).requests[..] else { panic!("one request") };
    assert_eq!((request.called(), request.calling()), (called, calling));
    assert_eq!(request.user_data(), [3; 32]);
    lan.network.with(client, |_, cx| assert_eq!(cx.user_data(id), Some(&[4; 32][..])));
}

#[test]
fn data_in_a_first_waits_for_the_handler_to_decide() {
    let server = RecordingHandler { answer: Some(Answer::later()), ..RecordingHandler::default() };
    let (mut lan, _, server) = Lan::pair(&config(|_| ()), asking(b"ping"), server);
    lan.run(millis(200));
    assert!(lan.handler(server).messages.is_empty());
    lan.network.with(server, |user, cx| cx.answer(user.requests[0].connection(), Answer::accept()));
    lan.run(millis(200));
    assert_eq!(lan.handler(server).messages, [b"ping"]);
}

#[test]
fn a_refusal_is_a_diag_and_a_lost_one_is_repeated_without_asking_again() {
    for losses in [0, 1] {
        let answer = Answer::refuse(Reason::ADDRESS_UNKNOWN).user_data(b"why").ok();
        let server = RecordingHandler { answer, ..RecordingHandler::default() };
        let (mut lan, client, server) = Lan::pair(&config(|_| ()), asking(b"ping"), server);
        lan.lose(losses, |frame| frame.line() == "< DIAG");
        lan.run(millis(100));
        assert_eq!(lan.cause(client), Some(Cause::Refused(Reason::ADDRESS_UNKNOWN)));
        assert_eq!(lan.handler(client).closed.last().unwrap().user_data(), b"why");
        assert_eq!(
            (lan.handler(server).requests.len(), lan.handler(server).messages.len()),
            (1, 0)
        );
    }
}

#[test]
fn an_abort_is_repeated_until_the_peer_has_its_reason() {
    let (mut lan, client, server) =
        Lan::pair(&config(|_| ()), RecordingHandler::default(), RecordingHandler::default());
    lan.run(millis(1));
    lan.frames();
    lan.lose(1, |_| true);
    let reason = Reason::new(77);
    lan.network
        .with(client, |user, cx| cx.abort_with(user.connection().unwrap(), reason, b"x"))
        .unwrap();
    lan.run(millis(60_000));
    assert_eq!(lan.lines(), ["> DIAG SREQ", "> DIAG SREQ", "< CNTL END"]);
    assert_eq!(lan.cause(server), Some(Cause::PeerAborted(reason)));
}

#[test]
fn a_first_that_its_abort_has_overtaken_opens_nothing() {
    let (mut lan, client, server) =
        Lan::pair(&config(|_| ()), asking(b"ping"), RecordingHandler::default());
    lan.lose(1, |_| true);
    lan.run(millis(1));
    lan.network.with(client, |user, cx| cx.abort(user.connection().unwrap()));
    lan.run(millis(1));
    let first = lan.frames().remove(0);
    lan.network.inject(&first.octets);
    lan.run(millis(1));
    assert!(lan.handler(server).requests.is_empty());
}

#[test]
fn a_silent_responder_is_given_up_with_the_first_message_in_doubt() {
    let (mut lan, client, _) =
        Lan::pair(&config(|_| ()), asking(b"ping"), RecordingHandler::default());
    lan.lose(usize::MAX, |_| true);
    lan.run(millis(5_000));
    assert_eq!(lan.cause(client), None);
    lan.run(millis(2));
    let closed = lan.handler(client).closed.last().cloned().unwrap();
    assert_eq!((closed.cause(), closed.in_doubt()), (Cause::NoAnswer, 1));
    let last = lan.frames().into_iter().rfind(|frame| frame.line().contains("FIRST")).unwrap();
    assert!(last.at.as_nanos() < 4_000_000_000, "no copy leaves after R");
}

#[test]
fn an_idle_connection_lasts_and_a_dead_peer_is_noticed() {
    let (mut lan, client, server) =
        Lan::pair(&config(|_| ()), RecordingHandler::default(), RecordingHandler::default());
    lan.run(millis(600_000));
    assert_eq!((lan.cause(client), lan.cause(server)), (None, None));
    lan.network.crash(server);
    lan.run(millis(15_001));
    assert_eq!(lan.cause(client), Some(Cause::Inactive));
}

#[test]
fn a_first_that_comes_again_after_the_release_delivers_nothing() {
    let client = RecordingHandler::sending(&[b"once".into()]);
    let (mut lan, _, server) = Lan::pair(&config(|_| ()), client, RecordingHandler::default());
    lan.run(millis(4_500));
    assert_eq!(lan.cause(server), Some(Cause::PeerClosed));
    let first = lan.frames().remove(0);
    lan.network.inject(&first.octets);
    lan.run(millis(1));
    assert_eq!((lan.handler(server).requests.len(), lan.handler(server).messages.len()), (1, 1));
}

#[test]
fn a_first_that_waits_through_a_stall_longer_than_the_freeze_delivers_nothing() {
    let client = RecordingHandler::sending(&[b"once".into()]);
    let (mut lan, _, server) = Lan::pair(&config(|_| ()), client, RecordingHandler::default());
    lan.run(millis(1));
    assert_eq!(lan.cause(server), Some(Cause::PeerClosed));
    lan.network.pause(server, millis(20_000));
    let first = lan.frames().remove(0);
    // More frames than one loop iteration receives.
    (0..200).for_each(|_| lan.network.inject(&first.octets));
    lan.run(millis(21_000));
    assert_eq!((lan.handler(server).requests.len(), lan.handler(server).messages.len()), (1, 1));
}

#[test]
fn an_initiator_preempted_between_its_clock_and_its_link_does_not_claim_a_later_start() {
    let config = config(|xtp| xtp.remembered_keys = 1);
    let at = |n| Instant::ZERO + millis(n);
    let answer = Some(Answer::refuse(Reason::NOT_ATTACHED));
    let [mut client, mut server] = [1, 2].map(|host| {
        let link = ScriptedLink::new(host, 1_500);
        let user = RecordingHandler { answer: answer.clone(), ..RecordingHandler::default() };
        (Worker::group(&config, vec![link.clone()], vec![user], at(0)).unwrap().remove(0), link)
    });
    let iterate = |(worker, link): &mut (Worker<_, _>, ScriptedLink), now, frames: Vec<Vec<u8>>| {
        link.frames().incoming.extend(frames);
        worker.poll_at(at(now)).unwrap();
        Vec::from_iter(link.frames().outgoing.drain(..))
    };
    // The second refusal evicts the first key from the replay cache, so the responder challenges
    // the third connection attempt for the time at which it began.
    let connect = Connect::new(server.1.address(), Tsap::default());
    for (connected_at, answered_at) in [(1, 2), (3, 4), (5, 300)] {
        client.0.with(|_, cx| cx.connect(&connect)).unwrap();
        let answer = iterate(&mut server, answered_at, iterate(&mut client, connected_at, vec![]));
        assert_eq!(iterate(&mut client, connected_at + 1, answer).len(), 0);
    }
    let again = iterate(&mut client, 301, vec![]).remove(0);
    let Body::First(opening, _) = Packet::parse(&again[14..]).unwrap().body else { panic!() };
    assert!(opening.sent_after.is_some_and(|began| (at(3)..=at(5)).contains(&began)));
}

#[test]
fn nothing_is_taken_for_a_connection_whose_first_has_not_left() {
    let start = |host, user| {
        let link = ScriptedLink::new(host, 1_500);
        let workers = Worker::group(&config(|_| ()), vec![link.clone()], vec![user], Instant::ZERO);
        (workers.unwrap().remove(0), link)
    };
    let iterate = |(worker, link): &mut (Worker<_, _>, ScriptedLink), frames: Vec<Vec<u8>>| {
        link.frames().incoming.extend(frames);
        worker.poll_at(Instant::ZERO + millis(1)).unwrap();
        Vec::from_iter(link.frames().outgoing.drain(..))
    };
    // The twin has the same address and clock, and so draws the same keys.
    let [mut client, mut twin] = [(); 2].map(|()| start(1, asking(b"ping")));
    let mut server = start(2, echoing());
    let connect = Connect::new(server.1.address(), Tsap::default());
    for (worker, _) in [&mut client, &mut twin] {
        worker.with(|_, cx| [cx.connect(&connect), cx.connect(&connect)].map(Result::unwrap));
    }
    client.1.frames().room = Some(0);
    iterate(&mut client, vec![]);
    let answers = iterate(&mut server, iterate(&mut twin, vec![]));
    iterate(&mut twin, answers.clone());
    assert!(!twin.0.handler().messages.is_empty());

    iterate(&mut client, answers);
    assert!(client.0.handler().messages.is_empty());
    client.1.frames().room = None;
    let firsts = iterate(&mut client, vec![]);
    let is_first =
        |frame: &Vec<u8>| matches!(Packet::parse(&frame[14..]).unwrap().body, Body::First(..));
    assert!(firsts.len() == 2 && firsts.iter().all(is_first));
}

#[test]
fn a_first_that_a_crashed_incarnation_has_delivered_is_not_delivered_again() {
    let (mut lan, client, server) =
        Lan::pair(&config(|_| ()), asking(b"once"), RecordingHandler::default());
    lan.lose(1, |frame| frame.line() == "< TCNTL");
    lan.run(std::time::Duration::from_micros(100));
    assert_eq!(lan.network.crash(server)[0].messages, [b"once"]);
    lan.network.restart(server, [RecordingHandler::default()]).unwrap();
    lan.run(millis(60_000));
    assert!(lan.handler(server).requests.is_empty());
    let closed = lan.handler(client).closed.last().cloned().unwrap();
    assert_eq!(closed.cause(), Cause::PeerAborted(Reason::DUPLICATE_REFERENCE));
    assert_eq!(closed.in_doubt(), 1);
}

#[test]
fn after_a_restart_a_new_connection_costs_one_round_trip_and_no_wait() {
    let client = RecordingHandler::sending(&[b"old".into()]);
    let (mut lan, client, server) = Lan::pair(&config(|_| ()), client, RecordingHandler::default());
    lan.run(millis(1));
    let old = lan.frames().remove(0);
    lan.network.restart(server, [RecordingHandler::default()]).unwrap();
    lan.network.inject(&old.octets);
    lan.run(millis(1));
    lan.frames();
    lan.network.with(client, |user, _| user.unsent.push_back(b"new".into()));
    lan.connect(client, server.address());
    lan.run(std::time::Duration::from_micros(10));
    assert_eq!(lan.lines()[..4], ["> FIRST+data SREQ", "< DIAG", "> FIRST+data SREQ", "< TCNTL"]);
    assert_eq!(lan.handler(server).messages, [b"new"]);
}

#[test]
fn a_full_replay_cache_neither_refuses_new_connections_nor_repeats_old_ones() {
    let mut lan = Lan::new(1);
    let config = config(|xtp| xtp.remembered_keys = 2);
    let client = lan.add(&config, RecordingHandler::sending(&[]));
    let server = lan.add(&config, RecordingHandler::default());
    let sent = messages(8, 10);
    for message in &sent {
        lan.network.with(client, |user, _| user.unsent.push_back(message.clone()));
        lan.connect(client, server.address());
        lan.run(millis(1));
    }
    lan.frames().iter().for_each(|frame| lan.network.inject(&frame.octets));
    lan.run(millis(1));
    assert_eq!(lan.handler(server).messages, sent);
}

#[test]
fn undecided_requests_are_bounded() {
    let mut lan = Lan::new(1);
    let mut config = config(|_| ());
    config.limits.half_open = 1;
    let server = lan.add(
        &config,
        RecordingHandler { answer: Some(Answer::later()), ..RecordingHandler::default() },
    );
    let client = lan.add(&config, RecordingHandler::default());
    (0..2).for_each(|_| lan.connect(client, server.address()));
    lan.run(millis(1));
    assert_eq!(lan.cause(client), Some(Cause::Refused(Reason::ENTITY_CONGESTED)));
    assert_eq!(lan.count(server, Counter::ConnectionsRefused), 1);
}

#[test]
fn a_packet_counts_only_from_the_address_of_its_connection() {
    let (mut lan, client, server) =
        Lan::pair(&config(|_| ()), RecordingHandler::default(), RecordingHandler::default());
    lan.run(millis(1));
    lan.lose(1, |_| true);
    lan.network.with(server, |user, cx| cx.abort(user.connection().unwrap()));
    lan.run(std::time::Duration::from_micros(10));
    let mut abort = lan.frames().pop().unwrap();
    abort.octets[11] = 0x99;
    lan.network.inject(&abort.octets);
    lan.run(std::time::Duration::from_micros(10));
    assert_eq!((lan.cause(client), lan.count(client, Counter::DroppedUnassociated)), (None, 1));
}

#[test]
fn datagrams_go_to_a_group_and_back_up_to_the_size_of_a_frame_and_nothing_is_expedited() {
    let [client, server] = [RecordingHandler::default(), echoing()]
        .map(|user| RecordingHandler { expects_datagrams: true, ..user });
    let (mut lan, client, _) = Lan::pair(&config(|_| ()), client, server);
    lan.run(millis(1));
    let name = crate::Tsap::new([7; 32]).unwrap();
    let longest = lan.network.with(client, |user, cx| {
        assert_eq!(
            cx.send_expedited(user.connection().unwrap(), b"!"),
            Err(SendError::Unsupported)
        );
        let mut send = |octets: &[u8]| cx.send_datagram(MacAddress::BROADCAST, name, name, octets);
        let Err(SendError::TooLong { limit }) = send(&[0; 1_500]) else { panic!("it cannot fit") };
        send(&[]).and(send(&vec![5; limit])).unwrap();
        vec![5; limit]
    });
    lan.run(millis(1));
    assert_eq!(lan.handler(client).datagrams, [vec![], longest]);
    assert!(lan.handler(client).messages.is_empty());
    assert!(lan.frames().iter().all(|frame| frame.octets.len() <= 1_514));
}
