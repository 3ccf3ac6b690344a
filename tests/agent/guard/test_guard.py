"""The parts of `ppia-agent guard` that need no running systemd. tests/system/vm/trial.py covers the rest."""

import pwd
import tomllib

import pytest

from ppia.errors import BadInput
from ppia_agent.config import parse_config
from ppia_agent.guard.layout import CONFIG_FOLDER, Layout, layout_of
from ppia_agent.guard.system import new_config, with_action


def directory_returns(monkeypatch, name):
    monkeypatch.setattr(pwd, "getpwnam", lambda _: pwd.struct_passwd((name, "x", 1234, 1234, "", "/", "/bin/sh")))


@pytest.mark.parametrize("person", ["ana", "nina.roy@example.org", 'CORP\\o"neil', "zoë"])
def test_a_new_config_is_valid_and_keeps_any_name_as_text(monkeypatch, person):
    directory_returns(monkeypatch, person)
    table = tomllib.loads(new_config(person, "ppia-guard@1000.service", "observe"))
    parse_config(table, "the config", CONFIG_FOLDER)
    assert (table["serves"], table["watch"]["action"]) == (person, "observe")


@pytest.mark.parametrize(
    "watch",
    [
        "",
        "[watch]\n",
        "[watch]\naction = 'observe'  # for now\n",
        '[watch]\r\n  action="observe"\r\nwhen_unavailable = "lock"\r\n',
        '[watch]\naction = ["notify-send", "who is this?"]\n',
        '[watch]\naction = "lock"\n',
    ],
)
def test_switching_to_lock_changes_nothing_else(watch):
    text = f'# Root wrote this.\nserves = "ana"\n{watch}[web]\norigins = ["https://shop.example.org"]\n'
    edited, before = with_action(text, "lock", "ana.toml"), tomllib.loads(text)
    assert tomllib.loads(edited) == before | {"watch": before.get("watch", {}) | {"action": "lock"}}
    assert edited.count("#") == text.count("#")


@pytest.mark.parametrize("text", ['watch = { action = "observe" }\n', "[watch\n"])
def test_a_config_that_cannot_be_edited_safely_is_refused(text):
    with pytest.raises(BadInput, match=r'ana\.toml .* set action = "lock"'):
        with_action(text, "lock", "ana.toml")


@pytest.mark.parametrize(
    ("person", "instance"), [("ana", "ana"), ("nina.roy@example.org", "1234"), ("a" * 21, "1234"), ("007", "1234")]
)
def test_a_name_that_fits_no_account_gives_way_to_the_uid(person, instance):
    layout = Layout(person, 1234)
    assert (layout.account, layout.service) == (f"ppia-guard-{instance}", f"ppia-guard@{instance}.service")


@pytest.mark.parametrize(("name", "cause"), [("root", "cannot be guarded"), ("no-such-person", "no account named")])
def test_who_cannot_be_guarded(name, cause):
    with pytest.raises(BadInput, match=cause):
        layout_of(name)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("ppia-guard-ana", "agent's own account"), ("../ana", "no slash"), ("a\nb", "printable"), ("é" * 47, "92 bytes")],
)
def test_a_directory_cannot_hand_out_a_harmful_name(monkeypatch, name, cause):
    directory_returns(monkeypatch, name)
    with pytest.raises(BadInput, match=cause):
        layout_of("ana")
