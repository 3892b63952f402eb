#!/usr/bin/env bash
# Measures unpacked 64-octet messages over memif beside dpdk-testpmd, which sends and counts frames
# of the same length with no protocol. The two run in turn on the same cores, and the ratio is taken
# within each round. No network interface is used.
#
# Usage: bench/check-dpdk.sh [PATH-TO-TP4X]
# Needs dpdk-testpmd and jq, which tools/setup.sh --tests --bench installs.
# ROUNDS sets the number of rounds (9). Each takes about seven seconds.
set -euo pipefail

tp4x=${1:-$(dirname "$0")/../target/release/tp4x}
rounds=${ROUNDS:-9}
# The message, a DT's header, and the headers of 802.3, LLC and the inactive network layer.
frame_size=$((64 + 12 + 14 + 3 + 1))

die() {
    echo "check-dpdk: $*" >&2
    exit 1
}

clean_up() {
    local job
    for job in $(jobs -p); do kill "$job" 2>/dev/null || true; done
    wait
    rm -rf "$directory"
}

wait_for_socket() { # PATH
    for _ in {1..500}; do
        [[ ! -S $1 ]] || return 0
        sleep 0.01
    done
    die "nothing listens at $1"
}

# It prints its rates once a second. `--no-pci` keeps it from the host's devices.
start_testpmd() { # ROLE CORE MODE
    RUNTIME_DIRECTORY=$directory timeout 20 stdbuf -oL dpdk-testpmd --no-pci --no-huge -m 512 \
        --no-shconf --no-telemetry --lcores "0@$2,1@$2" \
        --vdev "net_memif0,role=$1,socket=$directory/testpmd,socket-abstract=no" \
        -- --total-num-mbufs 16384 --no-mlockall --stats-period 1 --forward-mode "$3" \
        --txpkts $frame_size >"$directory/$1.log" 2>&1 &
}

# The rate in the second whole second with traffic.
testpmd_rate() {
    awk '$1 == "Rx-pps:" && $2 > 0 && ++seconds == 3 { print $2 }' "$directory/server.log"
}

measure_testpmd() {
    local server client
    rm -f "$directory/testpmd"
    start_testpmd server "$server_core" rxonly
    server=$!
    wait_for_socket "$directory/testpmd"
    start_testpmd client "$client_core" txonly
    client=$!
    until theirs=$(testpmd_rate) && [[ -n $theirs ]]; do
        { kill -0 "$server" && kill -0 "$client"; } 2>/dev/null ||
            die "testpmd gave no rate: $(tail -n 3 "$directory"/*.log)"
        sleep 0.5
    done
    kill "$client" "$server"
    wait "$client" "$server" || true
}

measure_tp4x() {
    local server
    "$tp4x" serve --memif "$directory/tp4x" --cores "$server_core" >/dev/null 2>&1 &
    server=$!
    wait_for_socket "$directory/tp4x"
    ours=$("$tp4x" load --memif "$directory/tp4x" --cores "$client_core" --test stream -l 64 \
        --no-packing -t 1 --json 2>/dev/null | jq -e .messages_per_second) || die "tp4x load failed"
    kill "$server"
    wait "$server" || true
}

[[ -x $tp4x ]] || die "$tp4x is not a program: run cargo build --release, or give its path"
[[ $rounds =~ ^[1-9][0-9]?$ ]] || die "ROUNDS must be a whole number from 1 to 99"
for tool in dpdk-testpmd jq; do
    command -v $tool >/dev/null || die "$tool is missing: install it"
done
read -r client_core server_core < <("$tp4x" compare --json --only memory,tp4x-split --rounds 1 \
    --time 10ms 2>/dev/null | jq -r '.machine.cores | @tsv') || die "tp4x compare cannot run here"
directory=$(mktemp -d)
trap clean_up EXIT
trap 'exit 1' INT TERM

ratios=()
for ((round = 1; round <= rounds; round++)); do
    measure_testpmd
    measure_tp4x
    ratios+=("$(jq -n "$ours / $theirs")")
    LC_ALL=C printf 'tp4x %9.0f frames/s, testpmd %9.0f, ratio %.2f\n' "$ours" "$theirs" "${ratios[-1]}"
done
jq -rs 'sort | [(.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2, first, last]
    | map(. * 100 | round / 100) | "median ratio \(.[0]), from \(.[1]) to \(.[2])"' \
    <<<"${ratios[*]}"
