"""`ppia enroll`, `auth`, `status` and `sample` as a person runs them: exit statuses, and errors of one line."""

import json
import os
import pty
import subprocess

import click
import msgspec
import pytest
from click.testing import CliRunner

from ppia.cli import cli
from ppia.lab.trial.daemon import python_module
from ppia.wire.invitation import decode_invitation, encode_invitation
from ppia_agent.cli import cli as agent_cli
from ppia_carrier.cli import cli as carrier_cli
from tests.support import (
    OWNER,
    PROFILE,
    STRANGER,
    enrolled_agent,
    invite,
    operate,
    ppia,
    start_carrier,
    write_json,
)


def assert_fails(done, status, cause):
    assert done.returncode == status, done.stderr
    [line] = done.stderr.splitlines()
    assert cause in line


def test_a_persons_whole_journey(sandbox, carrier, tmp_path):
    agent = sandbox.agent()
    profile, owner, stranger = (write_json(tmp_path / f"{i}.json", v) for i, v in enumerate((PROFILE, OWNER, STRANGER)))
    assert_fails(ppia(agent, "auth"), 3, "not enrolled")
    assert "run 'ppia enroll'" in ppia(agent, "status").stdout
    enrolled = ppia(agent, "enroll", "--profile", profile, "--json", stdin=invite(carrier) + "\r\n")
    device = json.loads(enrolled.stdout)["device"]

    accepted, rejected = (ppia(agent, "auth", "--sample", sample) for sample in (owner, stranger))
    assert (accepted.returncode, accepted.stdout, accepted.stderr) == (0, "Accepted.\n", "")
    assert (rejected.returncode, rejected.stdout) == (1, "Rejected.\n")
    verdict = ppia(agent, "auth", "--sample", "-", "--audience", "shop", "--nonce", "n", stdin=json.dumps(OWNER))
    assert verdict.stdout.strip().count(".") == 2
    shouted = write_json(tmp_path / "shouted.json", {"sites": ["Chess.Example."], "places": ["1, 2"]})
    assert ppia(agent, "sample", "--sample", shouted).stdout.split()[:4] == [
        "sites:",
        "chess.example",
        "places:",
        "1,2",
    ]

    while agent.client.authenticate(STRANGER).decision != "locked":
        pass
    locked = ppia(agent, "auth", "--sample", owner, "--json")
    assert (locked.returncode, json.loads(locked.stdout)["decision"]) == (1, "locked")
    ticket = ppia(agent, "auth", "--sample", owner, "--audience", "shop")
    # Advice to enrol again comes first, if the agent has heard by now that it is due.
    assert (ticket.returncode, ticket.stderr.splitlines()[-1].startswith("Locked out")) == (1, True)
    assert ticket.stdout.strip().count(".") == 2
    assert "locked out; wait" in ppia(agent, "status").stdout
    operate(carrier, "revoke", device)
    assert_fails(ppia(agent, "auth", "--sample", owner), 1, "revoked")
    assert agent.client.status()["state"] == "revoked"
    agent.stop()
    assert_fails(ppia(agent, "status"), 3, "start it with 'ppia-agent run'")


def test_bad_input_and_bad_carriers_lose_nothing(sandbox, carrier, paillier_carrier, tmp_path):
    agent = enrolled_agent(sandbox, carrier)
    state = (agent.state_folder / "device.json").read_bytes()
    profile, invitation = write_json(tmp_path / "profile.json", PROFILE), invite(carrier)
    (tmp_path / "cut.json").write_text('{"sites": [')

    def aimed_at(address):
        return encode_invitation(msgspec.structs.replace(decode_invitation(invitation), address=address))

    for arguments, status, cause in [
        (["auth", "--sample", tmp_path / "absent.json"], 2, "No such file"),
        (["auth", "--sample", tmp_path / "cut.json"], 2, "not valid JSON"),
        (["auth", "--sample", write_json(tmp_path / "long.json", {"typing": [1]})], 2, "expected 3 numbers"),
        (["auth", "--nonce", ""], 2, "1 to 255 printable"),
        (["auth", "--smaple"], 2, "--sample"),
        (["enroll"], 2, "no invitation"),
        (["enroll", invitation[:-9], "--profile", profile], 2, "cut short"),
        (["enroll", invitation, "--learn", "soon"], 2, "soon"),
        (["enroll", aimed_at(sandbox.reserve_address()), "--profile", profile], 3, "cannot reach the carrier"),
        (["enroll", aimed_at(paillier_carrier.settings["address"]), "--profile", profile], 3, "wrong certificate"),
    ]:
        assert_fails(ppia(agent, *arguments), status, cause)
    assert (agent.state_folder / "device.json").read_bytes() == state

    agent.config_path.write_text(f'carrier = "{sandbox.reserve_address()}"')
    agent.reload()
    down = ppia(agent, "auth", "--json")
    assert_fails(down, 3, "cannot reach the carrier")
    assert json.loads(down.stdout)["error"] == "carrier-down"
    assert agent.client.status()["state"] == "unavailable"


def test_long_work_shows_a_progress_bar_on_a_terminal(sandbox, tmp_path):
    policy = 'suite = "paillier"\n[features.sites]\nkind = "set"\nsize = 16\nat_least = 1\n'
    agent = enrolled_agent(sandbox, start_carrier(sandbox, policy), profile={"sites": ["a"]}, config="workers = 1")
    screen, terminal = pty.openpty()
    sample = write_json(tmp_path / "sample.json", {"sites": ["a"]})
    command = python_module("ppia", "auth", "--socket", agent.socket_path, "--sample", sample)
    subprocess.run(command, stderr=terminal, env=os.environ | {"TERM": "xterm"}, check=False)
    assert b"Authenticating" in os.read(screen, 2**16)
    os.close(screen)
    os.close(terminal)


def commands_of(group):
    """Each command that does something, with the words that name it."""
    for name in group.list_commands(click.Context(group)):
        command = group.get_command(click.Context(group), name)
        if isinstance(command, click.Group):
            yield from (([name, *words], inner) for words, inner in commands_of(command))
        else:
            yield [name], command


@pytest.mark.parametrize("group", [cli, agent_cli, carrier_cli], ids=lambda group: group.name)
def test_every_command_has_help_with_an_example_and_is_in_the_reference(group, request):
    reference = (request.config.rootpath / "docs" / "reference.md").read_text()
    for words, command in commands_of(group):
        typed = " ".join([group.name, *words])
        assert typed in CliRunner().invoke(group, [*words, "--help"]).stdout.partition("Example:")[2]
        assert typed in reference
        for option in command.params:
            assert not isinstance(option, click.Option) or option.opts[0] in reference
