use std::cell::RefCell;

use log::{LevelFilter, Log, Metadata, Record};

use super::*;

thread_local!(static LINES: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) });

struct ThreadLog;

impl Log for ThreadLog {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        LINES.with_borrow_mut(|lines| lines.push(record.args().to_string()));
    }

    fn flush(&self) {}
}

/// Checks that lines about `id` have begun with each of `events` in turn, since the last check.
#[track_caller]
fn expect(id: ConnectionId, events: &[&str]) {
    let lines = LINES.take();
    let mut rest = lines.iter();
    for event in events {
        let start = format!("connection {id}: {event}");
        assert!(rest.any(|line| line.starts_with(&start)), "no '{start}' in {lines:#?}");
    }
}

#[test]
fn changes_timeouts_and_refusals_are_logged_with_their_connection_and_traffic_is_not() {
    log::set_logger(&ThreadLog).unwrap();
    log::set_max_level(LevelFilter::Debug);
    in_each_protocol(|mut pair| {
        expect(pair.id, &["calling TSAP", "open"]);
        (0..100).for_each(|_| pair.send(1, SECOND / 100));
        assert_eq!(LINES.take(), [""; 0]);

        pair.defer(true);
        pair.send(30, SECOND);
        pair.defer(false);
        pair.network.run_for(5 * SECOND);
        expect(pair.id, &["the peer's window is closed", "the peer's window is open"]);

        let nobody = Connect::new(pair.far.address(), "shut".parse().unwrap());
        let refused = pair.act(|cx, _| cx.connect(&nobody)).unwrap();
        pair.network.run_for(SECOND);
        let refusal = format!("refuses {}: {}", pair.near.address(), Reason::NOT_ATTACHED);
        assert!(LINES.with_borrow(|lines| lines.iter().any(|line| line.ends_with(&refusal))));
        expect(refused, &["calling TSAP", "ended"]);

        pair.network.partition(pair.near, pair.far);
        pair.send(1, Duration::ZERO);
        pair.act(|cx, id| cx.close(id));
        pair.network.run_for(600 * SECOND);
        expect(pair.id, &["closing", "timeout: closing, peer", "ended"]);
    });
}
