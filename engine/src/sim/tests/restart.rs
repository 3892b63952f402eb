//! A class 4 client finds out that its server has restarted.

use std::time::Duration;

use crate::config::{Checksum, Lifetimes};
use crate::sim::Impairment;
use crate::testing::{self, RecordingHandler};
use crate::{Cause, Config, ConnectionId};

const SETTLE_TIME: Duration = Duration::from_millis(10);
const DETECTION_TIME: Duration = Duration::from_millis(100);

type Lan = testing::Lan<RestartTests>;
struct RestartTests;

impl Lan {
    /// A client with an open connection to a server that has `reference_count` references.
    fn with_connection(reference_count: u16, checksum: Checksum) -> (Self, ConnectionId) {
        let mut config = Config::default();
        config.iso.checksum = checksum;
        config.limits.connections = 8;
        config.limits.references = 64;
        let mut lan = Self::empty(1);
        lan.client = lan.add(&config, RecordingHandler::default());
        config.limits.references = reference_count;
        lan.server = lan.add(&config, RecordingHandler::default());
        let connection = lan.open_connection();
        (lan, connection)
    }

    fn open_connection(&mut self) -> ConnectionId {
        let connection = self.connect_to(self.client, self.server.address(), "test");
        self.run(SETTLE_TIME);
        assert_eq!(self.client().connection(), Some(connection));
        connection
    }

    fn restart_server(&mut self, worker_count: usize) {
        let handlers = (0..worker_count).map(|_| RecordingHandler::default());
        self.network.restart(self.server, handlers).unwrap();
    }

    fn send_message(&mut self, connection: ConnectionId, message: &[u8]) {
        self.at_client(|_, cx| cx.send(connection, message)).unwrap();
        self.run(DETECTION_TIME);
    }
}

#[test]
fn the_next_send_fails_at_once_with_any_number_of_workers_and_without_the_checksum() {
    for checksum in [Checksum::Preferred, Checksum::Off] {
        for worker_count in 1..=4 {
            let (mut lan, connection) = Lan::with_connection(64, checksum);
            lan.restart_server(worker_count);
            lan.send_message(connection, b"stale");
            assert_eq!(lan.client().causes(), [Cause::PeerLost], "{worker_count} workers");
        }
    }
}

#[test]
fn an_idle_connection_fails_at_its_next_keep_alive() {
    let (mut lan, _) = Lan::with_connection(64, Checksum::Preferred);
    lan.restart_server(1);
    let lifetimes = Lifetimes::default();
    lan.run(lifetimes.keep_alive(lifetimes.inactivity));
    assert_eq!(lan.client().causes(), [Cause::PeerLost]);
}

#[test]
fn a_new_connection_with_the_old_reference_gets_no_stale_data_and_is_not_reset() {
    let (mut lan, stale) = Lan::with_connection(1, Checksum::Preferred);
    lan.network.remove_ledger(lan.server);
    lan.restart_server(1);
    let live = lan.open_connection();
    lan.network.impair(&"dup=100%,late=400ms".parse::<Impairment>().unwrap());
    lan.send_message(stale, b"stale");
    assert_eq!(lan.client().causes(), [Cause::PeerLost]);
    lan.run(Lifetimes::default().inactivity);
    lan.send_message(live, b"live");
    assert_eq!(lan.server().messages, [b"live"]);
    assert_eq!((lan.client().closed.len(), lan.server().closed.len()), (1, 0));
}

#[test]
fn a_close_fails_if_the_server_crashed_before_it_and_not_if_it_crashed_after_it() {
    for (checksum, is_completed, expected) in [
        (Checksum::Preferred, false, Cause::PeerLost),
        (Checksum::Off, false, Cause::PeerLost),
        (Checksum::Preferred, true, Cause::Closed),
        (Checksum::Off, true, Cause::Closed),
    ] {
        let (mut lan, connection) = Lan::with_connection(64, checksum);
        lan.send_message(connection, b"data");
        if is_completed {
            // The DR arrives, and every DC of the first incarnation is lost.
            lan.network.cut(lan.server, lan.client);
        } else {
            lan.network.cut(lan.client, lan.server);
        }
        lan.at_client(|_, cx| cx.close(connection));
        lan.run(SETTLE_TIME);
        lan.restart_server(2);
        lan.network.heal();
        lan.run(DETECTION_TIME);
        assert_eq!(lan.client().causes(), [expected]);
    }
}
