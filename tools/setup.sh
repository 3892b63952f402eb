#!/bin/bash
# Installs the Debian packages that are missing, and checks the Rust toolchain.
#
#   tools/setup.sh              what a build needs
#   tools/setup.sh --tests      also what the tests and .ci/run need
#   tools/setup.sh --drivers    also what the tests in emulated machines need
#   tools/setup.sh --bench      also what the benchmarks and the fuzzer need
#
# It exits 3 if packages are missing and it cannot install them.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/.."

# Each entry is PACKAGE:PROOF, where the proof is a program or a C header.
build=(
    gcc:cc libc6-dev:stdio.h make:make m4:m4 pkg-config:pkg-config clang:clang llvm:llc
    libelf-dev:libelf.h zlib1g-dev:zlib.h libpcap-dev:pcap/pcap.h
)
tests=(
    git:git iproute2:ip util-linux:setpriv tshark:tshark shellcheck:shellcheck
    python3-pip:pip3 nodejs:node npm:npm ethtool:ethtool
    dpdk-dev:dpdk-testpmd
)
drivers=(
    qemu-system-x86:qemu-system-x86_64 busybox-static:busybox iproute2:ip ethtool:ethtool
    binutils:strip util-linux:unshare python3-pip:pip3
)
bench=(iproute2:tc iperf3:iperf3 sockperf:sockperf ethtool:ethtool jq:jq g++:c++)

fail() {
    echo "setup: $2" >&2
    exit "$1"
}

check_rust() {
    local needed found
    needed=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
    if ! command -v cargo > /dev/null || ! found=$(rustc --version | cut -d ' ' -f 2); then
        fail 1 "Rust is missing: install $needed or later with rustup (https://rustup.rs)"
    fi
    if ! printf '%s\n' "$needed" "$found" | sort --check=quiet --version-sort; then
        fail 1 "Rust $found is too old: $needed or later is needed, so run 'rustup update stable'"
    fi
}

is_present() {
    case $1 in
        *.h) echo "#include <$1>" | cc -E - > /dev/null 2>&1 ;;
        *) PATH=$PATH:/usr/sbin:/sbin command -v "$1" > /dev/null ;;
    esac
}

install() {
    local as_root=()
    if ! command -v apt-get > /dev/null; then
        fail 3 "there is no apt-get here: install what your system has for Debian's $*"
    fi
    if ((EUID != 0)); then
        sudo true 2> /dev/null || fail 3 "sudo is not available: as root, run 'apt-get install $*'"
        as_root=(sudo)
    fi
    echo "setup: installing $*" >&2
    local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120)
    # One dead source need not stop the rest.
    "${apt[@]}" update >&2 || true
    "${apt[@]}" install --no-install-recommends "$@" > /dev/null || fail 3 "apt-get could not install $*"
}

wanted=("${build[@]}")
for option; do
    case $option in
        --tests) wanted+=("${tests[@]}") ;;
        --drivers) wanted+=("${drivers[@]}") ;;
        --bench) wanted+=("${bench[@]}") ;;
        *) fail 2 "usage: tools/setup.sh [--tests] [--drivers] [--bench]" ;;
    esac
done
[[ $(uname -s) == Linux ]] || fail 1 "tp4x runs only on Linux"
check_rust

missing=()
for entry in "${wanted[@]}"; do
    is_present "${entry#*:}" || missing+=("${entry%%:*}")
done
if ((${#missing[@]} > 0)); then
    install "${missing[@]}"
fi
