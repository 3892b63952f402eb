//! Recording links.

use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::thread;

use tp4x_engine::Instant;
use tp4x_engine::link::{Link, MemoryLink, TcpLink};

use super::{decode, frame};
use crate::capture::Recording;

/// A recording into a pipe, and the pipe's other end.
fn piped() -> (Recording, io::PipeReader) {
    let (reader, writer) = io::pipe().unwrap();
    (Recording::create(format!("/proc/self/fd/{}", writer.as_raw_fd())).unwrap(), reader)
}

fn send(link: &mut impl Link, reference: u16) -> io::Result<()> {
    let frame = frame(&format!("05 c0 {reference:04x} 0002"));
    link.frame().unwrap()[..frame.len()].copy_from_slice(&frame);
    link.commit(frame.len());
    link.flush(Instant::ZERO)
}

#[test]
fn several_workers_write_both_directions_into_one_file() {
    let (recording, reader) = piped();
    let workers = [0, 1_000, 2_000].map(|first| {
        let (near, mut far) = MemoryLink::pair(1_500).unwrap();
        let mut near = recording.record(near);
        thread::spawn(move || {
            for reference in (first..first + 1_000).step_by(2) {
                send(&mut far, reference).unwrap();
                assert_eq!(near.receive(Instant::ZERO, |_| {}).unwrap(), 1);
                send(&mut near, reference + 1).unwrap();
                assert_eq!(far.receive(Instant::ZERO, |_| {}).unwrap(), 1);
            }
        })
    });
    drop(recording);
    let mut references = Vec::new();
    decode(reader, |record| {
        references.extend(record.tpdu().destination);
        Ok(())
    })
    .unwrap();
    workers.into_iter().for_each(|worker| worker.join().unwrap());
    references.sort_by_key(|reference| reference / 1_000);
    assert!(references.into_iter().eq(0..3_000));
}

#[test]
fn the_file_is_whole_after_each_flush_and_a_failed_write_fails_the_link() {
    let (recording, mut reader) = piped();
    let mut link = recording.record(MemoryLink::pair(1_500).unwrap().0);
    send(&mut link, 1).unwrap();
    let mut file = [0; 1_000];
    let len = reader.read(&mut file).unwrap();
    assert!(matches!(super::read(&file[..len]), (lines, Ok(())) if lines.len() == 1));
    drop(reader);
    // A process that another test is starting may hold the pipe open for a moment.
    let error = std::iter::repeat_with(|| send(&mut link, 2)).find_map(Result::err).unwrap();
    assert!(error.to_string().starts_with("cannot write the capture /proc/self/fd/"), "{error}");

    let error = Recording::create("/dev/full").unwrap_err().to_string();
    assert!(error.starts_with("cannot write the capture /dev/full: No space"), "{error}");
}

#[test]
fn only_the_owner_can_read_a_new_or_replaced_capture() {
    let directory = tempfile::tempdir().unwrap();
    let [new, old, target, link] =
        ["new", "old", "target", "link"].map(|it| directory.path().join(it));
    for path in [&old, &target] {
        fs::write(path, [7; 1_000]).unwrap();
        fs::set_permissions(path, Permissions::from_mode(0o666)).unwrap();
    }
    symlink(&target, &link).unwrap();
    let earlier_reader = File::open(&old).unwrap();
    for path in [&new, &old, &link] {
        let mut recorded =
            Recording::create(path).unwrap().record(MemoryLink::pair(1_500).unwrap().0);
        send(&mut recorded, 1).unwrap();
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        assert!(
            matches!(super::read(&fs::read(path).unwrap()), (lines, Ok(())) if lines.len() == 1)
        );
    }
    assert_eq!(io::read_to_string(earlier_reader).unwrap().as_bytes(), [7; 1_000]);
    assert!(link.is_symlink());
}

#[test]
fn a_stalled_reader_blocks_no_link_and_every_missing_frame_is_reported() {
    const FRAME_LEN: usize = 9_000;
    for (frame_count, is_complete) in [(100, true), (5_000, false)] {
        let (recording, mut reader) = piped();
        let mut link = recording.record(MemoryLink::pair(FRAME_LEN).unwrap().0);
        for _ in 0..frame_count {
            link.frame().unwrap();
            link.commit(FRAME_LEN);
            link.flush(Instant::ZERO).unwrap();
        }
        drop(link);
        let reading = thread::spawn(move || io::copy(&mut reader, &mut io::sink()).unwrap());
        let outcome = recording.finish();
        let missing_count =
            frame_count - (reading.join().unwrap() as usize - 24) / (16 + FRAME_LEN);
        assert_eq!((outcome.is_ok(), missing_count == 0), (is_complete, is_complete));
        if let Err(error) = outcome {
            assert!(error.to_string().contains(&format!(" {missing_count} frames")), "{error}");
        }
    }
}

/// Without its network connections, an engine would take the link for an Ethernet.
#[test]
fn a_recorded_link_has_network_connections_if_the_inner_link_has() {
    let (recording, _reader) = piped();
    assert!(recording.record(TcpLink::new().unwrap()).connections().is_some());
    assert!(recording.record(MemoryLink::pair(1_500).unwrap().0).connections().is_none());
}
