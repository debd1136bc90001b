#!/bin/sh
# Builds the named programs at the versions in go.mod and links them into .tools/bin.
# A cold build of all of them takes many minutes, so the results are kept in the
# user's cache folder, where other checkouts with the same pins find them.
set -eu
cd "$(dirname "$0")"

version() { awk -v module="$1" '$1 == module && $2 ~ /^v/ { print $2 }' go.mod; }

kubernetes=$(version k8s.io/kubernetes)
minor=$(echo "$kubernetes" | cut -d. -f2)
stamp="-X helm.sh/helm/v4/internal/version.version=$(version helm.sh/helm/v4)"
for package in k8s.io/component-base/version k8s.io/client-go/pkg/version; do
    stamp="$stamp -X $package.gitVersion=$kubernetes -X $package.gitMajor=1 -X $package.gitMinor=$minor"
done

cache="${XDG_CACHE_HOME:-$HOME/.cache}/ema/tools/$(sha256sum <go.sum | cut -c1-16)"
mkdir -p "$cache" ../.tools/bin
for name; do
    case $name in
    etcd) package=go.etcd.io/etcd/server/v3 ;;
    helm) package=helm.sh/helm/v4/cmd/helm ;;
    *) package=k8s.io/kubernetes/cmd/$name ;;
    esac
    if [ ! -x "$cache/$name" ]; then
        if ! command -v go >/dev/null; then
            echo "Building $name needs Go $(awk '$1 == "go" { print $2 }' go.mod) or later." >&2
            exit 1
        fi
        echo "Building $name" >&2
        # A one-node cluster spends less time running than Go would spend optimising it, so only
        # the standard library is optimised. The compiler may use memory to save garbage collection.
        CGO_ENABLED=0 GOGC=400 go build -buildvcs=false -ldflags="-s -w $stamp" \
            -gcflags="all=-N -l -dwarf=false" -gcflags=std=-dwarf=false \
            -o "$cache/$name.$$" "$package"
        mv "$cache/$name.$$" "$cache/$name"
    fi
    ln -sf "$cache/$name" "../.tools/bin/$name"
done
