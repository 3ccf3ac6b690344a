# Sourced inside the scratch root. It stands in for what needs a network or a running systemd.
[ $$ = 1 ] || { echo "this is only for the scratch root that enter.sh makes" >&2; exit 1; }
rm -rf /etc/ppia /opt/ppia /var/lib/ppia-* /var/backups/ppia
mkdir -p "$HOME" /opt/ppia/bin /run/units
rm -f /etc/hosts
echo "127.0.0.1 localhost carrier.example.org" > /etc/hosts

sudo() {
    case "$*" in
        "apt-get install "* | "python3 -m venv /opt/ppia" | "systemctl --global "*) ;;
        "/opt/ppia/bin/pip install "*) ln -sf "$(dirname "$PYTHON")"/ppia{,-agent,-carrier} /opt/ppia/bin/ ;;
        "-u "*) setpriv --reuid "$2" --regid "$2" --clear-groups "${@:3}" ;;
        *) "$@" ;;
    esac
}

sudoedit() { echo "# edited" >> "$1"; }

systemctl() { "$PYTHON" -IS "$CHECKOUT"/tests/support/scratch_root_files/systemctl.py "$@"; }

journalctl() { cat "/run/units/$2.service.log"; }
