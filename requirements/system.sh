#!/bin/sh
# Installs what Python packages cannot bring: libnuma, which vLLM's CPU build links,
# and the compilers that torch.compile and the tests use.
set -eu
missing=""
PATH="$PATH:/sbin:/usr/sbin" ldconfig -p | grep -q 'libnuma\.so\.1' || missing="libnuma1"
command -v g++ >/dev/null || missing="$missing g++"
[ -n "$missing" ] || exit 0
if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
    echo "Install these system packages, then run make again: $missing" >&2
    exit 1
fi
apt-get update -qq
# shellcheck disable=SC2086
apt-get install -y -qq $missing
