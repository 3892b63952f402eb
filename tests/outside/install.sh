#!/bin/bash
# Installs the outside RFC 1006 programs that the tests run, into target/outside.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/../.."

snap7=3.3.0
iso_on_tcp=0.1.0
into=${CARGO_TARGET_DIR:-target}/outside
mkdir -p "$into"

if [[ ! -d $into/python/python_snap7-$snap7.dist-info ]]; then
    PIP_ROOT_USER_ACTION=ignore python3 -m pip install --quiet --disable-pip-version-check \
        --no-deps --upgrade --target "$into/python" "python-snap7==$snap7"
fi
if ! grep -qs "\"version\": \"$iso_on_tcp\"" "$into/node_modules/iso-on-tcp/package.json"; then
    npm install --silent --ignore-scripts --no-audit --no-fund --prefix "$into" "iso-on-tcp@$iso_on_tcp"
fi
