"""SIGHUP, and what a changed config or policy means for enrolled devices."""

import json

import pytest
from click.testing import CliRunner

from ppia.device.authentication import ask_standing
from ppia.errors import BadInput
from ppia.wire import messages as m
from ppia_agent.cli import cli as agent_cli
from tests.support import PROFILE, invite, operate, sites
from tests.support.devices import Device
from tests.support.services import OWNERS_SITES, STRANGERS_SITES, accepted, sites_policy

RELOADED = "reloaded the configuration"
KEPT = "reload failed, the old configuration stays in force"


def change_policy(carrier, **keys):
    carrier.settings["policy"].write_text(sites_policy(**keys))
    return carrier.reload()


def due(carrier, device):
    return [row["device"] for row in operate(carrier, "devices", device.user, "--due")]


async def test_a_new_threshold_applies_at_once_even_to_a_session_under_way(own_carrier):
    device = await Device.enrol(own_carrier, sites(PROFILE))
    assert await accepted(device)
    async with device.challenged() as (channel, challenge):
        assert change_policy(own_carrier, at_least=4) == RELOADED
        await channel.send(await device.respond(challenge, OWNERS_SITES))
        assert isinstance(await channel.receive(), m.Reject)
    change_policy(own_carrier, at_least=1)
    assert await accepted(device, STRANGERS_SITES)
    assert due(own_carrier, device) == []


async def test_a_changed_shape_leaves_a_device_working_and_due_until_it_enrols_again(own_carrier):
    device = await Device.enrol(own_carrier, sites(PROFILE))
    assert change_policy(own_carrier, size=6, at_least=4) == RELOADED
    assert await accepted(device)
    assert not await accepted(device, STRANGERS_SITES)
    assert due(own_carrier, device) == [device.id]
    assert (await ask_standing(device.credentials, None)).outdated

    invitation = invite(own_carrier, device.user)
    device = await Device.enrol(own_carrier, sites(PROFILE), invitation=invitation, previous=device)
    assert due(own_carrier, device) == []
    assert not await accepted(device)
    assert await accepted(device, sites(PROFILE))


async def test_new_lockout_settings_apply(own_carrier):
    device = await Device.enrol(own_carrier, sites(PROFILE))
    own_carrier.configure({"lockout.attempts": 1, "lockout.first": "1h"})
    assert own_carrier.reload() == RELOADED
    await device.authenticate(STRANGERS_SITES)
    assert isinstance(await device.authenticate(OWNERS_SITES), m.Locked)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"lockout.atempts": 3}, "'attempts'"),
        ({"verdict_lifetime": "soon"}, "verdict_lifetime"),
        ({"policy": "absent.toml"}, "absent.toml"),
        ({"monitor": "off"}, "a change of monitor needs a restart"),
    ],
)
async def test_a_bad_config_changes_nothing_and_says_why(own_carrier, settings, reason):
    device = await Device.enrol(own_carrier, sites(PROFILE))
    own_carrier.settings["policy"].write_text(sites_policy(at_least=4))
    own_carrier.configure(settings)
    status = own_carrier.reload()
    assert status.startswith(KEPT) and reason in status
    assert f"error: {status}" in own_carrier.log
    assert await accepted(device)


async def test_a_bad_policy_keeps_a_good_config_out_too_and_check_finds_it(own_carrier):
    device = await Device.enrol(own_carrier, sites(PROFILE))
    assert operate(own_carrier, "check")[0]["features"] == ["sites"]
    own_carrier.configure({"lockout.attempts": 1})
    status = change_policy(own_carrier, at_least=6)
    assert status.startswith(KEPT) and "at_least" in status
    with pytest.raises(BadInput, match="at_least"):
        operate(own_carrier, "check")
    assert not await accepted(device, STRANGERS_SITES)
    assert await accepted(device)


async def test_one_devices_threshold_touches_no_other_and_outlasts_a_reload(own_carrier):
    device, other = [await Device.enrol(own_carrier, sites(PROFILE)) for _ in range(2)]
    assert operate(own_carrier, "thresholds", device.id, "sites=4")[0]["own"] == {"sites": 4}
    change_policy(own_carrier, at_least=2)
    assert (await accepted(device), await accepted(other)) == (False, True)
    assert operate(own_carrier, "thresholds", device.id, "--clear")[0]["thresholds"] == {"sites": 2}
    assert await accepted(device)
    changes = [row["thresholds"] for row in operate(own_carrier, "audit", device.id) if row["event"] == "thresholds"]
    assert changes == [{"sites": 4}, {}]


async def test_a_bad_threshold_is_refused_whole(own_carrier):
    device = await Device.enrol(own_carrier, sites(PROFILE))
    for setting, reason in {"sites=0": "1 to 5", "sites=6": "1 to 5", "site=4": "'sites'", "4": "FEATURE="}.items():
        with pytest.raises(BadInput, match=reason):
            operate(own_carrier, "thresholds", device.id, "sites=4", setting)
    with pytest.raises(BadInput, match="neither an active device"):
        operate(own_carrier, "thresholds", "nobody", "sites=4")
    assert operate(own_carrier, "thresholds", device.id)[0]["own"] == {}


def source(name):
    return f'[sources.{name}]\nkind = "command"\ncommand = ["echo", "{name}.example"]\n'


def test_the_agent_reloads_its_sources_and_keeps_them_through_a_bad_config(sandbox):
    agent = sandbox.agent(source("first"))

    def check():
        return CliRunner().invoke(agent_cli, ["check", "--json", "--config", str(agent.config_path)])

    agent.config_path.write_text(source("second"))
    assert json.loads(check().stdout) == {"sources": ["second"]}
    assert agent.reload() == RELOADED
    for text, reason in {"workers = 1\n": "needs a restart", '[sources.x]\nkind = "browsr"': "'browser'"}.items():
        agent.config_path.write_text(text)
        status = agent.reload()
        assert status.startswith(KEPT) and reason in status and status in agent.log
        assert agent.client.sample()["sample"] == {"second": ["second.example"]}
    assert isinstance(check().exception, BadInput)
