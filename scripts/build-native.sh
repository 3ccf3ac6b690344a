#!/bin/sh
# Build ppia-native, the optional fast arithmetic in native/.
#
#   build-native.sh VENV                  build it, and install it into that virtual environment
#   build-native.sh --wheel FOLDER VENV   only leave a wheel in FOLDER; VENV lends its pip, and is not changed
#   build-native.sh --check-rust          only say, by the exit status, whether this machine's Rust will do
#
# One wheel serves every CPython from 3.11 on, on the same kind of processor and a C library that is no older.
set -eu

fail() {
    echo "$1" >&2
    exit "$2"
}

source=$(cd "$(dirname "$0")/../native" && pwd)

# rustup's folder is often missing from the PATH under sudo and in CI.
PATH=$PATH:${CARGO_HOME:-${HOME-}/.cargo}/bin
needed=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$source/Cargo.toml")
found=$(rustc --version 2>/dev/null | cut -d ' ' -f 2)
if ! command -v cargo >/dev/null || ! printf '%s\n' "$needed" "$found" | sort --check=quiet --version-sort; then
    fail "ppia-native needs cargo and Rust $needed or later, and this machine has ${found:-none}. Install them with \
rustup, or on Debian 12 with 'sudo apt-get install cargo-web'. ppia also works without it, on libsodium." 1
fi
[ "${1-}" != --check-rust ] || exit 0

# dalek can then use AVX-512. It looks at the processor when it runs, so the wheel still serves those without.
if rustc -vV | grep -q '^host: x86_64-' && printf '%s\n' 1.89 "$found" | sort --check=quiet --version-sort; then
    export RUSTFLAGS="${RUSTFLAGS-} --cfg curve25519_dalek_backend=\"avx512\""
fi

folder=
if [ "${1-}" = --wheel ] && [ $# -eq 3 ]; then
    folder=$2
    shift 2
fi
[ $# -eq 1 ] || fail "usage: $0 [--wheel FOLDER] VENV" 2
python=$1/bin/python
[ -x "$python" ] || fail "$1 is not a virtual environment; make one with 'python3 -m venv $1'" 2

if [ -n "$folder" ]; then
    "$python" -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir "$folder" "$source"
else
    "$python" -m pip install --quiet --disable-pip-version-check --no-deps --force-reinstall "$source"
fi
