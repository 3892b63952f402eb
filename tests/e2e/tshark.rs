//! An outside decoder reads our frames as we meant them.

use std::net::UdpSocket;

use tp4x_xdp::testbed::{Bridge, Testbed};

use crate::lab;
use crate::process::{Process, command, lines_of};
use crate::transfer::Transfer;

const FIELDS: [&str; 11] = [
    "eth.src",
    "cotp.type",
    "cotp.srcref",
    "cotp.destref",
    "cotp.class",
    "cotp.dst-tsap",
    "cotp.tpdu-number",
    "cotp.next-tpdu-number",
    "_ws.col.Info",
    "cotp.cause",
    "_ws.malformed",
];
/// The protocols that tshark would take some random payloads for, and then call malformed.
const GUESSES: [&str; 7] = ["t125", "ses", "s7comm", "mms", "h1", "smb", "atn-ulcs"];
const CR: u32 = 0xe;
const CC: u32 = 0xd;
const DT: u32 = 0xf;
const AK: u32 = 0x6;
const DR: u32 = 0x8;
const DC: u32 = 0xc;

/// What tshark makes of one frame.
#[derive(Debug)]
struct Frame(Vec<String>);

impl Frame {
    fn text(&self, field: &str) -> &str {
        &self.0[FIELDS.iter().position(|&name| name == field).unwrap()]
    }

    /// A field's value in each TPDU that has it.
    fn numbers(&self, field: &str) -> Vec<u32> {
        let number = |text: &str| match text.strip_prefix("0x") {
            Some(hex) => u32::from_str_radix(hex, 16).unwrap(),
            None => text.parse().unwrap(),
        };
        self.text(field).split_terminator(',').map(number).collect()
    }

    /// The credit of an AK, which tshark shows only in its summary.
    fn credit(&self) -> Option<u32> {
        let (_, rest) = self.text("_ws.col.Info").split_once("Credit: ")?;
        rest.split([' ', ',']).next()?.parse().ok()
    }

    fn has(&self, kind: u32) -> bool {
        self.numbers("cotp.type").contains(&kind)
    }
}

/// The frames that cross the bridge during `traffic`, up to the first DC.
fn capture(bridge: &Bridge, traffic: impl FnOnce()) -> Vec<Frame> {
    let mut command = command(bridge.namespace(), "tshark", "-i port0 -l -n -T fields");
    command.args(GUESSES.map(|protocol| ["--disable-protocol", protocol]).concat());
    let tshark = Process::start(command.args(FIELDS.map(|field| ["-e", field]).concat()));
    let lines = lines_of(tshark.stdout());
    // It says that it is capturing some time before it is.
    let [near, far] = bridge.hosts() else { unreachable!() };
    let probe = near.run(|| UdpSocket::bind((near.ipv4().unwrap(), 0))).unwrap();
    lab::wait_until("tshark captures", || {
        probe.send_to(b"probe", (far.ipv4().unwrap(), 9)).unwrap();
        lines.try_recv().is_ok()
    });
    traffic();
    let mut frames = Vec::<Frame>::new();
    while !frames.last().is_some_and(|frame| frame.has(DC)) {
        let frame = Frame(lines.recv().expect("no DC").split('\t').map(String::from).collect());
        frames.extend(Some(frame).filter(|frame| !frame.text("cotp.type").is_empty()));
    }
    // Asked to stop, it ends its capturing child and removes its file.
    let _ = tshark.stop(rustix::process::Signal::INT);
    frames
}

/// The values of `field` in all of `frames`, without repeats.
fn distinct(frames: &[Frame], field: &str) -> Vec<u32> {
    let mut values: Vec<_> = frames.iter().flat_map(|frame| frame.numbers(field)).collect();
    values.sort_unstable();
    values.dedup();
    values
}

#[test]
fn tshark_reads_the_references_numbers_and_credit() {
    let Some(_lock) = lab::heavy().filter(|_| lab::has("tshark")) else { return };
    let bridge = Testbed::new().ipv4(true).bridge(2).unwrap();
    let [near, far] = bridge.hosts() else { unreachable!() };
    let frames = capture(&bridge, || {
        let mut transfer = Transfer::start([near, far], ["--window 5", "--window 7"]);
        // A pipe keeps a write of this size whole, so each is one message in one DT.
        (0..40).for_each(|_| transfer.flow.carry(1_000));
        transfer.complete(0);
    });
    assert!(frames.iter().all(|frame| frame.text("_ws.malformed").is_empty()), "{frames:#?}");
    let (out, back): (Vec<_>, Vec<_>) =
        frames.into_iter().partition(|frame| frame.text("eth.src") == near.address().to_string());

    assert_eq!(distinct(&out, "cotp.type"), [AK, DR, CR, DT]);
    assert_eq!(distinct(&back, "cotp.type"), [AK, DC, CC, DT]);
    assert!(out[0].has(CR) && back[0].has(CC));
    assert_eq!((out[0].text("cotp.class"), back[0].text("cotp.class")), ("4", "4"));
    assert_eq!(out[0].text("cotp.dst-tsap"), "test");

    let initiator = distinct(&out, "cotp.srcref");
    let listener = distinct(&back, "cotp.srcref");
    assert_eq!((initiator.len(), listener.len()), (1, 1));
    assert_eq!(distinct(&back, "cotp.destref"), initiator);
    assert_eq!(distinct(&out, "cotp.destref"), [0, listener[0]]);

    // The last DT in each direction is its shutdown.
    assert_eq!(distinct(&out, "cotp.tpdu-number"), (0..=40).collect::<Vec<_>>());
    assert_eq!(distinct(&back, "cotp.next-tpdu-number").last(), Some(&41));
    assert_eq!(distinct(&out, "cotp.next-tpdu-number"), [0, 1]);
    assert_eq!(out.iter().filter_map(Frame::credit).max(), Some(5));
    assert_eq!(back.iter().filter_map(Frame::credit).max(), Some(7));
    assert_eq!(distinct(&out, "cotp.cause"), [128]);
}
