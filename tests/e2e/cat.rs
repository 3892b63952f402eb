//! What `tp4x cat` does with its input and output, and when it reports a failure.

use std::fs::File;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::thread;
use std::time::Duration;

use rustix::process::Signal;
use tp4x_xdp::testbed::{Namespace, Testbed};

use crate::lab;
use crate::pattern::{MIB, Pattern};
use crate::process::{Process, TP4X, command, run, serve, tp4x};
use crate::transfer::{Flow, SHORT_TIMEOUTS, Transfer, connect, listen};

fn under_way() -> Transfer {
    let mut transfer = Transfer::start(lab::pair().each_ref(), ["", ""]);
    transfer.flow.carry(MIB);
    transfer
}

#[test]
fn empty_and_tiny_inputs_arrive() {
    let Some(_lock) = lab::light() else { return };
    for len in [0, 1, 1_408, 65_537] {
        Transfer::start(lab::pair().each_ref(), ["", ""]).complete(len);
    }
}

#[test]
fn both_directions_flow_at_once_and_either_input_may_end_first() {
    let Some(_lock) = lab::light() else { return };
    for is_listener_first in [false, true] {
        let [near, far] = lab::pair();
        let listener = connect(&far, "--listen test").ready();
        let initiator = connect(&near, &format!("{} test", far.address()));
        let mut flows = [Flow::new(&initiator, &listener), Flow::new(&listener, &initiator)];
        thread::scope(|scope| {
            flows.iter_mut().for_each(|flow| _ = scope.spawn(|| flow.carry(8 * MIB)));
        });
        let [upload, mut download] = flows;
        if is_listener_first {
            drop(download.input);
            upload.end_with(MIB);
            assert_eq!(download.output.check(usize::MAX), 0);
        } else {
            upload.end_with(0);
            download.end_with(MIB);
        }
        initiator.finish().succeeded();
        listener.finish().succeeded();
    }
}

#[test]
fn a_terminal_does_not_hold_the_listener() {
    let Some(_lock) = lab::light() else { return };
    let [near, far] = lab::pair();
    let terminal = File::options().read(true).write(true).open("/dev/ptmx").unwrap();
    let listener = Process::start(tp4x(&far, "cat --listen test").stdin(terminal)).ready();
    Transfer::between(connect(&near, &format!("{} test", far.address())), listener).complete(MIB);
}

#[test]
fn a_peer_that_dies_or_stalls_within_a_download_fails_a_waiting_initiator() {
    let Some(_lock) = lab::light() else { return };
    thread::scope(|scope| {
        for signal in [Some(Signal::KILL), None] {
            scope.spawn(move || {
                let [near, far] = lab::pair();
                let listener = connect(&far, &format!("--listen test {SHORT_TIMEOUTS}")).ready();
                let words = format!("cat {} test --wait 1 {SHORT_TIMEOUTS}", far.address());
                let initiator = Process::start(&mut tp4x(&near, &words));
                let mut download = Flow::new(&listener, &initiator);
                download.carry(100);
                signal.into_iter().for_each(|signal| listener.signal(signal));
                initiator.finish().failed(&["incomplete"]);
            });
        }
    });
}

#[test]
fn an_echo_of_any_size_comes_back_whole() {
    let Some(_lock) = lab::heavy() else { return };
    let [near, far] = lab::pair();
    let _server = serve(&far, "");
    for (wait, len) in [("--echo", 0), ("--echo", 5), ("--echo", 128 * MIB), ("--wait 2", 32 * MIB)]
    {
        let initiator = connect(&near, &format!("{} echo {wait}", far.address()));
        Flow::new(&initiator, &initiator).end_with(len);
        initiator.finish().succeeded();
    }
}

#[test]
fn waiting_for_replies_outlasts_a_slow_output() {
    let Some(_lock) = lab::light() else { return };
    let [near, far] = lab::pair();
    let listener = connect(&far, "--listen test").ready();
    let initiator =
        Process::start(&mut tp4x(&near, &format!("cat {} test --wait 2", far.address())));
    let Flow { mut input, mut output } = Flow::new(&listener, &initiator);
    thread::spawn(move || input.write(16 * MIB));
    thread::sleep(Duration::from_secs(3));
    assert_eq!(output.check(usize::MAX), 16 * MIB);
    initiator.finish().succeeded();
    listener.finish().succeeded();
}

#[test]
fn a_stalled_output_holds_the_sender_back_in_bounded_memory() {
    let Some(_lock) = lab::heavy() else { return };
    let mut transfer = under_way();
    let peaks = || [transfer.initiator.peak_mib(), transfer.listener.peak_mib()];
    let before = peaks();
    let Flow { input, output } = &mut transfer.flow;
    thread::scope(|scope| {
        let writer = scope.spawn(|| input.write(128 * MIB));
        thread::sleep(Duration::from_secs(1));
        let ran_ahead = writer.is_finished();
        assert_eq!(output.check(128 * MIB), 128 * MIB);
        assert!(!ran_ahead);
    });
    let after = peaks();
    assert!(after[0] < before[0] + 32 && after[1] < before[1] + 32, "{before:?} to {after:?} MiB");
    transfer.complete(0);
}

#[test]
fn ctrl_c_at_either_end_fails_both() {
    let Some(_lock) = lab::light() else { return };
    let Transfer { listener, initiator, flow: _open } = under_way();
    initiator.stop(Signal::INT).failed(&["interrupted"]);
    listener.finish().failed(&["incomplete", "aborted by the peer"]);

    let Transfer { listener, initiator, flow: _open } = under_way();
    listener.stop(Signal::TERM).failed(&["interrupted"]);
    initiator.finish().failed(&["incomplete", "aborted by the peer"]);

    listen(&lab::pair()[0], "").stop(Signal::INT).failed(&["interrupted"]);
}

#[test]
fn ctrl_c_works_while_the_output_is_stuck() {
    let Some(_lock) = lab::light() else { return };
    let Transfer { listener, initiator, mut flow } = under_way();
    // More than the two pipes hold, and less than the connection does.
    flow.input.write(MIB / 2).unwrap();
    listener.stop(Signal::INT).failed(&["interrupted"]);
    initiator.finish().failed(&["incomplete"]);
}

#[test]
fn a_closed_output_fails_both_ends() {
    let Some(_lock) = lab::light() else { return };
    let Transfer { listener, initiator, flow: Flow { mut input, output } } = under_way();
    drop(output);
    input.write(1 << 30).unwrap_err();
    listener.finish().failed(&["standard output", "Broken pipe"]);
    initiator.finish().failed(&["aborted by the peer"]);
}

#[test]
fn a_full_disk_fails_both_ends() {
    let Some(_lock) = lab::light() else { return };
    // The engine can acknowledge all of the shorter input before the first write fails.
    for len in [5, 1 << 30] {
        let [near, far] = lab::pair();
        let full = File::options().write(true).open("/dev/full").unwrap();
        let listener = Process::start(tp4x(&far, "cat --listen test").stdout(full)).ready();
        let initiator = connect(&near, &format!("{} test", far.address()));
        assert_eq!(Pattern::new(initiator.stdin()).write(len).is_ok(), len == 5);
        listener.finish().failed(&["standard output", "No space left"]);
        initiator.finish().failed(&["aborted by the peer"]);
    }
}

#[test]
fn an_initiator_that_cannot_write_a_short_reply_fails_both_ends() {
    let Some(_lock) = lab::light() else { return };
    let [near, far] = lab::pair();
    let listener = connect(&far, "--listen test").ready();
    listener.stdin().write_all(b"reply").unwrap();
    let full = File::options().write(true).open("/dev/full").unwrap();
    let words = format!("cat {} test", far.address());
    Process::start(tp4x(&near, &words).stdout(full)).finish().failed(&["No space left"]);
    listener.finish().failed(&["aborted by the peer"]);
}

#[test]
fn an_unreadable_input_fails_both_ends() {
    let Some(_lock) = lab::light() else { return };
    let [near, far] = lab::pair();
    let listener = listen(&far, "");
    let (feed, mut input) = UnixStream::pair().unwrap();
    // A socket that is closed with this unread resets the other end.
    input.write_all(b"unread").unwrap();
    let words = format!("cat {} test", far.address());
    let initiator = Process::start(tp4x(&near, &words).stdin(OwnedFd::from(input)));
    Pattern::new(&feed).write(100).unwrap();
    assert_eq!(Pattern::new(listener.stdout()).check(100), 100);
    drop(feed);
    initiator.finish().failed(&["standard input", "reset"]);
    listener.finish().failed(&["aborted by the peer"]);
}

#[test]
fn a_listener_fails_if_a_peer_without_half_close_leaves_before_its_input_has_ended() {
    let Some(_lock) = lab::light() else { return };
    let [near, far] = lab::pair();
    let listener = connect(&far, "--listen test").ready();
    let _input = listener.stdin();
    let mut initiator = tp4x(&near, &format!("cat {} test --profile nist", far.address()));
    let _initiator = Process::start(initiator.stdout(Stdio::null()));
    listener.finish().failed(&["incomplete", "before the input ended"]);
}

#[test]
fn a_missing_echo_is_a_failure() {
    let Some(_lock) = lab::light() else { return };
    let [near, far] = lab::pair();
    let (endpoint, _) = far.run(|| tp4x_xdp::Builder::new(far.interface()).endpoint()).unwrap();
    let listener = endpoint.bind("test".parse().unwrap()).unwrap();
    listener.set_timeout(Some(lab::TIMEOUT));
    let initiator = connect(&near, &format!("{} test --echo", far.address()));
    initiator.stdin().write_all(b"hello").unwrap();
    let connection = listener.accept().unwrap();
    connection.send(&connection.recv().unwrap().unwrap()[..4]).unwrap();
    connection.close().unwrap();
    initiator.finish().failed(&["incomplete", "the peer closed before"]);
}

#[test]
fn the_listener_serves_the_first_real_connection_and_no_other() {
    let Some(_lock) = lab::light() else { return };
    let bridge = Testbed::new().bridge(3).unwrap();
    let [near, far, other] = bridge.hosts() else { unreachable!() };
    let listener = listen(far, "");
    crate::faults::request_and_vanish(other, far, b"test");
    run(&mut tp4x(other, &format!("cat {} wrong", far.address()))).failed(&["refused"]);

    let mut transfer =
        Transfer::between(connect(near, &format!("{} test", far.address())), listener);
    transfer.flow.carry(MIB);
    run(&mut tp4x(other, &format!("cat {} test", far.address()))).failed(&["refused"]);
    transfer.complete(MIB);
}

#[test]
fn a_reply_without_half_close_needs_a_flag_that_says_when_it_is_complete() {
    let Some(_lock) = lab::light() else { return };
    let [near, far] = lab::pair();
    let _server = serve(&far, "");
    // The echo comes while the initiator lingers.
    let initiator =
        connect(&near, &format!("{} echo --profile nist --impair delay=200ms", far.address()));
    initiator.stdin().write_all(b"hello").unwrap();
    initiator.finish().failed(&["incomplete", "--wait"]);
}

#[test]
fn an_initiator_that_runs_out_of_descriptors_is_no_success_for_the_listener() {
    let Some(_lock) = lab::light() else { return };
    let host = Namespace::new().unwrap();
    let mut setup_failure_count = 0;
    for limit in 6..16 {
        let listener =
            Process::start(&mut command(&host, TP4X, "cat --listen test --tcp 127.0.0.1")).ready();
        let words = format!("--nofile={limit} {TP4X} cat --tcp 127.0.0.1 test");
        let outcome = run(&mut command(&host, "prlimit", &words));
        if outcome.code != Some(0) {
            setup_failure_count += 1;
            // The listener may have had no connection yet. If so, this one ends it.
            let mut second = command(&host, "sh", "-c");
            let _ = run(second.arg(format!("echo second | {TP4X} cat --tcp 127.0.0.1 test")));
            let outcome = listener.finish();
            assert!(
                outcome.code == Some(1) || outcome.stdout == "second\n",
                "{limit}: {outcome:?}"
            );
        }
    }
    assert!((1..10).contains(&setup_failure_count));
}
