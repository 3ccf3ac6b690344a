"""Which sign-ins confirm a stamp? The real sudo, su, login and pam_oath answer, with the lines of docs/pam.md."""

import subprocess
from pathlib import Path

import pytest

from tests.library.pam.programs import ADDED_FACTOR, CODES, CONFIG, SHORTCUT, Run
from tests.support.pam_machine import ACCOUNT, CONFIRM, HELPER, OTHER_ACCOUNT, PASSWORD
from tests.support.stand_in import accept, result

WRONG = "wrong"
FAULT = "fault"
PASSES = Run(admitted=True, passwords=0, codes=0)
ASKS_ONCE = Run(admitted=True, passwords=1, codes=0)


@pytest.fixture
def answers(agent, issuer):
    """Sets the agent's next answers, such as "ticket a", "stamped a" or FAULT. The last one repeats."""

    def answers(*planned):
        ahead = list(planned)

        def answer(request):
            kind, _, stamp = ahead[0].partition(" ")
            if len(ahead) > 1:
                ahead.pop(0)
            sign_in = {"sub": "alice", "aud": request["audience"], "nonce": request["nonce"], "stamp": stamp}
            token = issuer.token(sub=None, aud=None, nonce=None, **{kind: sign_in})
            if kind == "stamped":
                yield accept(request, token)
            elif kind == "ticket":
                yield result(request, decision="reject", token=token)
            else:
                yield {"type": "error", "code": "carrier-down", "detail": "invented", "status": 3}

        agent.answer = answer

    return answers


def test_these_are_the_lines_of_the_page():
    page = (Path(__file__).parents[3] / "docs" / "pam.md").read_text()
    page = page.replace("/opt/ppia/bin/python -I -m ppia pam", HELPER).replace("/etc/users", "/run/etc/users")
    assert f"{SHORTCUT}\n{CONFIRM}\n" in page
    assert f"{ADDED_FACTOR}\n{CONFIRM}\n" in page


def test_sudo_confirms_the_latest_stamp_and_only_for_its_own_service(machine, programs, answers):
    answers("ticket a", "ticket b", "stamped b")
    assert programs.sudo(WRONG, PASSWORD) == Run(admitted=True, passwords=2, codes=0)
    assert machine.confirmed("sudo") == ["b"]
    assert programs.sudo() == PASSES
    assert programs.run("sudo -S -k -i", PASSWORD) == ASKS_ONCE
    assert "sudo-i needs the password or code once" in programs.shown
    assert machine.confirmed("sudo-i") == ["b"]


def test_a_wrong_password_confirms_nothing_nor_does_a_later_sudo_that_needs_none(machine, programs, answers):
    answers("ticket a")
    assert programs.sudo(WRONG, WRONG, WRONG) == Run(admitted=False, passwords=3, codes=0)
    assert not programs.sudo().admitted  # The prompt is given up.
    assert len(machine.pending()) == 1
    assert programs.run("sudo -n nice id") == PASSES  # NOPASSWD
    assert programs.sudo(options=f"-k -u {ACCOUNT}") == PASSES  # sudo asks nobody who stays themselves.
    assert machine.confirmed("sudo") == []


def test_a_cached_timestamp_confirms_nothing(machine, programs, answers):
    answers("ticket a", "ticket b")
    assert programs.sudo(PASSWORD, options="") == ASKS_ONCE
    assert not programs.sudo().admitted
    assert programs.sudo(options="") == PASSES
    assert machine.confirmed("sudo") == ["a"]


def test_an_accept_on_a_later_try_does_not_confirm_the_earlier_denial(machine, programs, answers):
    answers("ticket a", "ticket b", "stamped a")
    assert programs.sudo(PASSWORD) == ASKS_ONCE
    assert programs.sudo(WRONG) == ASKS_ONCE
    assert machine.confirmed("sudo") == ["a"]


def test_after_a_fault_on_the_last_try_the_password_works_and_confirms_nothing(machine, programs, answers):
    answers("ticket a", FAULT)
    assert programs.sudo(WRONG, PASSWORD).admitted
    assert machine.confirmed("sudo") == []


def test_su_confirms_after_the_password_and_not_for_root(machine, programs, answers):
    answers("stamped a")
    assert not programs.su(WRONG).admitted
    assert programs.su(account="root") == PASSES  # pam_rootok
    assert machine.confirmed("su") == []
    assert programs.su(PASSWORD) == ASKS_ONCE
    assert programs.su() == PASSES


def test_a_weaker_module_below_the_line_gets_no_stamp_for_root(machine, programs, answers):
    programs.use(f"{SHORTCUT}\nauth sufficient pam_rootok.so")
    answers("stamped a")
    assert programs.run(f"su - {ACCOUNT}", account="root") == PASSES
    assert machine.confirmed("su-l") == []


def test_login_confirms_only_after_that_accounts_own_password(machine, programs, answers):
    answers("stamped a")
    assert programs.login(ACCOUNT, WRONG, OTHER_ACCOUNT, PASSWORD).admitted
    assert "login needs the password or code once" in programs.shown
    assert not (machine.stamps / "confirmed").exists()
    assert programs.login(ACCOUNT, PASSWORD) == ASKS_ONCE
    assert programs.login(ACCOUNT) == PASSES


def test_nologin_holds_in_the_documented_place_and_the_check_fails_in_the_place_above(machine, programs, agent):
    def check():
        return subprocess.run(machine.inside(*HELPER.split(), "--check"), capture_output=True, text=True)

    machine.write("nologin", "Closed for repairs.\n")
    assert not programs.login(ACCOUNT).admitted
    assert "Closed for repairs" in programs.shown
    assert check().returncode == 0

    lines = (machine.folder / "pam.d/login").read_text().replace(SHORTCUT, "")
    machine.write("pam.d/login", f"{SHORTCUT}\n{lines}")
    assert programs.login(ACCOUNT) == PASSES
    done = check()
    assert (done.returncode, "a verdict skips 'pam_nologin.so'" in done.stderr) == (2, True)


def test_by_default_a_sudo_without_a_terminal_is_refused(machine, programs, agent):
    machine.write("etc/pam.toml", CONFIG)
    assert not programs.sudo().admitted
    assert "foreground of a terminal" in programs.shown


def test_as_an_added_factor_the_code_and_the_password_confirm_together(machine, programs, answers):
    programs.use(ADDED_FACTOR)
    answers("stamped a")
    assert not programs.sudo("000000", PASSWORD, CODES[0], WRONG).admitted
    assert machine.confirmed("sudo") == []
    assert programs.sudo(CODES[1], PASSWORD) == Run(admitted=True, passwords=1, codes=1)
    assert programs.sudo(PASSWORD) == ASKS_ONCE
    assert not programs.sudo(WRONG).admitted
    answers(FAULT)
    assert programs.sudo(CODES[2], PASSWORD) == Run(admitted=True, passwords=1, codes=1)
