#!/bin/bash
# Checks the last commit the way its users get it: installed from git, installed from the packaged
# crates, and as a dependency of a new crate. All builds share one directory and the dev profile.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/.."
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin

root=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$root/target}
version=$(sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
libraries=(tp4x-engine tp4x-xdp tp4x-bench)

fail() {
    echo "check-install: $*" >&2
    exit 1
}

# install_and_run NAME SOURCE...
install_and_run() {
    echo "check-install: tp4x from $1" >&2
    cargo install --quiet --debug --root "$work/$1" "${@:2}"
    (cd / && timeout 120 "$work/$1/bin/tp4x" demo) > "$work/demo.txt"
    grep -q p99 "$work/demo.txt" || fail "the demo from $1 printed no results"
}

# depends_on_none 'CRATE|CRATE...' TREE-OPTION...
depends_on_none() {
    cargo tree --quiet --edges normal,build --prefix none "${@:2}" > "$work/tree.txt"
    if grep -E "^($1) " "$work/tree.txt" >&2; then
        fail "'cargo tree ${*:2}' should have none of those"
    fi
}

# block FILE LANGUAGE N: the Nth block of code in that language.
block() {
    awk -v start="^\`\`\`$2" -v n="$3" '/^```/ && n == 0 { exit } n == 0 { print } $0 ~ start { n-- }' "$1"
}

# build_examples FEATURES: a new crate whose programs are the README's Rust blocks.
build_examples() {
    echo "check-install: the README's examples with features [$1]" >&2
    cat > "$work/user/Cargo.toml" << TOML
[package]
name = "tp4x-user"
edition = "2024"

[dependencies]
tp4x-engine = "$version"
tp4x-xdp = { version = "$version", default-features = false, features = [$1] }
TOML
    (cd "$work/user" && cargo build --quiet)
}

git clone --quiet "$root" "$work/clone"
cd "$work/clone"
# With the same settings, what the tests have compiled need not be compiled again.
# Our own crates must be, and that is several times quicker without optimisation.
profile=$(
    sed -n '/^\[profile\.dev/,/^$/p' Cargo.toml
    printf '[profile.dev.package.%s]\nopt-level = 0\n' tp4x "${libraries[@]}"
)
echo "$profile" > "$work/profile.toml"
install_and_run git --config "$work/profile.toml" --locked --git "file://$work/clone" tp4x
depends_on_none 'clap|env_logger|hdrhistogram|serde|pcap-file|serde_json|signal-hook|smoltcp|tokio|cc' \
    --package tp4x-engine --no-default-features
mkdir -p "$work"/user/{src/bin,tests,.cargo}
block README.md rust 1 > "$work/user/src/bin/server.rs"
block README.md rust 2 > "$work/user/src/bin/client.rs"
block docs/ci.md rust 1 > "$work/user/tests/veth.rs"
block docs/ci.md toml 1 > "$work/user/.cargo/config.toml"

cargo package --quiet --workspace --no-verify --target-dir "$work/packaged"
for crate in tp4x "${libraries[@]}"; do
    tar -xzf "$work/packaged/package/$crate-$version.crate" -C "$work" --touch
    for licence in LICENSE-APACHE LICENSE-MIT; do
        cmp "$licence" "$work/$crate-$version/$licence" || fail "the package $crate lacks $licence"
    done
done

# From here on the unpacked crates stand in for the published ones.
cd "$work"
mkdir .cargo
{
    printf '%s\n[patch.crates-io]\n' "$profile"
    for crate in "${libraries[@]}"; do
        echo "$crate.path = \"$work/$crate-$version\""
    done
} > .cargo/config.toml
install_and_run packages --path "$work/tp4x-$version"

cp clone/Cargo.lock user/
build_examples '"af-xdp"'
cd user

echo "check-install: the manual's test on veth, without root" >&2
cargo test --test veth > "$work/test.txt" 2>&1 || fail "$(cat "$work/test.txt")"
if ((EUID == 0)); then
    # Another user cannot run root's cargo, and so runs a copy of the test as cargo would.
    read -ra runner < <(sed -n 's/^runner = "\(.*\)"/\1/p' .cargo/config.toml)
    install -m 755 "$(sed -n 's/.*Running tests.* (\(.*\))/\1/p' "$work/test.txt")" "$work/veth"
    chmod 755 "$work"
    setpriv --reuid 65534 --regid 65534 --clear-groups "${runner[@]}" "$work/veth" > "$work/test.txt" ||
        fail "$(cat "$work/test.txt")"
fi
grep -q 'ok. 1 passed' "$work/test.txt" || fail "the manual's test did not run"

CLANG=false build_examples ''
depends_on_none 'cc|pkg-config|bindgen|libbpf-sys|libxdp-sys|xsk-rs'
echo "check-install: all is well" >&2
