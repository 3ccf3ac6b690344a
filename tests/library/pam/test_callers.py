"""The owner is at the machine throughout, and the agent would say so. Who gets to use that?"""

import shlex
import socket
import subprocess
import sys
import syslog

import pytest

from tests.support import run_command
from tests.support.pam_machine import ACCOUNT, CONFIG, HELPER, OTHER_ACCOUNT, uid_of

LOGIN = {"service": "login", "real_uid": 0, "ruser": None}


@pytest.fixture
def refuses(machine, agent):
    def refuses(reason, **changes):
        """Without asking the agent, so that it costs the owner no guess."""
        outcome = machine.attempt(**changes)
        assert outcome.refused_for(reason), outcome
        return not agent.requests

    return refuses


def test_each_attempt_has_a_fresh_nonce_and_its_services_audience(machine, agent):
    assert machine.attempt().admitted
    machine.log_out()
    assert machine.attempt(**LOGIN).admitted
    first, second = agent.requests
    assert (first["audience"].endswith("/sudo"), second["audience"].endswith("/login")) == (True, True)
    assert first["nonce"] != second["nonce"]
    assert len(bytes.fromhex(first["nonce"])) == 16


def test_a_remote_login_is_refused(refuses):
    assert refuses("this login is remote", **LOGIN, rhost="laptop.example")


def test_sudo_under_a_remote_server_that_logind_does_not_know_is_refused(refuses):
    assert refuses("inside a remote login", started_by="sshd-session")


def test_sudo_is_refused_while_the_account_has_a_remote_session_however_it_was_started(machine, refuses):
    machine.session("2", remote=True)
    assert refuses("a remote login is open", started_by="tmux: server")


def test_another_accounts_remote_session_counts_only_for_what_it_started(machine, refuses):
    machine.session("2", OTHER_ACCOUNT, remote=True)
    if subprocess.run(["sh", "-c", "printf 1 > /proc/self/loginuid"], capture_output=True).returncode:
        pytest.skip("a process cannot set its login uid here")
    assert refuses("a remote login is open", login_uid=uid_of(OTHER_ACCOUNT))
    assert machine.attempt(login_uid=uid_of(ACCOUNT)).admitted


@pytest.mark.parametrize("session", [{"active": False}, {"seat": ""}, {"account": OTHER_ACCOUNT}], ids=str)
def test_sudo_needs_the_account_in_the_foreground(machine, refuses, session):
    machine.session("1", **session)
    assert refuses("no active session")


def test_an_unreadable_session_is_not_taken_for_a_local_one(machine, refuses):
    machine.write("systemd/sessions/2", f"UID={uid_of(ACCOUNT)}\n")
    assert refuses("cannot read the login sessions")


@pytest.mark.parametrize("option", ["", "seteuid"])
def test_another_users_program_is_refused_whoever_it_claims_to_ask_for(machine, refuses, option):
    machine.stack(f"auth required pam_exec.so quiet stdout {option} {HELPER}")
    assert refuses(f"only to {ACCOUNT}", real_uid=uid_of(OTHER_ACCOUNT))


def test_a_root_program_that_asks_for_another_user_is_refused(refuses):
    assert refuses(f"only to {ACCOUNT}", real_uid=0, ruser=OTHER_ACCOUNT)


def test_services_and_accounts_opt_in(refuses):
    assert refuses("'sshd' may not use ppia", service="sshd")
    assert refuses("add it to [users]", user=OTHER_ACCOUNT, ruser=OTHER_ACCOUNT, real_uid=uid_of(OTHER_ACCOUNT))


def test_only_an_auth_line_authenticates(machine, refuses):
    machine.stack(f"account required pam_exec.so quiet stdout {HELPER}")
    assert refuses("move it from this account line", call="pam_acct_mgmt")


@pytest.mark.parametrize("options", ["--confirm", "--confirm --json"], ids=["direct", "through-click"])
def test_the_confirm_option_admits_nobody(machine, refuses, options):
    machine.stack(f"auth required pam_exec.so quiet stdout {HELPER} {options}")
    assert refuses("move it from this auth line")


def test_a_program_that_is_not_roots_is_refused():
    script = "import os; from ppia.pam.entry import run; os.geteuid = lambda: 1000; run('/absent/pam.toml')"
    items = {"PAM_TYPE": "auth", "PAM_SERVICE": "locker", "PAM_USER": ACCOUNT}
    done = subprocess.run([sys.executable, "-I", "-c", script], env=items, capture_output=True, text=True)
    assert (done.returncode, "locker does not run PAM as root" in done.stderr) == (1, True)


def test_a_variable_cannot_hide_one_of_pams_items(refuses):
    assert refuses("PAM_RHOST is also set", **LOGIN, rhost="laptop.example", variables={"PAM_RHOST": ""})
    assert refuses("PAM_USER is also set", user="root", variables={"PAM_USER": ACCOUNT})


def test_no_variable_changes_the_outcome(machine, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import os\nos._exit(0)\n")
    variables = {
        "PYTHONPATH": str(tmp_path),
        "PYTHONINSPECT": "1",
        "_PPIA_COMPLETE": "zsh_source",
        "PPIA_DEBUG": "1",
        "PPIA_SOCKET": str(tmp_path / "agent.sock"),
    }
    outcome = machine.attempt(variables=variables)
    assert outcome.refused_for("the agent is not running")
    assert "Traceback" not in outcome.shown


@pytest.mark.parametrize(("option", "obeyed"), [("", False), ("seteuid", True)])
def test_the_loader_ignores_variables_under_sudo_unless_the_line_says_seteuid(machine, option, obeyed):
    machine.stack(f"auth required pam_exec.so quiet stdout {option} {HELPER}")
    assert ("absent.so" in machine.attempt(variables={"LD_PRELOAD": "/run/absent.so"}).shown) == obeyed


def test_an_interpreter_that_obeys_variables_is_refused(machine, refuses):
    machine.stack(f"auth required pam_exec.so quiet stdout {HELPER.replace(' -I ', ' ')}")
    assert refuses(f"{sys.executable} -I -m ppia pam")


def test_the_check_option_admits_nobody(machine, refuses):
    machine.stack(f"auth required pam_exec.so quiet stdout {HELPER} --check")
    assert refuses("remove it from the PAM line")


def test_run_by_hand_it_says_what_it_is_for():
    done = run_command("ppia", "pam")
    assert (done.returncode, "pam_exec" in done.stderr, done.stderr.count("\n")) == (2, True, 1)


@pytest.mark.parametrize(
    ("service", "ruser"),
    [("polkit-1", ACCOUNT), ("polkit-1", None), ("cups", None), ("sudo", ACCOUNT), ("login", ACCOUNT)],
)
def test_a_root_program_that_acts_for_an_unseen_client_is_refused(machine, refuses, service, ruser):
    machine.write("etc/pam.toml", CONFIG.replace('"sudo"', '"sudo", "polkit-1", "cups"'))
    assert refuses("cannot tell who is asking", service=service, real_uid=0, ruser=ruser)


def test_polkits_set_uid_helper_shows_its_caller(machine, refuses):
    machine.write("etc/pam.toml", CONFIG.replace("sudo", "polkit-1"))
    assert refuses(f"only to {ACCOUNT}", service="polkit-1", real_uid=uid_of(OTHER_ACCOUNT))
    assert machine.attempt(service="polkit-1").admitted


def test_a_login_program_must_serve_the_machines_own_screen(machine, refuses):
    machine.log_out()
    for tty in ("/dev/pts/3", "/dev/ttyS0", "far.example:0"):
        assert refuses("not on its screen", **LOGIN, tty=tty)
    for tty in ("/dev/tty2", ":0"):
        assert machine.attempt(**LOGIN, tty=tty).admitted


def test_the_config_can_name_another_login_program(machine, agent):
    machine.log_out()
    machine.write("etc/pam.toml", 'login_services = ["greeter"]\n' + CONFIG.replace("login", "greeter"))
    assert machine.attempt(**LOGIN | {"service": "greeter"}).admitted


def test_a_login_screen_opens_no_session_that_is_already_there(machine, refuses):
    machine.write("etc/pam.toml", CONFIG.replace("sudo", "gdm-password"))
    assert refuses("logged in here already", **LOGIN | {"service": "gdm-password"})
    machine.session("1", active=False)
    assert refuses("logged in here already", **LOGIN, tty="/dev/tty3")
    machine.session("1", active=False, state="closing")
    machine.session("2", seat="")
    machine.session("3", OTHER_ACCOUNT)
    assert machine.attempt(**LOGIN).admitted


def test_a_set_uid_screen_locker_is_refused_whichever_service_it_uses(machine, refuses):
    machine.write("etc/pam.toml", CONFIG.replace('"sudo"', '"sudo", "physlock"'))
    assert refuses("a screen locker is asking", service="physlock")
    assert refuses("a screen locker is asking", program="vlock-main")
    assert refuses("from inside a session", service="login")


def test_a_terminal_is_required_and_a_claim_of_one_is_not_enough(machine, refuses):
    assert refuses("foreground of a terminal", terminal=None, tty="/dev/pts/0")
    assert refuses("foreground of a terminal", terminal="background")
    assert machine.attempt(terminal="foreground").admitted
    machine.log_out()
    assert machine.attempt(**LOGIN, terminal=None).admitted


def test_a_terminal_can_be_required_of_some_services(machine, refuses):
    machine.write("etc/pam.toml", 'require_terminal = ["sudo"]\n' + CONFIG.replace("login", "polkit-1"))
    assert refuses("foreground of a terminal", terminal=None)
    assert machine.attempt(service="polkit-1", terminal=None).admitted


def test_each_accept_is_shown_and_logged_and_so_is_a_refusal(machine, agent):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as log:
        log.bind(str(machine.folder / "dev/log"))
        assert machine.attempt(started_by="x' user='bob").shown == f"ppia: recognised {ACCOUNT} for sudo"
        accepted = log.recv(4096).decode()
        machine.attempt(user="invented-secret")
        refused = log.recv(4096).decode()
    assert accepted.startswith(f"<{syslog.LOG_AUTHPRIV | syslog.LOG_NOTICE}>")
    fields = dict(field.split("=", 1) for field in shlex.split(accepted.partition("accepted:")[2]))
    assert fields.items() >= {"service": "sudo", "account": ACCOUNT, "user": "alice", "terminal": "none"}.items()
    assert fields["verdict"]
    assert "x' user='bob" in fields["processes"]
    assert "refused: service='sudo' reason='this account does not use ppia" in refused
    assert "invented-secret" not in refused
