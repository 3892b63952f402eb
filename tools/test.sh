#!/bin/bash
# Sets up and runs the tests.
#
#   tools/test.sh [ARGUMENT...]              `cargo test` for the whole workspace
#   tools/test.sh --drivers [ARGUMENT...]    pytest in tests/drivers: NIC drivers in emulated machines.
#                                            TP4X names a binary to test in place of the dev build.
#
# The tests on veth pairs and in emulated machines need root. Without it they say that they are
# skipped, or fail if CI=true.
set -euo pipefail
[[ -z ${TP4X:-} ]] || TP4X=$(realpath "$TP4X")
cd "$(dirname "$(readlink -f "$0")")/.."
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin:/usr/sbin:/sbin

if [[ ${1:-} == --drivers ]]; then
    shift
    tools/setup.sh --drivers
    tests/drivers/install.sh
    # This builds the command with the features of `cargo test --workspace`, whose build is reused.
    [[ -n ${TP4X:-} ]] || cargo test --workspace --locked --no-run --test e2e
    PYTHONPATH=$(realpath "${CARGO_TARGET_DIR:-target}/python")
    export PYTHONPATH
    cd tests/drivers
    # Without root the tests are skipped, and need no kernels.
    ((EUID != 0)) || python3 -m emulation.kernels
    exec python3 -m pytest "$@"
fi

tools/setup.sh --tests
tests/outside/install.sh || echo "test: the outside programs could not be installed" >&2
exec cargo test --workspace --locked --no-fail-fast "$@"
