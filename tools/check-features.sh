#!/bin/bash
# Checks each crate of the workspace with each of its cargo features alone.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/.."
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin

for manifest in */Cargo.toml; do
    features=$(sed -n '/^\[features\]/,/^\[[a-z]/s/^\([a-z-]*\) = .*/\1/p' "$manifest")
    for feature in ${features/default/}; do
        echo "check-features: $manifest with $feature" >&2
        cargo check --quiet --locked --manifest-path "$manifest" --no-default-features --features "$feature"
    done
done
