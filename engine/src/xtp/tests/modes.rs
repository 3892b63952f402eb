//! NOERR, NOCHECK, NOFLOW, reservation, priority and rate control.

use super::lan::{FULL, Lan, config, messages, millis};
use crate::config::{ErrorControl, XtpOptions};
use crate::testing::RecordingHandler;
use crate::xtp::wire::{Body, Options};
use crate::{Answer, Cause, Connect, Counter, Reason, Request};

#[test]
fn noerr_drops_a_message_with_a_hole_whole_even_for_a_reader_of_parts() {
    // Each message is three packets, and each packet has a tag.
    let sent = messages(3, 3 * FULL);
    let packet = FULL + 8;
    for (lost, survivors) in
        [(3..4, &[0, 2][..]), (4..5, &[0, 2]), (5..6, &[0, 2]), (2..4, &[2]), (8..9, &[0, 1])]
    {
        let config = config(|xtp| xtp.error_control = ErrorControl::Off);
        let server = RecordingHandler {
            answer: Some(Answer::accept().in_parts()),
            ..RecordingHandler::default()
        };
        let (mut lan, client, server) =
            Lan::pair(&config, RecordingHandler::sending(&sent), server);
        lan.lose(usize::MAX, move |frame| {
            frame.line().starts_with("> DATA")
                && lost.contains(&(frame.packet().seq as usize / packet))
        });
        lan.run(millis(100));
        let expected: Vec<_> = survivors.iter().map(|&index| sent[index].clone()).collect();
        assert_eq!(lan.handler(server).messages, expected);
        assert_eq!(lan.cause(server), Some(Cause::Incomplete));
        assert_eq!(lan.count(client, Counter::Retransmissions), 0);
        assert_eq!(lan.handler(client).closed.last().unwrap().in_doubt(), 3);
    }
}

#[test]
fn noerr_never_splices_whatever_the_network_and_the_reader_do() {
    let sent: Vec<_> =
        (0..60).map(|n| [vec![n as u8], vec![n as u8; n * 97 % 5_000]].concat()).collect();
    let mut delivered = 0;
    for seed in 0..200 {
        let mut lan = Lan::new(seed);
        let config = config(|xtp| xtp.error_control = ErrorControl::Off);
        lan.network.impair(&"loss=10%,dup=10%,reorder=5%,corrupt=2%".parse().unwrap());
        let client = lan.add(&config, RecordingHandler::sending(&sent));
        let server = lan.add(
            &config,
            RecordingHandler { paused: seed % 2 == 0, ..RecordingHandler::default() },
        );
        lan.connect(client, server.address());
        lan.run(millis(1_000));
        lan.resume(server);
        lan.run(millis(10_000));
        let received = &lan.handler(server).messages;
        let mut rest = sent.iter();
        assert!(received.iter().all(|got| rest.any(|sent| sent == got)), "seed {seed}");
        let cause =
            if received.len() == sent.len() { Cause::PeerClosed } else { Cause::Incomplete };
        assert_eq!(lan.cause(server), Some(cause), "seed {seed}");
        delivered += received.len();
    }
    assert!(delivered > 200 * 15, "{delivered}");
}

#[test]
fn nocheck_lets_damaged_data_through_and_the_checksum_does_not() {
    for checksum in [true, false] {
        let config = config(|xtp| xtp.checksum = checksum);
        let (mut lan, client, server) =
            Lan::pair(&config, RecordingHandler::default(), RecordingHandler::default());
        lan.run(millis(1));
        lan.lose_data(0);
        lan.send(client, &[vec![0; 100]]);
        lan.run(std::time::Duration::from_micros(10));
        let mut frame = lan.frames().pop().unwrap();
        frame.octets[14 + 32] = 1;
        lan.network.inject(&frame.octets);
        lan.run(millis(10));
        assert_eq!(lan.handler(server).messages[0][0], u8::from(!checksum));
    }
}

#[test]
fn a_responder_refuses_parameters_that_it_cannot_have_and_says_why() {
    type Change = fn(&mut XtpOptions);
    let cases: [(Change, Change, &str); 3] = [
        (|xtp| xtp.flow_control = false, |xtp| xtp.require_flow_control = true, "flow control"),
        (|xtp| xtp.error_control = ErrorControl::Off, |_| (), "error control"),
        (|_| (), |xtp| xtp.max_data = Some(1_000), "too long"),
    ];
    for (asks, allows, why) in cases {
        let mut lan = Lan::new(1);
        let client = lan.add(&config(asks), RecordingHandler::default());
        let server = lan.add(&config(allows), RecordingHandler::default());
        lan.connect(client, server.address());
        lan.run(millis(1));
        assert_eq!(lan.cause(client), Some(Cause::Refused(Reason::NEGOTIATION_FAILED)));
        assert!(lan.handler(client).closed.last().unwrap().to_string().contains(why));
    }
}

#[test]
fn noflow_ignores_the_window_and_the_receiver_keeps_only_what_it_has_room_for() {
    let config = config(|xtp| {
        xtp.flow_control = false;
        xtp.window = 4;
    });
    let sent = messages(50, FULL);
    let (mut lan, client, server) =
        Lan::pair(&config, RecordingHandler::sending(&sent), RecordingHandler::paused());
    lan.run(millis(60_000));
    assert!(lan.count(client, Counter::DataSent) >= 16);
    assert_eq!(lan.network.with(server, |_, cx| cx.buffers_in_use()), 4);
    assert!(lan.frames().len() < 300, "it does not keep trying");
    lan.resume(server);
    lan.run(millis(100));
    assert_eq!((&lan.handler(server).messages, lan.cause(client)), (&sent, Some(Cause::Closed)));
}

#[test]
fn a_window_whose_buffers_are_all_beyond_a_gap_is_stated_as_closed() {
    let config = config(|xtp| {
        xtp.flow_control = false;
        xtp.window = 4;
    });
    let sent = messages(8, FULL);
    let (mut lan, client, server) =
        Lan::pair(&config, RecordingHandler::sending(&sent), RecordingHandler::paused());
    lan.lose(2, |frame| frame.line().starts_with("> DATA"));
    lan.run(millis(10_000));
    assert!(lan.cause(client).is_none() && lan.frames().len() < 100);
    lan.resume(server);
    lan.run(millis(100));
    assert_eq!(lan.handler(server).messages, sent);
}

#[test]
fn reservation_states_the_whole_window_keeps_it_and_reports_when_it_grows() {
    for (reservation, window, unasked) in [(true, 100, true), (false, 16, false)] {
        let config = config(|xtp| {
            xtp.reservation = reservation;
            xtp.window = 100;
        });
        let (mut lan, client, server) =
            Lan::pair(&config, RecordingHandler::default(), RecordingHandler::paused());
        let last_window = |lan: &mut Lan| {
            lan.frames().iter().rev().find_map(|frame| match frame.packet().body {
                Body::Control(status, _) if frame.packet().key.is_returned() => {
                    Some((status.alloc - status.rseq) / 1_468)
                }
                _ => None,
            })
        };
        lan.run(millis(60_000));
        assert_eq!(last_window(&mut lan), Some(window));
        lan.send(client, &messages(3, FULL));
        lan.run(millis(1));
        assert_eq!(last_window(&mut lan), Some(window - 3));
        lan.resume(server);
        lan.run(millis(1));
        assert_eq!(last_window(&mut lan), unasked.then_some(window));
    }
}

#[test]
fn all_that_a_higher_priority_can_send_goes_first_in_both_directions() {
    let mut lan = Lan::new(1);
    let config = config(|_| ());
    let client = lan.add(&config, RecordingHandler::default());
    let decide: fn(&mut _, &Request) -> _ =
        |_, request| Answer::accept().options(request.options().clone()).unwrap();
    let server = lan.add(&config, RecordingHandler { decide: Some(decide), ..Default::default() });
    let outgoing = [1, 0, 9].map(|priority| {
        let connect = Connect::new(server.address(), "s".parse().unwrap()).priority(priority);
        lan.network.with(client, |_, cx| cx.connect(&connect)).unwrap()
    });
    lan.run(millis(1));
    let answers: Vec<_> = lan.handler(server).requests.iter().map(|it| it.connection()).collect();
    for (host, connections) in [(client, &outgoing[..]), (server, &answers)] {
        lan.network.with(host, |_, cx| {
            connections.iter().for_each(|&id| cx.send(id, &[0; 5 * FULL]).unwrap());
        });
        lan.run(millis(1));
        let data = lan.frames().into_iter().filter(|frame| frame.line().contains("DATA"));
        let sorts: Vec<_> = data
            .map(|it| it.packet().options.contains(Options::SORT).then_some(it.packet().sort))
            .collect();
        assert_eq!(sorts, [[Some(!9); 5], [Some(!1); 5], [None; 5]].concat());
    }
}

#[test]
fn a_responder_sees_the_callers_priority_and_does_not_adopt_it() {
    let mut lan = Lan::new(1);
    let config = config(|_| ());
    let client = lan.add(&config, RecordingHandler::default());
    let server = lan.add(&config, RecordingHandler::default());
    let connect = Connect::new(server.address(), "s".parse().unwrap()).priority(9);
    lan.network.with(client, |_, cx| cx.connect(&connect)).unwrap();
    lan.run(millis(1));
    assert_eq!(lan.handler(server).requests[0].options().priority, Some(9));
    let priorities = [client, server].map(|host| {
        lan.network.with(host, |handler, cx| cx.options(handler.connected[0]).unwrap().priority)
    });
    assert_eq!(priorities, [Some(9), Some(0)]);
}

#[test]
fn the_lower_of_the_two_ends_rates_is_achieved_within_one_percent() {
    for (send, receive, len) in [
        (Some(100_000), None, FULL),
        (None, Some(1_000_000), 10_000),
        (Some(50_000_000), Some(5_000_000), 50_000),
        (Some(20_000), Some(5_000_000), 100),
    ] {
        let rate = send.into_iter().chain(receive).min().unwrap();
        let mut lan = Lan::new(1);
        let sent = messages(3 * rate as usize / len, len);
        let client = config(|xtp| {
            xtp.send_rate = send;
            xtp.packing = false;
        });
        let client = lan.add(&client, RecordingHandler::sending(&sent));
        let server =
            lan.add(&config(|xtp| xtp.receive_rate = receive), RecordingHandler::default());
        lan.connect(client, server.address());
        lan.run(millis(4_000));
        let arrivals = &lan.handler(server).arrivals;
        let skipped = sent.len() / 10;
        let time = (arrivals[sent.len() - 1] - arrivals[skipped]).as_secs_f64();
        let achieved = ((sent.len() - 1 - skipped) * len) as f64 / time;
        assert!((achieved / f64::from(rate) - 1.0).abs() < 0.01, "{achieved} for {rate}");
    }
}

#[test]
fn no_more_than_the_burst_leaves_at_once() {
    let mut lan = Lan::new(1);
    let burst = Some(5 * FULL as u32);
    let client = lan.add(&config(|_| ()), RecordingHandler::sending(&messages(30, FULL)));
    let server = config(|xtp| {
        xtp.receive_rate = Some(100 * FULL as u32);
        xtp.burst = burst;
    });
    let server = lan.add(&server, RecordingHandler::default());
    lan.connect(client, server.address());
    lan.run(millis(9));
    assert_eq!(lan.handler(server).messages.len(), 5);
    lan.run(millis(100));
    assert_eq!(lan.handler(server).messages.len(), 15);
}
