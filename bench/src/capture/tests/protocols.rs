//! What simulated hosts send in each protocol, read by us and by tshark.

use std::cell::RefCell;
use std::io::Write;
use std::process::Command;
use std::rc::Rc;
use std::time::Duration;

use tp4x_engine::config::Protocol;
use tp4x_engine::sim::{Network, Router};
use tp4x_engine::{Config, Connect, ConnectionId, Context, Delivery, Handler, Message, Nsap};
use tp4x_xdp::testbed::skip_unless_ci;

use super::{ETHERNET, lines, pcap};
use crate::Server;

const MOMENT: Duration = Duration::from_millis(5);

fn nsap(last: u8) -> Nsap {
    Nsap::new(&[0x49, 0, 1, last, 1]).unwrap()
}

/// Sends nothing unasked.
struct Caller;

impl Handler for Caller {
    fn message(&mut self, _: &mut Context, _: ConnectionId, _: Message<'_>) -> Delivery {
        Delivery::Taken
    }
}

/// The frames between a caller, which takes `steps`, and a server.
fn frames_of(
    protocol: Protocol,
    router: Option<Router>,
    steps: &[&dyn Fn(&mut Context)],
) -> Vec<Vec<u8>> {
    let mut network = Network::new(1);
    let frames = Rc::new(RefCell::new(Vec::new()));
    let seen = frames.clone();
    network.tap(move |_, frame| seen.borrow_mut().push(frame.to_vec()));
    let [caller, server] = [1, 2].map(|host| {
        let mut config = Config::default();
        config.protocol = protocol;
        config.network.nsap = router.as_ref().map(|_| nsap(host));
        config
    });
    let caller = network.add_host(&caller, Caller).unwrap();
    network.add_host(&server, Server::new()).unwrap();
    router.into_iter().for_each(|router| network.set_router(router));
    network.run_for(MOMENT);
    for step in steps {
        network.with(caller, |_, cx| step(cx));
        network.run_for(MOMENT);
    }
    frames.take()
}

/// A long datagram, an echo, and a PDU that cannot be delivered.
fn network_layer() -> Vec<Vec<u8>> {
    let [from, to] = ["a", "b"].map(|name| name.parse().unwrap());
    let steps: [&dyn Fn(&mut Context); 3] = [
        &|cx| cx.send_echo(nsap(9), b"lost").unwrap(),
        &|cx| cx.send_echo(nsap(2), b"ping").unwrap(),
        &|cx| cx.send_datagram(nsap(2), from, to, &[0; 2_000]).unwrap(),
    ];
    let mut frames = frames_of(Protocol::Iso, Some(Router::new(nsap(0)).on_one_lan()), &steps);
    // What the router has forwarded would only repeat what it was sent.
    frames.retain(|it| it[6..12] != Router::ADDRESS.octets() || it[17] != 0x81 || it[21] == 1);
    frames
}

#[test]
fn es_is_and_clnp_each_have_their_lines() {
    let found = lines(ETHERNET, network_layer());
    for line in [
        "ES-IS ESH length=16 holding_s=120 addresses=49.0001.0101",
        "ES-IS ISH length=15 holding_s=90 router=49.0001.0001",
        "ES-IS RD length=23 holding_s=90 destination=49.0001.0201 next_hop=02:00:00:00:00:02",
        "CLNP ERROR length=56 lifetime=255 data=28 reason=128 meaning=\"destination unreachable\" at_octet=10 \
         destination=49.0001.0901",
        "CLNP ECHO length=28 lifetime=31 data=4",
        "CLNP ECHO-REPLY length=52 lifetime=31 data=28",
        "offset=0 whole=2012 more",
        "offset=1464 whole=2012",
        "UD length=2012 calling=a called=b data=2000 reassembled checksum=ok",
    ] {
        assert!(found.iter().any(|found| found.ends_with(line)), "{line} in {found:#?}");
    }
}

#[test]
fn tshark_reads_es_is_and_clnp_as_they_were_meant() {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(&pcap(ETHERNET, network_layer())).unwrap();
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-V", "-o", "clnp.always_decode_transport:TRUE", "-r"]).arg(file.path());
    let Ok(output) = tshark.output() else { return skip_unless_ci("tshark is not installed") };
    let text = String::from_utf8_lossy(&output.stdout);
    let mut lines = text.lines();
    for line in [
        ["IS HELLO (4)", "Holding Time: 90 seconds", "[correct]", "NET: 49000100.01"].as_slice(),
        &["ES HELLO (2)", "Holding Time: 120 seconds", "[correct]", "SA: 49000101.01"],
        &["31 (15.5 secs)", "(E ERQ)", "[correct]", "DA: 49000109.01", "Globally Unique (3)"],
        &["0x01 (ER)", "[correct]", "Error Class: Address (8)", "Field: 10", "Discarded PDU"],
        &["RD REQUEST (6)", "[correct]", "DA: 49000102.01", "BSNPA: 0200.0000.0002"],
        &["(E ERP)", "[correct]", "DA: 49000101.01", "SA: 49000102.01", "Data (28 bytes)"],
        &["(S M E DT)", "[correct]", "Segment offset: 0", "Total length: 2042"],
        // tshark 4.0 finds every transport checksum incorrect, so only the network layer's count.
        &["(S E DT)", "[correct]", "Segment offset: 1464", "[Reassembled CLNP length: 2012]"],
        &["UD (0x04)", "Source TSAP: a", "Destination TSAP: b", "Data (2000 bytes)"],
    ]
    .concat()
    {
        assert!(lines.any(|it| it.ends_with(line)), "{line}, in its turn, in {text}");
    }
    assert!(!text.contains("Malformed"), "{text}");
}

#[test]
fn every_frame_of_xtp_and_delta_t_has_a_line() {
    for (protocol, kinds) in [
        (Protocol::Xtp, ["XTP FIRST", "XTP DATA", "XTP CNTL", "XTP DIAG"]),
        (Protocol::DeltaT, ["DELTA-T PROBE", "DELTA-T DATA", "DELTA-T ACK", "DELTA-T NAK"]),
    ] {
        let peer = "02:00:00:00:00:02".parse::<tp4x_engine::MacAddress>().unwrap();
        let call = |tsap: &'static str| Connect::new(peer, tsap.parse().unwrap());
        let id = RefCell::new(None);
        let steps: [&dyn Fn(&mut Context); 3] = [
            &|cx| *id.borrow_mut() = cx.connect(&call("discard")).ok(),
            &|cx| cx.send(id.borrow().unwrap(), &[7; 5_000]).unwrap(),
            &|cx| _ = cx.connect(&call("nobody")),
        ];
        let frames = frames_of(protocol, None, &steps);
        let found = lines(ETHERNET, frames.clone());
        assert_eq!(found.len(), frames.len(), "{found:#?}");
        assert!(found.iter().all(|line| line.ends_with("checksum=ok")), "{found:#?}");
        for words in
            kinds.into_iter().chain(["called=discard", "meaning=\"nothing listens", " end data="])
        {
            assert!(found.iter().any(|line| line.contains(words)), "{words} in {found:#?}");
        }
    }
}
