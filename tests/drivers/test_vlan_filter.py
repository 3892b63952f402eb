"""A NIC's VLAN filter that opens under a running server, and priority tags."""

from pathlib import Path

import pytest

from emulation.lab import Lab
from emulation.network import GUEST_MAC
from emulation.shell import Job
from emulation.system import python_command
from matrix import GENERIC, on
from product import assert_link, closing_counters, load, serve

CALL_ECHO = python_command(Path(__file__).with_name("call_echo.py"))
SWITCHED = "receiving through AF_PACKET from now on"


def assert_takes_only_the_untagged_frame(lab: Lab, server: Job) -> None:
    lab.host.run(f"{CALL_ECHO} v0 {GUEST_MAC} 7")
    server.wait_for(SWITCHED)
    counters = closing_counters(server)
    assert (counters["frames_received"], counters["frames_received_by_fallback"]) == (1, 1)


@on(nic="vmxnet3")
@pytest.mark.parametrize(
    "change",
    [
        pytest.param("ip link set dev eth0 promisc on", id="promiscuous"),
        pytest.param("ip link add link eth0 name eth0.7 up type vlan id 7", id="sub-interface"),
        pytest.param(
            "ip link set dev eth0 down; ip link set dev eth0 promisc on; sleep 1; "
            "ip link set dev eth0 up",
            id="while-down",
        ),
    ],
)
def test_a_running_server_takes_no_frame_that_the_filter_now_lets_in(lab: Lab, change: str) -> None:
    server = serve(lab.guest, "-i eth0 --cores 0,1 --user 65534:65534")
    assert_link(server, GENERIC)
    lab.guest.run(change)
    lab.wait_for_wire()
    assert_takes_only_the_untagged_frame(lab, server)


@on(kernel="6.12", nic="vmxnet3")
def test_a_server_learns_that_a_further_address_has_opened_the_filter(lab: Lab) -> None:
    """vmxnet3 has no unicast filter, and the kernel makes it promiscuous without a notice."""
    server = serve(lab.guest, "-i eth0")
    assert_link(server, GENERIC)
    serve(lab.guest, "-i eth0 --mac 02:00:00:00:00:77 --protocol xtp")
    assert_takes_only_the_untagged_frame(lab, server)


@on(kernel="6.12", nic="vmxnet3")
def test_a_second_server_on_a_vlan_gets_its_frames_and_the_first_goes_on(lab: Lab) -> None:
    untagged = serve(lab.guest, "-i eth0 --cores 0,1")
    assert_link(untagged, GENERIC)
    tagged = serve(lab.guest, "-i eth0 --vlan 7")
    for flags in ("--vlan 7", "-P 4"):
        load(lab.host, f"-i v0 {GUEST_MAC} --test rr {flags}")
    untagged.wait_for(SWITCHED)
    assert closing_counters(tagged)["messages_received"] > 0
    assert closing_counters(untagged)["messages_received"] > 0


@on(queues=1)
def test_a_priority_tag_counts_as_no_tag(lab: Lab) -> None:
    lab.guest.run("modprobe 8021q")
    server = serve(lab.guest, "-i eth0")
    lab.host.run(f"{CALL_ECHO} v0 {GUEST_MAC} {0xC000}")
    # Twenty with the tag, and the one without.
    assert closing_counters(server)["frames_received"] == 21
