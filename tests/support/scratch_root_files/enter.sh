#!/bin/bash
# enter.sh EMPTY_FOLDER SHARED_FOLDER... -- COMMAND...
# Runs COMMAND in a copy-on-write view of this machine. Its changes, ports and processes end with it.
set -euo pipefail
if [ $$ != 1 ]; then
    exec unshare --mount --net --pid --fork --kill-child bash "$0" "$@"
fi

mount -t tmpfs tmpfs "$1"
cd "$1"
shift
mkdir -m 755 upper work root
mount -t overlay overlay -o lowerdir=/,upperdir=upper,workdir=work root
mount -t proc proc root/proc
mount -t tmpfs -o mode=755 tmpfs root/run
mount -t tmpfs -o mode=755 tmpfs root/dev
for device in null urandom; do
    touch "root/dev/$device"
    mount --bind "/dev/$device" "root/dev/$device"
done
shared=()
while [ "$1" != -- ]; do
    # The carrier's account must reach Python and the checkout, wherever they are.
    chroot root /bin/sh -ec 'mkdir -p "$0"; cd "$0"; while [ "$PWD" != / ]; do chmod o+x .; cd ..; done' "$1"
    shared+=("$1")
    shift
done
shift
for folder in "${shared[@]}"; do
    mount --bind -o ro "$folder" "root$folder"
done
ip link set lo up
exec chroot root "$@"
