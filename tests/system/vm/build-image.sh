#!/bin/bash
# build-image.sh FOLDER flashback|gnome
# Makes a Debian machine with that desktop in FOLDER: a disk (base.img), its kernel (vmlinuz) and its initrd (initrd.img).
set -euo pipefail
folder=$1 desktop=$2

packages=(
    # Since Linux 6.5, a uinput event can carry its own time, so key timings stay exact on a slow emulator.
    linux-image-6.12-amd64 initramfs-tools kmod udev qemu-guest-agent
    systemd-sysv libpam-systemd dbus dbus-user-session polkitd sudo openssh-server procps iproute2
    python3 python3-venv libsodium23 curl ca-certificates strace nftables xterm fonts-dejavu-core
    # These give an account that exists only in a directory.
    slapd sssd-ldap libnss-sss
)
case $desktop in
    # GNOME Flashback runs on X11 and needs no 3D graphics, so it is quick enough for the long story.
    flashback) packages+=(
        lightdm lightdm-gtk-greeter xserver-xorg-core xserver-xorg-input-libinput x11-xserver-utils gnome-session-flashback
    ) ;;
    # The shell's service for notices is a script that gjs runs.
    gnome) packages+=(gdm3 gnome-shell gnome-session gjs xwayland libgl1-mesa-dri) ;;
esac

mkdir -p "$folder"
root=$(mktemp -d "$folder/root.XXXXXX")
trap 'rm -rf --one-file-system "$root"' EXIT
chmod 755 "$root"
mmdebstrap --variant=apt --include="${packages[*]}" --dpkgopt=force-unsafe-io \
    --essential-hook='echo "slapd slapd/no_configuration boolean true" | chroot "$1" debconf-set-selections' \
    --essential-hook='mkdir -p "$1/etc/initramfs-tools/conf.d"' \
    --essential-hook='echo MODULES=list > "$1/etc/initramfs-tools/conf.d/trial"' \
    --essential-hook='printf "virtio_blk\next4\ncrc32c\n" > "$1/etc/initramfs-tools/modules"' \
    bookworm "$root"
touch "$root/etc/ppia-trial-image"
chroot "$root" bash < "$(dirname "$0")/prepare.sh"
cp "$root"/boot/vmlinuz-* "$folder/vmlinuz"
cp "$root"/boot/initrd.img-* "$folder/initrd.img"
mkfs.ext4 -q -F -d "$root" "$folder/unfinished.img" 6G
mv "$folder/unfinished.img" "$folder/base.img"
