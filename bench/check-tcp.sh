#!/usr/bin/env bash
# Checks the kernel TCP rows of `tp4x compare` against iperf3 and sockperf, on the same kind of
# private veth pair and the same cores. It fails if a row is more than a quarter worse than the
# outside tool, since a slow TCP would flatter tp4x.
#
# Usage, as root: bench/check-tcp.sh [PATH-TO-TP4X]
# Needs iperf3, sockperf, ethtool, iproute2 and jq, which tools/setup.sh --bench installs.
# SECONDS_EACH sets the length of a run (2).
set -euo pipefail

tp4x=${1:-$(dirname "$0")/../target/release/tp4x}
seconds=${SECONDS_EACH:-2}
server_address=192.0.2.2
failed=0

die() {
    echo "check-tcp: $*" >&2
    exit 1
}

# The server's namespace is that of a sleeping process, and the client's is this shell's.
on_server() { nsenter --target "$holder" --net "$@"; }

make_pair() {
    unshare --net sleep infinity &
    holder=$!
    while [[ $(readlink "/proc/$holder/ns/net") == "$(readlink /proc/self/ns/net)" ]]; do
        sleep 0.01
    done
    ip link add near type veth peer name far netns "$holder"
    ip address add 192.0.2.1/24 dev near
    on_server ip address add $server_address/24 dev far
    ip link set near up
    on_server ip link set far up
    # sockperf has no option for the congestion control that compare uses.
    ip route replace 192.0.2.0/24 dev near congctl cubic
    on_server ip route replace 192.0.2.0/24 dev far congctl cubic
}

set_wire() { # MTU on|off
    ip link set near mtu "$1"
    on_server ip link set far mtu "$1"
    ethtool -K near tso "$2" gso "$2" tx "$2" rx "$2" >/dev/null
    on_server ethtool -K far tso "$2" gso "$2" tx "$2" rx "$2" >/dev/null
}

serve() { # PORT COMMAND...
    local port=$1
    shift
    nsenter --target "$holder" --net taskset -c "$server_core" "$@" >/dev/null &
    server=$!
    for _ in {1..500}; do
        [[ -z $(on_server ss -Hltn "sport = $port") ]] || return 0
        sleep 0.01
    done
    die "$1 did not listen"
}

client() { timeout $((seconds + 20)) taskset -c "$client_core" "$@"; }

stop_server() {
    kill "$server"
    wait "$server" || true
}

judge() { # WORKLOAD PEER METRIC TOOL ITS-FIGURE
    local ours ratio verdict=ok
    ours=$("$tp4x" compare --json --only "$1,$2" --rounds 3 --time "$((seconds * 200))ms" \
        --cores "$client_core,$server_core" 2>/dev/null |
        jq -e ".workloads[0].rows[0].figures.$3.median") || die "tp4x compare --only $1,$2 failed"
    [[ -n $5 ]] || die "$4 gave no figure"
    if [[ $3 == rtt_* ]]; then ratio=$(jq -n "$5 / $ours"); else ratio=$(jq -n "$ours / $5"); fi
    jq -en "$ratio >= 0.75" >/dev/null || verdict=SLOW failed=1
    LC_ALL=C printf '%-12s %-25s %-20s %7.2f  %-8s %7.2f  %s\n' "$1" "$2" "$3" "$ours" "$4" "$5" "$verdict"
}

check_stream() { # MTU on|off PEER
    local theirs
    set_wire "$1" "$2"
    theirs=$(client iperf3 -c $server_address -t "$seconds" -N -C cubic -J |
        jq -e '.end.sum_received.bits_per_second / 1e9')
    judge "stream-$1" "$3" gigabits_per_second iperf3 "$theirs"
}

check_round_trip() { # PEER PORT [OPTION...]
    local peer=$1 port=$2 theirs
    shift 2
    serve "$port" sockperf server --tcp -i $server_address -p "$port" "$@"
    theirs=$(client sockperf ping-pong --tcp -i $server_address -p "$port" -m 64 -t "$seconds" \
        --full-rtt "$@" | awk '/percentile 50.000/ { print $NF }')
    stop_server
    judge rtt "$peer" rtt_p50_us sockperf "$theirs"
}

[[ $EUID == 0 ]] || die "it makes network namespaces: run it as root"
[[ -x $tp4x ]] || die "$tp4x is not a program: run cargo build --release, or give its path"
[[ $seconds =~ ^[1-9][0-9]?$ ]] || die "SECONDS_EACH must be a whole number from 1 to 99"
for tool in iperf3 sockperf ethtool ip jq; do
    command -v $tool >/dev/null || die "$tool is missing: install it"
done
# As process 1 of its own namespaces, this shell takes the servers and the pair with it at its end.
if [[ ${CHECK_TCP_INSIDE:-} != yes || $$ != 1 ]]; then
    CHECK_TCP_INSIDE=yes exec unshare --net --pid --mount-proc --kill-child bash "$0" "$tp4x"
fi
trap 'exit 1' INT TERM

read -r client_core server_core < <("$tp4x" compare --json --only memory,tp4x-split --rounds 1 \
    --time 10ms 2>/dev/null | jq -r '.machine.cores | @tsv') || die "tp4x compare cannot run here"
make_pair
check_round_trip tcp-spinning 11111 --nonblocked
check_round_trip tcp-blocking 11112
serve 5201 iperf3 -s -B $server_address
check_stream 1500 on tcp-blocking
check_stream 1500 off tcp-blocking-no-offloads
check_stream 9000 on tcp-blocking
stop_server
exit $failed
