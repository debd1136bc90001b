#!/bin/sh
# Unpacks Debian's Prometheus into .tools/bin. Installing the package would start a service.
set -eu
bin="$(cd "$(dirname "$0")/.." && pwd)/.tools/bin"
[ ! -x "$bin/promtool" ] || exit 0
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
apt-cache show prometheus >/dev/null 2>&1 || apt-get update -qq
apt-get download -qq -o APT::Sandbox::User="$(id -un)" prometheus
! apt-cache show promtool 2>/dev/null | grep -q . || apt-get download -qq -o APT::Sandbox::User="$(id -un)" promtool
for package in ./*.deb; do dpkg-deb --extract "$package" .; done
mkdir -p "$bin"
cp usr/bin/prometheus usr/bin/promtool "$bin"
