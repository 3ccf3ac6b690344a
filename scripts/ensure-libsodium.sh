#!/bin/sh
# Find libsodium, install it if that needs no password, or name the command that does. `paillier` works without it.
present() {
    "$1" -c 'import ctypes.util, sys; sys.exit(not ctypes.util.find_library("sodium"))'
}

present "$1" && exit 0

if command -v apt-get >/dev/null; then
    install='apt-get install -y libsodium23'
elif command -v dnf >/dev/null; then
    install='dnf install -y libsodium'
elif command -v zypper >/dev/null; then
    install='zypper install -y libsodium'
elif command -v pacman >/dev/null; then
    install='pacman -S --noconfirm libsodium'
elif command -v apk >/dev/null; then
    install='apk add libsodium'
else
    echo "libsodium is missing, and the ristretto suite needs it: install your system's libsodium package" >&2
    exit 0
fi

as_root=
[ "$(id -u)" = 0 ] || as_root='sudo -n'
if $as_root true 2>/dev/null; then
    echo "Installing libsodium: $install"
    # A new Debian machine has no package lists yet.
    $as_root $install || { command -v apt-get >/dev/null && $as_root apt-get update && $as_root $install; }
fi
present "$1" || echo "libsodium is missing, and the ristretto suite needs it: run 'sudo $install'" >&2
