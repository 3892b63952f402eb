#!/bin/bash
# Sets up, builds, and runs `tp4x demo`, or tp4x with the arguments given.
set -euo pipefail
root=$(dirname "$(readlink -f "$0")")/..
# rustup's programs are not on the path of the shell that installed them.
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin

features=()
status=0
"$root/tools/setup.sh" < /dev/null || status=$?
if ((status == 3)) && command -v cc > /dev/null; then
    echo "run: building without AF_XDP, which needs those packages" >&2
    features=(--no-default-features)
elif ((status != 0)); then
    exit "$status"
fi

# The checkout, or its build directory, may belong to someone else.
if [[ -z ${CARGO_TARGET_DIR:-} && ! -w $root/target && (-e $root/target || ! -w $root) ]]; then
    export CARGO_TARGET_DIR=${XDG_CACHE_HOME:-$HOME/.cache}/tp4x/target
fi

# The directory stays the caller's, so that relative paths mean what the caller meant.
exec cargo run --release --locked --manifest-path "$root/tools/Cargo.toml" "${features[@]}" -- "${@-demo}"
