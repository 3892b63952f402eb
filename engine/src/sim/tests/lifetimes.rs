//! The timeouts that derive from MPL, R and A (IEN 193), and restarting after a crash.

use std::cell::Cell;
use std::rc::Rc;

use super::pair::{MOMENT, Pair, SECOND, defaults, recorder};
use crate::config::Lifetimes;
use crate::{Cause, Config, Instant, Reason};

#[test]
fn c1_a_close_tells_the_peer_what_arrived_though_every_ak_was_lost() {
    let mut pair = Pair::new(defaults, defaults);
    let (near, far) = pair.open();
    pair.network.cut(pair.server, pair.client);
    pair.send(near, b"last").unwrap();
    pair.run(MOMENT);
    pair.at_server(|_, cx| cx.close(far));
    pair.run(SECOND);
    pair.network.heal();
    pair.run(SECOND);
    let closed = &pair.client().closed[0];
    assert!(closed.is_clean() && closed.acknowledged() == 1, "{closed}");
}

#[test]
fn c2_a_sender_stops_repeating_at_r_and_gives_up_only_after_the_last_answer_could_come() {
    let mut pair = Pair::new(defaults, defaults);
    let times = Lifetimes::default();
    let (id, _) = pair.open();
    pair.assert_carries(id);
    pair.network.partition(pair.client, pair.server);
    let start = pair.network.now();
    let last_dt = Rc::new(Cell::new(Instant::ZERO));
    let seen = last_dt.clone();
    pair.network
        .tap(move |now, frame| seen.set(if frame.len() > 1_000 { now } else { seen.get() }));
    let sent = pair.fill(id) as u64;
    pair.run(SECOND * 60);
    assert!((times.retry * 7 / 8..=times.retry).contains(&(last_dt.get() - start)));
    let at = pair.client().closed_at[0];
    let closed = &pair.client().closed[0];
    assert!((times.freeze()..times.freeze() + MOMENT * 2).contains(&(at - start)));
    assert_eq!((closed.cause(), closed.acknowledged()), (Cause::TimedOut, 1));
    assert!(closed.in_doubt() > 0 && closed.unsent() > 0);
    assert_eq!(closed.in_doubt() + closed.unsent(), sent);
}

#[test]
fn c2_an_answer_that_comes_after_r_still_saves_the_connection() {
    let mut pair = Pair::new(defaults, defaults);
    let times = Lifetimes::default();
    let (id, _) = pair.open();
    pair.network.partition(pair.client, pair.server);
    pair.send(id, b"late").unwrap();
    pair.run(times.retry * 7 / 8);
    pair.network.heal();
    pair.network.impair(&"delay=499ms".parse().unwrap());
    pair.run(SECOND * 60);
    assert_eq!((pair.server().messages.len(), pair.client().causes()), (1, vec![]));
}

#[test]
fn a_silent_peer_is_given_up_after_the_inactivity_time() {
    let mut pair = Pair::new(defaults, defaults);
    let inactivity = Lifetimes::default().inactivity;
    pair.open();
    pair.network.crash(pair.client);
    pair.run(inactivity - MOMENT * 2);
    assert_eq!(pair.server().causes(), []);
    pair.run(MOMENT * 2);
    assert_eq!(pair.server().causes(), [Cause::Inactive]);
}

#[test]
fn a_peer_that_is_stopped_for_two_seconds_loses_nothing() {
    let mut pair = Pair::new(defaults, defaults);
    let (id, _) = pair.open();
    pair.network.pause(pair.server, SECOND * 2);
    let sent = pair.fill(id);
    pair.run(SECOND * 2 - MOMENT);
    assert!(pair.server().messages.is_empty());
    pair.run(SECOND);
    assert_eq!((pair.server().messages.len(), pair.client().causes()), (sent, vec![]));
}

#[test]
fn a_restart_after_a_crash_takes_new_connections_at_once_and_nothing_from_its_earlier_incarnation()
{
    let mut pair = Pair::new(defaults, |server| server.limits.references = 2);
    let (old, _) = pair.open();
    pair.network.restart(pair.server, [recorder()]).unwrap();
    let (new, _) = pair.open();
    pair.send(old, b"for the earlier incarnation").unwrap();
    pair.run(SECOND * 60);
    assert!(pair.server().messages.is_empty());
    assert_eq!(pair.client().closed[0].in_doubt(), 1);
    pair.assert_carries(new);
}

fn one_reference(config: &mut Config) {
    config.limits.references = 1;
}

#[test]
fn a_reference_in_use_at_a_crash_stays_frozen_until_its_peer_must_have_given_up() {
    let mut pair = Pair::new(defaults, one_reference);
    let times = Lifetimes::default();
    pair.open();
    pair.network.restart(pair.server, [recorder()]).unwrap();
    pair.run(times.inactivity + times.freeze() - MOMENT / 2);
    pair.connect();
    assert_eq!(
        pair.client().causes(),
        [Cause::PeerLost, Cause::Refused(Reason::REFERENCE_OVERFLOW)]
    );
    pair.open();
}

#[test]
fn a_clean_stop_leaves_only_the_usual_freeze_on_the_references_that_were_used() {
    let mut pair = Pair::new(defaults, |server| server.limits.references = 2);
    pair.open();
    pair.network.stop(pair.server, SECOND);
    pair.run(MOMENT);
    assert!(pair.network.is_stopped(pair.server));
    pair.network.restart(pair.server, [recorder()]).unwrap();
    pair.open();
    pair.connect();
    assert_eq!(
        pair.client().causes(),
        [Cause::PeerClosed, Cause::Refused(Reason::REFERENCE_OVERFLOW)]
    );
    pair.run(Lifetimes::default().freeze());
    pair.open();
}
