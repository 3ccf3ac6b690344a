import json
import os
import subprocess
from pathlib import Path

import pytest

from ppia.errors import BadInput
from ppia.pam.config import load_config
from tests.support import run_command
from tests.support.pam_machine import ACCOUNT, ASK, CONFIG, CONFIRM, HELPER, uid_of

OUTSIDE = 'sockets = "../ppia"\n' + CONFIG  # outside the namespaces, /run/ppia is not the invented machine's


@pytest.fixture
def config(machine):
    return machine.write("etc/pam.toml", OUTSIDE)


@pytest.mark.parametrize("name", ["etc/pam.toml", "etc/jwks.json", "etc", "ppia", "."])
@pytest.mark.parametrize("fault", ["owner", "group", "everybody", "sticky"])
def test_whatever_another_user_could_change_is_refused(machine, config, name, fault):
    assert load_config(config).users == {ACCOUNT: "alice"}
    path = machine.folder / name
    if fault == "owner":
        os.chown(path, uid_of(ACCOUNT), 0)
    else:
        path.chmod({"group": 0o775, "everybody": 0o757, "sticky": 0o1777}[fault])
    with pytest.raises(BadInput, match=f"{path} is not root's|others can write to {path};"):
        load_config(config)


def test_links_are_followed_only_through_roots_own_folders(machine, config):
    keys, middle = machine.folder / "etc/jwks.json", machine.folder / "middle"
    middle.mkdir(0o755)
    (middle / "link").symlink_to(keys.rename(machine.folder / "keys.json"))
    keys.symlink_to("../middle/link")
    assert load_config(config).keys
    middle.chmod(0o777)  # both ends are still root's, but the link between them can be swapped
    with pytest.raises(BadInput, match=f"others can write to {middle}"):
        load_config(config)


def test_a_loop_of_links_and_a_relative_path_are_refused(machine, config, monkeypatch):
    (machine.folder / "loop").symlink_to("loop")
    with pytest.raises(BadInput, match="loop of links"):
        load_config(machine.folder / "loop")
    monkeypatch.chdir(config.parent)
    with pytest.raises(BadInput, match="whole path"):
        load_config(Path(config.name))


def test_the_helper_refuses_keys_that_the_user_could_replace(machine, agent):
    os.chown(machine.folder / "etc/jwks.json", uid_of(ACCOUNT), 0)
    assert machine.attempt().refused_for("/run/etc/jwks.json is not root's")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (OUTSIDE.replace("version = 1", "version = 2"), "upgrade ppia"),
        (OUTSIDE.replace("services", "service"), "did you mean 'services'"),
        (OUTSIDE.replace('["sudo", "login"]', '"sudo"'), "list the PAM services"),
        (OUTSIDE.replace('"alice"', "true"), "give each account its name"),
        (OUTSIDE.partition("[users]")[0], "give each account its name"),
        (OUTSIDE + 'timeout = "10s"', "move it above"),
        ('timeout = "soon"\n' + OUTSIDE, "not a duration"),
        ("timeout = inf\n" + OUTSIDE, "not a duration"),
        ("keys = 1\n" + OUTSIDE, "must be a path"),
        ('keys = "absent.json"\n' + OUTSIDE, "cannot read"),
        ("services: sudo", "not valid TOML"),
        ('require_terminal = "yes"\n' + OUTSIDE, "must be true, false or a list"),
        ('require_terminal = ["sduo"]\n' + OUTSIDE, "did you mean 'sudo'"),
        (OUTSIDE + "require_terminal = true", "move it above"),
    ],
    ids=lambda value: value if "\n" not in value else "",
)
def test_a_mistake_is_named(config, text, cause):
    config.write_text(text)
    with pytest.raises(BadInput, match=cause):
        load_config(config)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_check_reads_a_config_however_it_was_saved(config, encoding):
    text = 'timeout = "1m"\n' + OUTSIDE.replace("alice", " zoe\u0308").replace("sudo", "Sudo")
    config.write_text(text, encoding, newline="\r\n")
    done = run_command("ppia", "pam", "--check", "--config", config, "--json")
    assert json.loads(done.stdout) == {"services": ["sudo", "login"], "users": {ACCOUNT: "zo\xeb"}, "timeout": 60}


@pytest.mark.parametrize(
    ("line", "account", "user"),
    [
        ('ana.lee = "ana"', "ana.lee", "ana"),
        ('ana.b.lee = "ana"  # a comment', "ana.b.lee", "ana"),
        (f'{ACCOUNT}.lee = "ana"', f"{ACCOUNT}.lee", "ana"),
        ('ana@corp.example = "ana"', "ana@corp.example", "ana"),
        ('zoë = "zoe"', "zoë", "zoe"),
        ("ana = ana@corp.example", "ana", "ana@corp.example"),
        *(
            (f'"CORP\\{name}" = "x"', f"CORP\\{name}", "x")
            for name in ("nina", "tom", "bob", "ana", "ursula", "o'hara")
        ),
        ('CORP\\nina = "nina"', "CORP\\nina", "nina"),
        ('nina = "CORP\\nina"', "nina", "CORP\\nina"),
        ('ana = "CORP\\ana"', "ana", "CORP\\ana"),
    ],
)
@pytest.mark.parametrize("ending", ["", "\n"])
def test_a_badly_quoted_name_is_named_with_a_line_that_works(config, line, account, user, ending):
    config.write_text(OUTSIDE + line + ending)
    with pytest.raises(BadInput) as raised:
        load_config(config)
    assert f"entry {account}:" in str(raised.value)
    config.write_text(OUTSIDE + str(raised.value).partition("; write ")[2])
    assert load_config(config).users[account] == user


def test_the_check_warns_until_sudo_i_is_covered_too(machine):
    def warnings():
        done = subprocess.run(machine.inside(*HELPER.split(), "--check"), capture_output=True, text=True, check=True)
        return done.stderr

    machine.stack(f"auth sufficient {ASK}", CONFIRM)
    machine.write("pam.d/sudo-i", f"# auth required pam_exec.so {HELPER}\n@include common-auth\n")
    assert [cure in warnings() for cure in ("same lines in /etc/pam.d/sudo-i", "add it to services")] == [True, True]
    machine.write("pam.d/sudo-i", "auth include sudo\naccount include sudo\n")
    machine.write("etc/pam.toml", CONFIG.replace("login", "sudo-i"))
    assert not warnings()
