#!/usr/bin/env bash
# Checks `tp4x qualify` against a private bridge whose port is shaped to a known rate. It fails if the
# throughput at any size is more than 5% from that rate.
#
# Usage, as root and on an idle machine: bench/check-qualify.sh [PATH-TO-TP4X [FLAG OF qualify...]]
# Needs iproute2 and jq, which tools/setup.sh --bench installs.
# MEGABITS sets the rate (50), and QUEUE the shaper's buffers ("burst 32k latency 20ms").
set -euo pipefail

# The namespace, and all in it, goes when the last process in it has ended.
[[ -n ${IS_PRIVATE:-} ]] || IS_PRIVATE=1 exec unshare --net "$0" "$@"

tp4x=${1:-$(dirname "$0")/../target/release/tp4x}
megabits=${MEGABITS:-50}
read -ra queue <<<"${QUEUE:-burst 32k latency 20ms}"

ip link add switch up type bridge
for host in near far; do
    ip link add "$host" type veth peer name "to-$host"
    ip link set "to-$host" master switch up
    ip link set "$host" up
done
tc qdisc add dev to-far root tbf rate "${megabits}mbit" "${queue[@]}"

timeout 1h "$tp4x" serve -i far >/dev/null &
trap 'kill $!' EXIT
result=$("$tp4x" qualify -i near --json "${@:2}")

# The shaper does not count a frame's check sequence.
shares=$(jq --argjson rate "$megabits" '
    [.sizes[] | {frame_size, share: (.frames_per_second * 8 * (.frame_size - 4) / $rate / 1e6)}]' <<<"$result")
jq -r '.[] | "\(.frame_size) octets: \(.share * 1000 | round / 10)% of the rate"' <<<"$shares"
jq -e 'all(.share > 0.95 and .share < 1.05)' <<<"$shares" >/dev/null
