//! The mode that each driver gets.

use super::facts::{facts, get_zero_copy_facts, old_kernel};
use crate::af_xdp::choice::Facts;
use crate::af_xdp::plan::Plan;
use crate::error::Error;
use crate::interface::Queues;
use crate::interface::vlan::{Cause, TagGuard, Tags};
use crate::report::XdpMode::{self, Auto, Generic, Native};
use crate::sys::KernelVersion;

/// The method in a few words, or the error.
fn chosen(facts: &Facts, wanted: XdpMode) -> String {
    facts.choose(wanted).map_or_else(
        |error| error.to_string(),
        |choice| {
            let zero_copy = if choice.method.is_zero_copy() { " zero-copy" } else { "" };
            let tags = if choice.method.reads_stripped_tags { " reading tags" } else { "" };
            format!("{}{zero_copy}{tags}", choice.method.mode)
        },
    )
}

#[test]
fn each_driver_gets_the_best_mode_that_works_at_its_mtu() {
    for (driver, at_1500, at_9000) in [
        ("ice", "native zero-copy", "native zero-copy"),
        ("mlx5_core", "native zero-copy", "native"),
        ("virtio_net", "native", "generic"),
        ("vmxnet3", "generic", "generic"),
        ("veth", "generic", "generic"),
        ("e1000e", "generic", "generic"),
    ] {
        assert_eq!(chosen(&facts(driver), Auto), at_1500, "{driver}");
        assert_eq!(chosen(&Facts { mtu: 9000, ..facts(driver) }, Auto), at_9000, "{driver}");
    }
}

#[test]
fn generic_mode_is_never_taken_without_a_reason() {
    for facts in [facts("veth"), facts("vmxnet3"), facts("e1000e"), old_kernel("vmxnet3")] {
        assert!(facts.choose(Auto).unwrap().note.unwrap().starts_with("generic mode because"));
        assert_eq!(facts.choose(Generic).unwrap().note, None);
    }
}

#[test]
fn an_old_kernel_plans_for_zero_copy_only_on_drivers_that_have_it() {
    assert_eq!(chosen(&old_kernel("ixgbe"), Auto), "native zero-copy");
    assert_eq!(chosen(&old_kernel("virtio_net"), Auto), "native");
    assert!(old_kernel("e1000e").choose(Auto).unwrap().may_fall_back);
}

#[test]
fn native_mode_is_refused_where_it_would_lose_frames() {
    let virtio = |mtu| Facts { mtu, ..old_kernel("virtio_net") };
    assert_eq!(chosen(&virtio(3400), Native), "native");
    assert!(chosen(&virtio(3800), Native).contains("loses frames above MTU 3400: use generic"));
    let warning = facts("vmxnet3").choose(Native).unwrap().note.unwrap();
    assert!(warning.contains("when the interface goes down"));
}

#[test]
fn a_stacked_interface_is_refused_in_every_mode() {
    for (driver, what) in
        [("bonding", "a bond"), ("macvlan", "a macvlan"), ("hv_netvsc", "Hyper-V")]
    {
        for mode in [Auto, Native, Generic] {
            let said = chosen(&facts(driver), mode);
            assert!(said.contains(what) && said.contains("only AF_PACKET"), "{said}");
        }
    }
}

#[test]
fn hidden_tags_are_asked_of_the_driver_or_rule_af_xdp_out() {
    let cause = Cause::Offload(vec!["rxvlan"]);
    let hidden = |facts| Facts { tags: Tags::Hidden(cause.clone()), ..facts };
    assert_eq!(chosen(&hidden(facts("ice")), Auto), "native zero-copy reading tags");
    assert!(!hidden(facts("ice")).choose(Auto).unwrap().may_fall_back);
    for (facts, mode) in [(facts("ice"), Generic), (old_kernel("ice"), Auto), (facts("i40e"), Auto)]
    {
        assert!(matches!(hidden(facts).choose(mode), Err(Error::VlanOffload(_))));
    }
    let filtered = Facts { tags: Tags::FilteredOut(cause.clone()), ..facts("i40e") };
    assert_eq!(chosen(&filtered, Auto), "native zero-copy");
}

#[test]
fn only_igc_is_kept_from_filling_its_transmit_ring() {
    let most =
        |driver| facts(driver).choose(Auto).unwrap().method.zero_copy.unwrap().most_in_flight;
    assert_eq!([most("igc"), most("ice")], [Some(128), None]);
}

#[test]
fn virtio_without_indirect_descriptors_gets_copy_mode() {
    let indirect = get_zero_copy_facts("virtio_net", KernelVersion(7, 3));
    let direct = Facts { lacks_indirect_descriptors: true, ..indirect.clone() };
    assert!(indirect.driver.needs_indirect_descriptors);
    for mode in [Auto, Native] {
        assert_eq!(
            [chosen(&indirect, mode), chosen(&direct, mode)],
            ["native zero-copy", "native"]
        );
        assert!(direct.choose(mode).unwrap().note.unwrap().starts_with("copy mode because"));
    }
    let copy_only = Facts { lacks_indirect_descriptors: true, ..facts("virtio_net") };
    assert_eq!(copy_only.choose(Auto).unwrap().note, None);
}

#[test]
fn queues_added_by_the_attach_get_zero_copy_only_from_linux_7_3() {
    for (kernel, expected, copy_count) in [
        (KernelVersion(6, 18), [true, true, false, false], 2),
        (KernelVersion(7, 2), [true, true, false, false], 2),
        (KernelVersion(7, 3), [true; 4], 0),
    ] {
        let method = get_zero_copy_facts("virtio_net", kernel).choose(Auto).unwrap().method;
        let queues = Queues { receive: 4, transmit: 2 };
        let mut plan = Plan::new(2, queues, 1500, method.zero_copy, None);
        assert_eq!(plan.mark_added_queues(2), copy_count, "{kernel:?}");
        assert!(plan.queues.iter().map(|it| it.zero_copy.is_some()).eq(expected), "{kernel:?}");
    }
}

#[test]
fn guard_is_optional_only_for_required_af_xdp_with_visible_tags() {
    let visible = Facts { guard: Some(TagGuard::default()), ..facts("ixgbe") };
    let filtered = Facts { tags: Tags::FilteredOut(Cause::FixedOffload), ..visible.clone() };
    assert!(visible.allows_omitting_guard(true));
    assert!(!visible.allows_omitting_guard(false));
    assert!(!filtered.allows_omitting_guard(true));
}
