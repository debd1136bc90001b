#!/usr/bin/env bash
# Runs a command where a kubelet can do no harm: in network, mount, PID and cgroup
# namespaces of its own, with empty state folders. When the command ends, the kernel
# ends every process that it started and drops every mount and interface.
set -euo pipefail

hierarchies() { findmnt --noheadings --list --types cgroup --output TARGET,FS-OPTIONS; }

# Start in a new cgroup of each hierarchy, so that the pods' cgroups are made below it.
enter() {
    if [ "$(id -u)" != 0 ]; then
        echo "The test cluster runs a real kubelet, which needs root." >&2
        exit 2
    fi
    groups=()
    while read -r target options; do
        parent=$(awk -F: -v options=",$options," \
            '$2 != "" && index(options, "," $2 ",") { print $3 }' /proc/self/cgroup)
        groups+=("$target$parent/ema-test-$$")
    done < <(hierarchies)
    [ ${#groups[@]} != 0 ] || groups=("/sys/fs/cgroup/ema-test-$$")
    trap 'find "${groups[@]}" -depth -type d -delete' EXIT
    trap : INT TERM # outlive the command, or its cgroups could not be removed
    mkdir "${groups[@]}"
    (
        for group in "${groups[@]}"; do
            if [ -e "$group/cpuset.mems" ] && [ -e "$group/tasks" ]; then
                cat "$group/../cpuset.cpus" >"$group/cpuset.cpus"
                cat "$group/../cpuset.mems" >"$group/cpuset.mems"
            fi
            echo "$BASHPID" >"$group/cgroup.procs"
        done
        EMA_SANDBOX=1 exec unshare --net --mount --uts --ipc --cgroup --pid --fork \
            --kill-child --mount-proc "$0" "$@"
    )
}

mount_cgroups() {
    local mounted
    mounted=$(hierarchies)
    umount --recursive /sys
    mount -t sysfs sysfs /sys
    if [ -z "$mounted" ]; then
        mount -t cgroup2 cgroup2 /sys/fs/cgroup
        mkdir /sys/fs/cgroup/init
        echo $$ >/sys/fs/cgroup/init/cgroup.procs
        return
    fi
    mount -t tmpfs tmpfs /sys/fs/cgroup
    while read -r target options; do
        mkdir "$target"
        mount -t cgroup -o "$options" cgroup "$target"
    done <<<"$mounted"
}

furnish() {
    umask 022
    mount_cgroups
    for folder in /run /var/lib /var/log; do
        mount -t tmpfs tmpfs "$folder"
    done
    if [ ! -e "$PWD/tests" ]; then # the checkout is under one of those
        mkdir -p "$PWD"
        mount --no-canonicalize --bind /proc/self/cwd "$PWD"
        cd "$PWD"
    fi
    # The kubelet insists on these machine-wide settings. Show it files that hold them.
    for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 \
        kernel/panic_on_oops=1 kernel/keys/root_maxkeys=1000000 \
        kernel/keys/root_maxbytes=25000000; do
        file=$(mktemp -p /run)
        echo "${setting#*=}" >"$file"
        mount --bind "$file" "/proc/sys/${setting%=*}"
    done
    mount --make-rshared /
    ip link set lo up
}

if [ $$ = 1 ]; then
    furnish
    # Not exec: process 1 has to reap the orphans.
    "$@"
else
    enter "$@"
fi
