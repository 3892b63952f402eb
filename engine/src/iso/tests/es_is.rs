//! ES-IS (RFC 995): hellos, queries and redirects.

use super::framing::{HEARD, UD};
use super::network::{ALL_ES, ALL_IS, HELLO, NSAPS, ROUTER, clnp, es_is, frame, peer_nsap};
use super::trace::{PEER, PEER_ADDRESS, PLAIN_CC, PLAIN_CR, Trace, US, defaults};
use crate::{Counter, Nsap, SendError, Tsap};

const OTHER_ROUTER: &str = "0200000000f2";
const STRANGER: &str = "020000000066";

fn router_hello(from: &str, holding: &str) -> Vec<u8> {
    frame(ALL_ES, from, &es_is([&format!("00 04 {holding}"), "02 4700"]))
}

fn peer_hello(from: &str, holding: &str) -> Vec<u8> {
    frame(US, from, &es_is([&format!("00 02 {holding}"), "02 01 47 03 490002"]))
}

fn redirect(next_hop: &str, holding: &str) -> Vec<u8> {
    es_is([&format!("00 06 {holding}"), &format!("03 490002 06 {next_hop} 00")])
}

/// RFC 995 7.2.1 and 8.6.
#[test]
fn a_hello_goes_to_all_routers_every_minute_or_as_often_as_one_suggests() {
    let mut t = Trace::end_system(defaults);
    t.after(60_000).sent_pdu(ALL_IS, &es_is(HELLO));
    let shorter = es_is(["00 02 0014", HELLO[1]]);
    t.arrive(frame(ALL_ES, ROUTER, &es_is(["00 04 0078", "02 4700 c6 02 000a"])));
    t.sent_pdu(ROUTER, &shorter).after(10_000).sent_pdu(ALL_IS, &shorter);
}

#[test]
fn without_an_nsap_nothing_of_the_network_layer_is_sent_or_taken() {
    let mut t = Trace::new(defaults);
    let ud = t.octets(UD);
    t.arrive(router_hello(ROUTER, "0078")).peer_pdu(&clnp("05 3c", NSAPS, &ud));
    t.counted(Counter::DroppedForeign, 2).wait(200_000).told([]);
    t.context(|cx| assert_eq!(cx.send_echo(peer_nsap(), b""), Err(SendError::NoRoute)));
}

/// RFC 995 7.6.
#[test]
fn a_query_for_our_nsap_is_answered_and_taken_and_one_for_another_is_neither() {
    let mut t = Trace::end_system(|config| {
        config.network.groups = vec!["03:00:00:00:00:07".parse().unwrap()]
    });
    let ud = t.octets(UD);
    for group in [ALL_ES, "ffffffffffff", "030000000007"] {
        t.arrive(frame(group, PEER, &clnp("05 3c", "03 490009 03 490002", &ud))).told([]);
    }
    t.counted(Counter::DroppedForeign, 3).arrive(frame(ALL_ES, PEER, &clnp("05 3c", NSAPS, &ud)));
    t.sent_pdu(PEER, &es_is(HELLO)).told([HEARD]);
}

/// RFC 995 7.3, 7.4 and 7.5.
#[test]
fn a_pdu_goes_to_the_station_or_else_a_router_or_else_all_end_systems() {
    let mut t = Trace::end_system(defaults);
    t.routes_to(ALL_ES).arrive(router_hello(ROUTER, "0014")).sent_pdu(ROUTER, &es_is(HELLO));
    t.routes_to(ROUTER).arrive(router_hello(ROUTER, "0014")).arrive(peer_hello(PEER, "000a"));
    t.wait(9_999).routes_to(PEER).wait(1).routes_to(ROUTER);
    t.wait(9_999).routes_to(ROUTER).wait(1).routes_to(ALL_ES);
}

/// RFC 995 7.8 and 7.10.
#[test]
fn a_redirect_moves_an_open_connection_until_it_expires() {
    let mut t = Trace::end_system(defaults);
    t.arrive(router_hello(ROUTER, "0078")).sent_pdu(ROUTER, &es_is(HELLO));
    let cr = t.octets(PLAIN_CR);
    t.arrive(frame(US, ROUTER, &clnp("05 1c", NSAPS, &cr))).ours_clnp(ROUTER, PLAIN_CC);
    // Neither a redirect to everyone nor one to a group counts.
    t.arrive(frame(ALL_ES, ROUTER, &redirect(PEER, "0001")));
    t.arrive(frame(US, ROUTER, &redirect(ALL_IS, "0001"))).routes_to(ROUTER);
    t.arrive(frame(US, ROUTER, &redirect(OTHER_ROUTER, "0001")));
    t.peer_clnp("LI f0 @ 80 sum / 'a'").ours_clnp(OTHER_ROUTER, "LI 6f 7001 01 sum").wait(1_000);
    t.peer_clnp("LI f0 @ 81 sum / 'b'").ours_clnp(ROUTER, "LI 6f 7001 02 sum");
}

/// RFC 995 7.7: a redirect comes from the router that has forwarded our PDU.
#[test]
fn a_redirect_counts_only_from_the_router_that_is_the_next_hop() {
    let mut t = Trace::end_system(defaults);
    t.arrive(frame(US, ROUTER, &redirect(STRANGER, "0078"))).routes_to(ALL_ES);
    t.arrive(router_hello(ROUTER, "0078")).sent_pdu(ROUTER, &es_is(HELLO));
    t.arrive(frame(US, STRANGER, &redirect(STRANGER, "0078"))).routes_to(ROUTER);
    t.arrive(router_hello(OTHER_ROUTER, "0078")).sent_pdu(OTHER_ROUTER, &es_is(HELLO));
    t.arrive(frame(US, ROUTER, &redirect(OTHER_ROUTER, "0078"))).routes_to(OTHER_ROUTER);
    t.arrive(frame(US, ROUTER, &redirect(STRANGER, "0078"))).routes_to(OTHER_ROUTER);
    t.arrive(frame(US, OTHER_ROUTER, &redirect(PEER, "0078"))).routes_to(PEER);
    t.arrive(frame(US, PEER, &redirect(STRANGER, "0078"))).routes_to(PEER);
}

#[test]
fn a_redirect_does_not_move_a_connection_that_came_from_an_end_system() {
    let mut t = Trace::end_system(defaults);
    t.peer_clnp(PLAIN_CR).ours_clnp(PEER, PLAIN_CC);
    t.arrive(router_hello(STRANGER, "0078")).sent_pdu(STRANGER, &es_is(HELLO));
    t.arrive(frame(US, STRANGER, &redirect(STRANGER, "0078")));
    t.peer_clnp("LI f0 @ 80 sum / 'a'").ours_clnp(PEER, "LI 6f 7001 01 sum");
}

/// Queues `count` datagrams of `len` octets for `destination`, and returns how many frames leave.
fn count_frames(t: &mut Trace, destination: Nsap, count: usize, len: usize) -> usize {
    let tsap = Tsap::default();
    for _ in 0..count {
        t.context(|cx| cx.send_datagram(destination, tsap, tsap, &vec![0; len]).unwrap());
    }
    t.skip()
}

/// RFC 995 7.5 leaves the number of queries to the end system.
#[test]
fn frames_to_all_end_systems_are_limited_for_each_destination_and_in_total() {
    let mut t = Trace::end_system(defaults);
    let nsap = |number: u8| Nsap::new(&[0x49, 1, number]).unwrap();
    assert_eq!(count_frames(&mut t, nsap(0), 200, 0), 128);
    t.context(|_| {}).counted(Counter::DroppedUnresolved, 72);
    // A PDU of three segments is sent whole or not at all.
    assert_eq!(count_frames(&mut t, nsap(1), 50, 4_000), 126);
    let others: usize = (2..10).map(|number| count_frames(&mut t, nsap(number), 100, 0)).sum();
    assert_eq!(others, 512 - 128 - 126);
    assert_eq!(count_frames(t.wait(999), nsap(0), 1, 0), 0);
    assert_eq!(count_frames(t.wait(1), nsap(0), 200, 0), 128);
}

#[test]
fn a_station_that_answers_a_query_without_a_hello_is_learnt() {
    let mut t = Trace::end_system(defaults);
    t.routes_to(ALL_ES).peer_clnp(UD).told([HEARD]).routes_to(PEER);
    assert_eq!(count_frames(&mut t, peer_nsap(), 200, 0), 200);
    t.wait(60_000 - 1).routes_to(PEER).count_sent_during(1);
    t.routes_to(ALL_ES);
}

#[test]
fn a_connection_that_came_through_a_router_moves_when_that_has_gone() {
    let mut t = Trace::end_system(defaults);
    for (router, holding) in [(OTHER_ROUTER, "0078"), (ROUTER, "0001")] {
        t.arrive(router_hello(router, holding)).sent_pdu(router, &es_is(HELLO));
    }
    let cr = t.octets(PLAIN_CR);
    t.arrive(frame(US, ROUTER, &clnp("05 1c", NSAPS, &cr))).ours_clnp(ROUTER, PLAIN_CC);
    t.peer_clnp("LI 6f @ 00 sum").wait(1_000).send(&["a"]);
    t.ours_clnp(OTHER_ROUTER, "LI f0 7001 80 sum / 'a'");
}

#[test]
fn nothing_that_is_learnt_overrides_a_static_route() {
    let mut t =
        Trace::end_system(|config| config.network.routes = vec![(peer_nsap(), PEER_ADDRESS)]);
    t.arrive(peer_hello("020000000009", "0078")).routes_to(PEER);
    t.arrive(frame(US, ROUTER, &redirect(OTHER_ROUTER, "0078"))).routes_to(PEER);
    let cr = t.octets(PLAIN_CR);
    t.arrive(frame(US, ROUTER, &clnp("05 1c", NSAPS, &cr))).ours_clnp(PEER, PLAIN_CC);
}

/// RFC 995 7.11 and 8.2.
#[test]
fn a_faulty_hello_teaches_nothing() {
    let mut damaged = peer_hello(PEER, "0078");
    damaged[23] ^= 1;
    for (counter, frame) in [
        (Counter::DroppedChecksum, damaged),
        (Counter::DroppedMalformed, frame(US, PEER, &es_is(["00 02 0078", "02 03 490002"]))),
        (Counter::DroppedMalformed, frame(US, PEER, &es_is(["00 02 0078", "01 03 490002 c5 09"]))),
        (Counter::DroppedForeign, frame(US, PEER, &es_is(["00 03 0078", "01 03 490002"]))),
    ] {
        Trace::end_system(defaults).arrive(frame).counted(counter, 1).routes_to(ALL_ES);
    }
}
