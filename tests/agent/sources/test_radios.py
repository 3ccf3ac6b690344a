"""Wi-Fi, Bluetooth and cell towers, against python-dbusmock on a private bus."""

import hashlib
import json
import os
import re
import signal
import subprocess
import tomllib
from contextlib import ExitStack
from pathlib import Path

import pytest
from jeepney.io.blocking import open_dbus_connection

from tests.support import invite, ppia, start_carrier
from tests.support.browsers import installed, running
from tests.support.bus import BUS_CONFIG, MOCK, Bus
from tests.support.sources import detail_of, fault_of, sampler_of, values_of

NM = "org.freedesktop.NetworkManager"
MM = "org.freedesktop.ModemManager1"


@pytest.fixture
def bus(tmp_path, monkeypatch):
    (tmp_path / "bus.conf").write_text(BUS_CONFIG.format(folder=tmp_path))
    service = f"[D-BUS Service]\nName=org.bluez\nExec=/bin/sh -c 'touch {tmp_path}/started; false'\n"
    (tmp_path / "org.bluez.service").write_text(service)
    arguments = [installed("dbus-daemon"), "--nofork", "--print-address", f"--config-file={tmp_path}/bus.conf"]
    with ExitStack() as stack:
        address = stack.enter_context(running(arguments, stdout=subprocess.PIPE, text=True)).stdout.readline().strip()
        monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", address)
        yield Bus(stack, stack.enter_context(open_dbus_connection(address)))


async def test_no_bus(tmp_path, monkeypatch):
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", f"unix:path={tmp_path}/absent")
    assert "cannot reach the system D-Bus" in await fault_of(sampler_of(kind="wifi"))


async def test_an_absent_service_is_named_and_not_started(bus, tmp_path):
    for kind, title in {"wifi": "NetworkManager", "bluetooth": "BlueZ", "cell": "ModemManager"}.items():
        assert f"{title} is not running" in await fault_of(sampler_of(kind=kind))
    assert not (tmp_path / "started").exists()


async def test_wifi_with_odd_names_and_addresses(bus):
    bus.start(NM, "--template", "networkmanager")
    assert "no Wi-Fi adapter" in await fault_of(sampler_of(kind="wifi"))
    adapter = bus.call("/org/freedesktop", MOCK, "AddWiFiDevice", "ssi", "wifi0", "wlan0", 100)
    points = [
        (b"cafe: upstairs", "02:00:00:00:00:0A", 40),
        (b"caf\xe9\x1b[2J", "02:00:00:00:00:0B", 90),
        (b"\0\0\0", "02:00:00:00:00:0C", 30),
        (b"cafe: upstairs", "02-00-00-00-00-0a", 20),
        ("über".encode(), "not an address", 10),
    ]
    for number, (name, address, strength) in enumerate(points):
        arguments = (adapter, f"ap{number}", "", address, 2, 2412, 54000, strength, 0)
        path = bus.call("/org/freedesktop", MOCK, "AddAccessPoint", "ssssuuuyu", *arguments)
        bus.set(path, f"{NM}.AccessPoint", Ssid=("ay", name))
    bus.add("/org/freedesktop", "/org/freedesktop/NetworkManager/AccessPoint/bare", f"{NM}.AccessPoint")
    joined = {"ActiveAccessPoint": ("o", "/org/freedesktop/NetworkManager/AccessPoint/ap0")}
    bus.call(adapter, MOCK, "AddProperties", "sa{sv}", f"{NM}.Device.Wireless", joined)

    sampler = sampler_of(kind="wifi")
    assert await values_of(sampler) == ["02:00:00:00:00:0b", "02:00:00:00:00:0a", "02:00:00:00:00:0c"]
    assert detail_of(sampler) == "NetworkManager; unreadable access points skipped: 2"
    assert await values_of(sampler_of(kind="wifi", use="name")) == [r"caf\xe9\x1b[2J", "cafe: upstairs", "über"]
    assert await values_of(sampler_of(kind="wifi", connected_only=True)) == ["02:00:00:00:00:0a"]

    bus.process.send_signal(signal.SIGSTOP)
    assert "no answer" in await fault_of(sampler_of(kind="wifi", timeout=0.2))


def in_range(bus, *points):
    """Start NetworkManager with these (name, address) pairs. Returns the access points' paths."""
    bus.start(NM, "--template", "networkmanager")
    adapter = bus.call("/org/freedesktop", MOCK, "AddWiFiDevice", "ssi", "wifi0", "wlan0", 100)
    paths = []
    for number, (name, address) in enumerate(points):
        arguments = (adapter, f"ap{number}", "", address, 2, 2412, 54000, 90 - number, 0)
        paths.append(bus.call("/org/freedesktop", MOCK, "AddAccessPoint", "ssssuuuyu", *arguments))
        bus.set(paths[-1], f"{NM}.AccessPoint", Ssid=("ay", name.encode()))
    return paths


async def test_the_addresses_that_are_invented_on_iwd_never_count(bus):
    paths = in_range(bus, ("a", "00:01:02:00:00:00"), ("b", "00:01:02:9A:00:01"), ("c", "00:00:00:00:00:00"))
    assert 'set use = "name"' in await fault_of(sampler_of(kind="wifi"))
    assert await values_of(sampler_of(kind="wifi", use="name")) == ["a", "b", "c"]
    bus.set(paths[2], f"{NM}.AccessPoint", HwAddress=("s", "02:00:00:00:00:01"))
    assert await values_of(sampler_of(kind="wifi")) == ["00:01:02:9a:00:01", "02:00:00:00:00:01"]


async def test_the_documented_threshold_is_met_by_a_single_access_point(bus):
    in_range(bus, ("home", "02:00:00:00:00:01"))
    policy = re.findall(r"```toml\n(.*?)```", (Path(__file__).parents[3] / "docs/sources.md").read_text(), re.DOTALL)[
        -1
    ]
    assert len(await values_of(sampler_of(kind="wifi"))) >= tomllib.loads(policy)["features"]["networks"]["at_least"]


def forget_spelling(path):
    """Make an agent's state as it was before it recorded a spelling."""
    file = json.loads(path.read_text())
    del file["state"]["current"]["profile"]["spelling"]
    file["sha256"] = hashlib.sha256(json.dumps(file["state"]).encode()).hexdigest()
    path.write_text(json.dumps(file))


def test_a_name_matches_as_typed_and_an_earlier_enrolment_keeps_its_spelling(bus, sandbox, tmp_path):
    name, escaped = "Tablet\u00a0of\u00a0Ana", r"Tablet\xa0of\xa0Ana"
    in_range(bus, (name, "02:00:00:00:00:01"))
    carrier = start_carrier(sandbox, '[features.networks]\nkind = "set"\nsize = 2\nat_least = 1\n')
    environment = {"DBUS_SYSTEM_BUS_ADDRESS": os.environ["DBUS_SYSTEM_BUS_ADDRESS"]}
    agent = sandbox.agent('[sources.networks]\nkind = "wifi"\nuse = "name"\n', environment)

    def enrol(value):
        (tmp_path / "profile.json").write_text(json.dumps({"networks": [value]}))
        done = ppia(agent, "enroll", "--profile", tmp_path / "profile.json", stdin=invite(carrier, "ana"))
        assert done.returncode == 0, done.stderr

    enrol(escaped)
    forget_spelling(next(agent.folder.rglob("device.json")))
    assert ppia(agent, "auth").returncode == 0
    enrol(name)
    assert json.loads(ppia(agent, "sample", "--json").stdout) == {"networks": ["Tablet of Ana"]}
    assert ppia(agent, "auth").returncode == 0


async def test_bluetooth_counts_devices_that_are_present_and_keep_their_address(bus):
    bus.start("org.bluez", "--template", "bluez5")
    assert "no Bluetooth adapter" in await fault_of(sampler_of(kind="bluetooth"))
    bus.call("/", "org.bluez.Mock", "AddAdapter", "ss", "hci0", "laptop")
    heard, connected, private, paired, static = (f"{start}:00:00:00:00:01" for start in ("02", "06", "42", "46", "c2"))
    paths = {
        address: bus.call("/", "org.bluez.Mock", "AddDevice", "sss", "hci0", address.upper(), "gadget")
        for address in (heard, connected, private, paired, static)
    }
    bus.call("/", "org.bluez.Mock", "ConnectDevice", "ss", "hci0", connected.upper())
    for address in (private, paired, static):
        bus.set(paths[address], "org.bluez.Device1", AddressType=("s", "random"), Paired=("b", address == paired))
    bus.add("/", "/org/bluez/hci0/away", "org.bluez.Device1", Address=("s", "0A:00:00:00:00:01"), Paired=("b", True))
    bus.add("/", "/org/bluez/hci0/bad", "org.bluez.Device1", Connected=("b", True))

    assert await values_of(sampler_of(kind="bluetooth")) == [connected, heard, paired, static]
    assert await values_of(sampler_of(kind="bluetooth", connected_only=True)) == [connected]


async def test_cell_towers(bus):
    root, location = "/org/freedesktop/ModemManager1", f"{MM}.Modem.Location"
    bus.start(MM, "--is-object-manager", MM, root, MM)

    def add_modem(number, code, enabled=1):
        bus.add(root, f"{root}/Modem/{number}", location, [("GetLocation", "", "a{uv}", code)], Enabled=("u", enabled))

    sampler = sampler_of(kind="cell")
    assert "no modem" in await fault_of(sampler)
    add_modem(0, "ret = {}", enabled=4)
    assert "--location-enable-3gpp" in await fault_of(sampler)
    add_modem(1, f"raise dbus.exceptions.DBusException('secret', name='{MM}.Error.Core.Unauthorized')")
    assert (await fault_of(sampler)).endswith(f"allow it in a polkit rule for {MM}.Location")
    add_modem(2, "ret = {}")
    assert await values_of(sampler) == []
    assert "no modem is on a network" in detail_of(sampler)
    for number, cell in enumerate(["001,01,FFFE,00D30156,6F", "001,1,84CD,2BAF", "001,01,0,0,0", "nonsense"], 3):
        add_modem(number, f"ret = {{1: '{cell}'}}")
    assert await values_of(sampler) == ["1-1-111-13828438", "1-1-33997-11183"]
