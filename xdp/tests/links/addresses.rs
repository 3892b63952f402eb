//! MAC addresses, and the ledgers that guard them.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tp4x_engine::link::{Link, ReferenceState};
use tp4x_engine::{Config, Instant, MacAddress};
use tp4x_xdp::Error;
use tp4x_xdp::testbed::{Host, Testbed};

use crate::wire::*;

fn pair() -> Option<[Host; 2]> {
    privileged().then(|| Testbed::new().pair().unwrap())
}

fn files(directory: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|it| it == "ledger")).collect()
}

#[test]
fn a_chosen_address_replaces_the_interfaces_own() {
    on_each_backend(&Testbed::new(), |backend, near, far| {
        let chosen = MacAddress::new([2, 5, 5, 5, 5, 5]);
        let mut link = backend.open(far, |builder| builder.address(chosen)).remove(0);
        let mut sender = PACKET.link(near);
        assert_eq!(link.address(), chosen);
        send(&mut sender, [data(far.address(), 1, 0, 60)]);
        carry(&mut sender, &mut link, &[data(chosen, 1, 0, 60)]);
    });
}

#[test]
fn an_address_has_one_owner_on_each_vlan_and_spares_are_reused() {
    let Some([host, _peer]) = pair() else { return };
    let _owner = PACKET.link(&host);
    let refused = host.run(|| PACKET.builder(&host).open());
    assert!(matches!(refused, Err(Error::AddressInUse(address)) if address == host.address()));
    let mut config = Config::default();
    config.network.vlan = Some(7);
    assert_eq!(PACKET.open(&host, |builder| builder.config(config))[0].address(), host.address());

    let spare = || PACKET.open(&host, |builder| builder.spare_address(true)).remove(0);
    let first = spare();
    let second = spare();
    let address = first.address();
    assert!(address != host.address() && address != second.address());
    drop(first);
    assert_eq!(spare().address(), address);
}

#[test]
fn a_ledger_outlives_its_owner_until_it_has_expired() {
    let Some([near, far]) = pair() else { return };
    let directory = tempfile::tempdir().unwrap();
    let open = |host| {
        PACKET.open(host, |builder| builder.ledger_directory(directory.path()))[0].ledger().unwrap()
    };
    let past = Instant::now();
    let future = Instant::now() + Duration::from_secs(3600);
    let states = [ReferenceState::InUse, ReferenceState::FreeAt(future)];
    let ledger = open(&near);
    ledger.store(1, states[0]);
    ledger.store(65_535, states[1]);
    drop(ledger);
    drop(open(&far));
    assert_eq!(files(directory.path()).len(), 2);

    let ledger = open(&near);
    assert_eq!(files(directory.path()).len(), 1, "the unused ledger has gone");
    assert_eq!([ledger.load(1), ledger.load(65_535)], states);
    assert_eq!(ledger.load(2), ReferenceState::FreeAt(Instant::ZERO));
    ledger.store(1, ReferenceState::FreeAt(past));
    ledger.store(65_535, ReferenceState::FreeAt(past));
    drop(ledger);
    let _other = open(&far);
    assert_eq!(files(directory.path()).len(), 1, "the expired ledger has gone");
}

/// Opens a link once for each inactivity time, in hours. The first link leaves an entry in use.
/// Returns what the last link finds in that entry.
fn left_in_use(hours: &[u64]) -> ReferenceState {
    let [host, _peer] = &Testbed::new().pair().unwrap();
    let directory = tempfile::tempdir().unwrap();
    let open = |hours| {
        let mut config = Config::default();
        config.lifetimes.inactivity = Duration::from_hours(hours);
        let links =
            PACKET.open(host, |builder| builder.config(config).ledger_directory(directory.path()));
        links[0].ledger().unwrap()
    };
    open(hours[0]).store(1, ReferenceState::InUse);
    hours[1..].iter().fold(ReferenceState::InUse, |_, &hours| open(hours).load(1))
}

#[test]
fn a_restart_with_other_lifetimes_freezes_references_for_the_longer_time() {
    if !privileged() {
        return;
    }
    let longer = Duration::from_hours(9) + Config::default().lifetimes.freeze();
    for hours in [&[9, 1][..], &[1, 9], &[9, 1, 1], &[9, 2, 1], &[9, 9, 1]] {
        let earliest = Instant::now() + longer;
        let state = left_in_use(hours);
        let times = earliest..=Instant::now() + longer;
        let is_frozen = matches!(state, ReferenceState::FreeAt(time) if times.contains(&time));
        assert!(is_frozen, "{hours:?}: {state:?}");
    }
}

#[test]
fn open_fails_without_a_usable_ledger() {
    let Some([host, _peer]) = pair() else { return };
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path();
    let has_ledger = || match host.run(|| PACKET.builder(&host).ledger_directory(path).open()) {
        Ok((links, _)) => links[0].ledger().map(|_| true).expect("the link has no ledger"),
        Err(Error::Ledger(message)) if message.contains(path.to_str().unwrap()) => false,
        Err(other) => panic!("{other}"),
    };
    assert!(has_ledger());
    let ledger = files(path).remove(0);
    let other = path.join("other");

    fs::write(&ledger, "not a ledger").unwrap();
    assert!(!has_ledger());
    assert_eq!(fs::read(&ledger).unwrap(), b"not a ledger");

    fs::remove_file(&ledger).unwrap();
    fs::write(&other, "").unwrap();
    symlink(&other, &ledger).unwrap();
    assert!(!has_ledger());
    assert_eq!(fs::read(&other).unwrap(), b"");

    fs::remove_file(&ledger).unwrap();
    fs::set_permissions(path, fs::Permissions::from_mode(0o777)).unwrap();
    assert!(!has_ledger());
}

#[test]
fn address_has_one_owner_across_ledger_directories() {
    let Some([host, _peer]) = pair() else { return };
    let directories = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let _owner = PACKET.open(&host, |builder| builder.ledger_directory(directories[0].path()));
    let second = PACKET.builder(&host).ledger_directory(directories[1].path());
    let refused = host.run(|| second.open());
    assert!(matches!(refused, Err(Error::AddressInUse(address)) if address == host.address()));
    let (_, report) = host.run(|| second.spare_address(true).open()).unwrap();
    assert!(report.spare_address && report.addresses != [host.address()]);
}

#[test]
fn restart_with_an_empty_ledger_directory_waits_or_takes_a_spare_address() {
    let Some([host, _peer]) = pair() else { return };
    let mut config = Config::default();
    config.lifetimes.packet = Duration::from_millis(50);
    config.lifetimes.retry = Duration::from_millis(500);
    config.lifetimes.inactivity = Duration::from_secs(3);
    let peer_memory_time = config.lifetimes.inactivity + config.lifetimes.freeze();
    let parent = tempfile::tempdir().unwrap();
    let directory = parent.path().join("ledgers");
    let builder = PACKET.builder(&host).config(config).ledger_directory(&directory);
    let open =
        |spare| host.run(|| builder.clone().spare_address(spare).open()).unwrap().0.remove(0);

    drop(open(false));
    let restarted = open(true);
    assert_eq!(restarted.address(), host.address(), "the directory is the same");
    let exit_time = Instant::now();
    drop(restarted);
    fs::remove_dir_all(&directory).unwrap();
    let spare_address = open(true).address();
    assert!(spare_address != host.address() || Instant::now() - exit_time >= peer_memory_time);
    assert_eq!(open(false).address(), host.address());
    assert!(Instant::now() - exit_time >= peer_memory_time);
}

#[test]
fn ledger_file_of_version_1_opens() {
    let Some([host, _peer]) = pair() else { return };
    let directory = tempfile::tempdir().unwrap();
    let open = || PACKET.open(&host, |builder| builder.ledger_directory(directory.path()));
    drop(open());
    let mut words = vec![0_u64; 65_544];
    let hour = Duration::from_hours(1).as_nanos() as u64;
    // The boot ID is that of another boot, so the reference is frozen for word 3 from this one.
    words[..4].copy_from_slice(&[u64::from_ne_bytes(*b"tp4xledg"), 1, 1, hour]);
    words[8 + 7] = u64::MAX;
    let octets: Vec<_> = words.into_iter().flat_map(u64::to_ne_bytes).collect();
    fs::write(&files(directory.path())[0], octets).unwrap();
    let state = open()[0].ledger().unwrap().load(7);
    assert_eq!(state, ReferenceState::FreeAt(Instant::from_nanos(hour)));
}

#[test]
fn broadcast_reaches_every_engine_on_the_interface() {
    on_each_backend(&Testbed::new(), |backend, near, far| {
        let mut first = backend.link(far);
        let mut second = PACKET.open(far, |builder| builder.spare_address(true)).remove(0);
        let mut sender = PACKET.link(near);
        let frames = [data(MacAddress::BROADCAST, 1, 0, 60)];
        carry(&mut sender, &mut first, &frames);
        expect(&mut sender, &mut second, &frames);
    });
}
