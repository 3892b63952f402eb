//! The XDP program's verdicts on literal frames, through `BPF_PROG_TEST_RUN`.
//!
//! A test run says whether a frame was redirected, but not where. So the map gets a socket for one
//! worker at a time, and the worker whose socket causes a redirect is the one that was chosen.

use std::os::fd::{AsFd, OwnedFd};

use libbpf_rs::{ProgramInput, libbpf_sys as bpf};
use rustix::net::{AddressFamily, SocketFlags, SocketType};
use tp4x_engine::MacAddress;

use crate::af_xdp::program::{Program, Target};
use crate::interface::Interface;
use crate::interface::membership::Membership;
use crate::interface::vlan::TagGuard;
use crate::selector::{Framing, MAX_LINKS, Selector};
use crate::sys::{privileges, set_option};
use crate::testbed::{Namespace, skip_unless_ci};

const US: &str = "020000000001 020000000009";
const TARGET: Target = Target { queues: 1, fragments: false, tags_from: None, guard: None };

fn selector() -> Selector {
    Selector {
        addresses: vec![MacAddress::new([2, 0, 0, 0, 0, 1])],
        groups: vec![MacAddress::BROADCAST, MacAddress::new([9, 0, 0x2b, 0, 0, 4])],
        promiscuous: false,
        vlan: None,
        framing: Framing::Iso,
        workers: 5,
    }
}

/// A socket for the map, or `None` if the test must be skipped.
fn socket() -> Option<OwnedFd> {
    if let Some(capability) = privileges::missing_for_xdp() {
        skip_unless_ci(format_args!("{capability} is missing"));
        return None;
    }
    // A socket that is bound to nothing will do, since a test run delivers nothing.
    let family = AddressFamily::XDP;
    let flags = SocketFlags::CLOEXEC;
    let socket = rustix::net::socket_with(family, SocketType::RAW, flags, None).unwrap();
    set_option(&socket, libc::SOL_XDP, libc::XDP_RX_RING, &8).unwrap();
    Some(socket)
}

/// Checks which worker gets each frame. `None` is the kernel.
fn assert_steers(selector: &Selector, cases: &[(&str, &str, Option<usize>)]) {
    let Some(socket) = socket() else { return };
    let workers =
        (0..5).chain(cases.iter().filter_map(|case| case.2).filter(|&worker| worker >= 5));
    for worker in workers {
        let program = Program::load(selector, TARGET).unwrap();
        program.route(0, worker, socket.as_fd()).unwrap();
        for &(addresses, rest, owner) in cases {
            let expected = if owner == Some(worker) { bpf::XDP_REDIRECT } else { bpf::XDP_PASS };
            let verdict = run(&program, &octets(&[addresses, rest].concat()));
            assert_eq!(verdict, expected, "{addresses} {rest} for worker {worker}");
        }
    }
}

fn run(program: &Program, frame: &[u8]) -> u32 {
    let input = ProgramInput { data_in: Some(frame), ..ProgramInput::default() };
    program.object.progs_mut().next().unwrap().test_run(input).unwrap().return_value
}

fn octets(hex: &str) -> Vec<u8> {
    let digits: Vec<_> = hex.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
}

#[test]
fn iso_frames_go_to_the_owner_of_the_reference() {
    assert_steers(
        &selector(),
        &[
            (US, "0009 fefe03 00 04f0 0103 80", Some(259 % 5)),
            (US, "8870 fefe03 00 04f0 0002 80", Some(2)),
            (US, "05dc fefe03 00 0461 0003", Some(3)),
            (US, "000b fefe03 00 06e1 0000 0007 40", Some(2)),
            (US, "000b fefe03 00 06d1 0001 0007 40", Some(1)),
            (US, "000b fefe03 00 0680 0000 0008 00", Some(3)),
            (US, "000b fefe03 00 0680 0004 0008 00", Some(4)),
            (US, "0011 fefe03 8109 01091c 0000 0000 04f0 0003 80", Some(3)),
            (US, "000a fefe03 00 0540 c101 0004", Some(0)),
            ("09002b000004 020000000009", "0009 fefe03 00 04f0 0003 80", Some(0)),
        ],
    );
}

#[test]
fn frames_too_short_for_a_key_go_to_the_first_worker() {
    let cuts = ["", "00", "00 04f0 03", "00 06e0 0001 03", "81ff 04f0 0003"];
    let frames = cuts.map(|cut| format!("0020 fefe03 {cut}"));
    assert_steers(&selector(), &frames.each_ref().map(|frame| (US, &frame[..], Some(0))));
}

#[test]
fn all_else_is_left_to_the_kernel() {
    assert_steers(
        &selector(),
        &[
            (US, "0800 fefe03 00 04f0 0003 80", None),
            (US, "05dd fefe03 00 04f0 0003 80", None),
            (US, "0009 424203 00 04f0 0003 80", None),
            (US, "0009 fefe13 00 04f0 0003 80", None),
            (US, "0002 fefe", None),
            ("ffffffffffff 020000000009", "0009 fefe03 00 04f0 0003 80", None),
            (US, "8100 0007 0009 fefe03 00 04f0 0003 80", None),
            ("020000000002 020000000001", "0009 fefe03 00 04f0 0003 80", None),
            ("000000000000 020000000001", "0009 fefe03 00 04f0 0003 80", None),
            ("09002b000005 020000000009", "0009 fefe03 00 04f0 0003 80", None),
        ],
    );
}

#[test]
fn a_priority_tag_counts_as_no_tag() {
    assert_steers(
        &selector(),
        &[
            (US, "8100 c000 0009 fefe03 00 04f0 0003 80", Some(3)),
            (US, "8100 0000 0009 fefe03 00 04f0 0002 80", Some(2)),
            (US, "88a8 c000 0009 fefe03 00 04f0 0003 80", None),
            (US, "8100 c000 8100 0007 0009 fefe03 00 04f0 0003 80", None),
        ],
    );
}

#[test]
fn only_our_frames_are_counted_for_having_no_socket() {
    let Some(socket) = socket() else { return };
    let program = Program::load(&selector(), TARGET).unwrap();
    program.route(0, 3, socket.as_fd()).unwrap();
    let status = program.status().unwrap();
    for (rest, count) in [
        ("0009 fefe03 00 04f0 0003 80", 0),
        ("0800 fefe03 00 04f0 0002 80", 0),
        ("0009 fefe03 00 04f0 0002 80", 1),
        ("0009 fefe03 00 04f0 0004 80", 2),
    ] {
        run(&program, &octets(&[US, rest].concat()));
        assert_eq!(status.unrouted_frames(), count, "{rest}");
    }
}

#[test]
fn guard_suspends_the_program_when_the_device_can_hide_tags() {
    let Some(socket) = socket() else { return };
    // A test run presents its frame as received on the loopback interface.
    let namespace = Namespace::new().unwrap();
    let features = namespace.run(|| Interface::find("lo").unwrap().features().unwrap());
    let [on, off] = [true, false].map(|is_on| {
        1 << features.iter().position(|it| it.is_on == is_on && !it.name.is_empty()).unwrap()
    });
    let unused = TagGuard::default();
    let filtered = TagGuard { hiding_features: on, filter_features: on, ..unused };
    let assert_suspends = |guard, expected: bool| {
        let program = Program::load(&selector(), Target { guard: Some(guard), ..TARGET }).unwrap();
        program.route(0, 3, socket.as_fd()).unwrap();
        let frame = octets(&[US, "0009 fefe03 00 04f0 0003 80"].concat());
        let verdict = run(&program, &frame);
        let status = program.status().unwrap();
        let found = (verdict == bpf::XDP_PASS, status.is_suspended(), status.unrouted_frames());
        assert_eq!(found, (expected, expected, 0), "{guard:?}");
    };
    namespace.run(|| {
        assert_suspends(TagGuard { forbidden_features: off, ..unused }, false);
        assert_suspends(TagGuard { forbidden_features: on, ..unused }, true);
        assert_suspends(TagGuard { filter_features: off, ..filtered }, true);
        assert_suspends(filtered, false);
        let promiscuous = Selector { promiscuous: true, ..selector() };
        let _membership = Membership::join(&Interface::find("lo").unwrap(), &promiscuous).unwrap();
        assert_suspends(filtered, true);
        assert_suspends(TagGuard { hiding_features: off, ..filtered }, false);
    });
}

#[test]
fn a_vlan_is_known_by_its_number_at_any_priority() {
    assert_steers(
        &Selector { vlan: Some(0x107), ..selector() },
        &[
            (US, "8100 a107 0009 fefe03 00 04f0 0003 80", Some(3)),
            (US, "8100 0007 0009 fefe03 00 04f0 0003 80", None),
            (US, "8100 a000 0009 fefe03 00 04f0 0003 80", None),
            (US, "88a8 0107 0009 fefe03 00 04f0 0003 80", None),
            (US, "0009 fefe03 00 04f0 0003 80", None),
            (US, "8100 0107", None),
        ],
    );
}

#[test]
fn another_protocol_is_an_ether_type_and_the_place_of_its_key() {
    let framing = Framing::EtherTypes { types: vec![0x817d, 0x88b5], key_at: Some(6) };
    assert_steers(
        &Selector { framing, ..selector() },
        &[
            (US, "817d 000100010001 0103", Some(259 % 5)),
            (US, "88b5 000100010001 0002", Some(2)),
            (US, "817d 000100010001 01", Some(0)),
            (US, "0009 fefe03 00 04f0 0003 80", None),
        ],
    );
}

#[test]
fn the_most_addresses_pass_the_verifier() {
    let addresses = (0..=255).map(|last| MacAddress::new([2, 0, 0, 0, 0, last])).collect();
    let groups = (0..65).map(|last| MacAddress::new([3, 0, 0, 0, 0, last])).collect();
    assert_steers(
        &Selector { addresses, groups, workers: MAX_LINKS, ..selector() },
        &[
            (US, "0009 fefe03 00 04f0 0003 80", Some(1)),
            ("0200000000ff 020000000009", "0009 fefe03 00 04f0 0003 80", Some(255)),
            ("030000000040 020000000009", "0009 fefe03 00 04f0 0003 80", Some(0)),
        ],
    );
}
