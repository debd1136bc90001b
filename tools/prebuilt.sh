#!/bin/sh
# Fetches conda-forge's builds of the test cluster's programs, and links .tools/prebuilt to them.
# They are older than those in go.mod, but take seconds to get and not minutes.
set -eu
cd "$(dirname "$0")/.."

packages="kubernetes-server=1.34.3 kubernetes-client=1.34.3 kubernetes-helm=4.2.0 etcd=3.4.16"
folder="${XDG_CACHE_HOME:-$HOME/.cache}/ema/tools/prebuilt-$(echo "$packages" | sha256sum | cut -c1-16)"
if [ ! -e "$folder/.ready" ]; then
    echo "Fetching $packages" >&2
    rm -rf "$folder"
    # shellcheck disable=SC2086
    micromamba create --quiet --yes --prefix "$folder" --override-channels --channel conda-forge $packages
    touch "$folder/.ready"
fi
mkdir -p .tools
ln -sfn "$folder/bin" .tools/prebuilt
