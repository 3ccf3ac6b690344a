#!/bin/bash
# Runs inside the new image, and turns it into somebody's computer. It does not install ppia.
# ana sits at the desktop and may use sudo. bob has an account too. Two more accounts exist only in LDAP.
set -euo pipefail
[ -e /etc/ppia-trial-image ] || { echo "this is only for the image that build-image.sh makes" >&2; exit 1; }

echo desk > /etc/hostname
echo '127.0.0.1 localhost desk carrier.example.org' > /etc/hosts
echo '/dev/vda / ext4 defaults 0 0' > /etc/fstab

useradd --create-home --shell /bin/bash --groups sudo ana
useradd --create-home --shell /bin/bash bob
printf 'ana:opensesame\nbob:letmein\n' | chpasswd
echo 'd /run/trial 0755 ana' > /etc/tmpfiles.d/trial.conf
# Left to udev, the graphics driver can come after the display manager, which then gives up on logging ana in.
printf 'uinput\nbochs\n' > /etc/modules-load.d/trial.conf
cat > /etc/systemd/system/trial-keyboard.service <<END
[Unit]
ConditionPathExists=/usr/local/lib/trial
[Service]
ExecStart=/usr/bin/python3 /usr/local/lib/trial/keyboard.py
Nice=-15
[Install]
WantedBy=multi-user.target
END
systemctl enable trial-keyboard

if [ -d /etc/gdm3 ]; then
    printf '[daemon]\nAutomaticLoginEnable=true\nAutomaticLogin=ana\n' > /etc/gdm3/daemon.conf
    # GDM waits ten seconds for udev to name the graphics card, and then gives up on Wayland.
    mkdir /etc/systemd/system/gdm.service.d
    cat > /etc/systemd/system/gdm.service.d/trial.conf <<END
[Service]
ExecStartPre=/bin/sh -c 'until loginctl show-seat seat0 | grep -q CanGraphical=yes; do sleep 1; done'
ExecStartPre=/usr/bin/udevadm settle
END
else
    mkdir -p /etc/lightdm/lightdm.conf.d
    printf '[Seat:*]\nautologin-user=ana\nautologin-session=gnome-flashback-metacity\n' \
        > /etc/lightdm/lightdm.conf.d/trial.conf
fi
cat > /etc/xdg/autostart/trial-terminal.desktop <<END
[Desktop Entry]
Type=Application
Name=Terminal
Exec=xterm -e sh -c "until test -e /usr/local/lib/trial; do sleep 3; done; python3 /usr/local/lib/trial/terminal.py"
END
# The desktop must not lock by itself, or a lock would prove nothing. Repeats and effects only slow the emulator down.
cat > /usr/share/glib-2.0/schemas/99_trial.gschema.override <<END
[org.gnome.desktop.session]
idle-delay=0
[org.gnome.desktop.peripherals.keyboard]
repeat=false
[org.gnome.desktop.interface]
enable-animations=false
cursor-blink=false
[org.gnome.shell]
welcome-dialog-last-shown-version='999'
[org.gnome.metacity]
compositor='none'
[org.gnome.settings-daemon.plugins.power]
sleep-inactive-ac-type='nothing'
END
/usr/lib/x86_64-linux-gnu/glib-2.0/glib-compile-schemas /usr/share/glib-2.0/schemas

# The directory is not enabled here. Its stage starts it, late on purpose.
mkdir -p /var/lib/trial-ldap
cat > /etc/ldap/trial.conf <<END
include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
include /etc/ldap/schema/nis.schema
database ldif
suffix dc=example
directory /var/lib/trial-ldap
END
{
    printf 'dn: dc=example\nobjectClass: domain\ndc: example\n\n'
    uid=20000
    for name in lena nina.roy@example.org; do
        uid=$((uid + 1))
        printf 'dn: uid=%s,dc=example\nobjectClass: account\nobjectClass: posixAccount\n' "$name"
        printf 'uid: %s\ncn: %s\nuidNumber: %s\ngidNumber: 100\nhomeDirectory: /home/%s\n\n' "$name" "$name" $uid $uid
    done
} | slapadd -f /etc/ldap/trial.conf
cat > /etc/systemd/system/trial-ldap.service <<END
[Service]
ExecStart=/usr/sbin/slapd -d 0 -f /etc/ldap/trial.conf -h ldap://127.0.0.1/
END

# These only cost the emulator time.
systemctl mask slapd.service apt-daily.timer apt-daily-upgrade.timer e2scrub_reap.service ldconfig.service \
    serial-getty@ttyS0.service sssd-{nss,autofs,pam,pam-priv,ssh,sudo}.socket
systemctl --global mask evolution-{source-registry,calendar-factory,addressbook-factory}.service
