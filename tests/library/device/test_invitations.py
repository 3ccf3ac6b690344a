"""An invitation's way from the operator to the agent: through mail or chat, and then a terminal."""

import html
import json
import os
import pty
import quopri
import random
import select
import subprocess
from contextlib import contextmanager
from email.message import EmailMessage

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppia.errors import BadInput
from ppia.lab.trial.daemon import python_module
from ppia.wire.invitation import Invitation, decode_invitation, encode_invitation
from tests.support import PROFILE, enrolled_agent, invite, ppia, run_command, write_json
from tests.support.stand_in import stand_in

INVITATION = Invitation("carrier.example:7443", random.Random(1).randbytes(420) + b"\xfb\xef\xbe" * 2, bytes(range(32)))
WORD = encode_invitation(INVITATION)
ENROLLED = {"state": "enrolled", "user": "ana", "device": "d1", "suite": "ristretto", "features": ["a"], "warnings": []}


def wrapped(text=WORD, margin="", ending="\n", width=72):
    return ending.join(margin + text[start : start + width] for start in range(0, len(text), width))


MAIL = f"Hello Ana,\n\nyour invitation (it starts with ppia1_) is\n\n{wrapped()}.\n\nRegards,\nthe help desk"
TEXTS = {
    "sentence": f"Your invitation: {WORD}.",
    "glued": f"invitation-{WORD}-thanks",
    "mail": MAIL,
    "long mail": "An earlier message.\n" * 2000 + MAIL,
    "quoted twice": wrapped(margin="> > ", ending="\r\n"),
    "initials": wrapped(margin="AL> "),
    "chat": wrapped(margin="[2026-01-05 12:01] Ana Lee: ") + " see you",
    "list": wrapped(margin=" - "),
    "box": wrapped(margin="│ ", ending=" │\n"),
    "shell": wrapped(ending=" \\\n"),
    "broken prefix": wrapped("x" * 69 + WORD, margin="> "),
    "hyphenated": wrapped(ending="-\n"),
    "soft hyphens": wrapped(ending="\xad\u200b"),
    "dashes": WORD.replace("--", "—"),
    "markdown": "**" + WORD.replace("_", "\\_") + "**",
    "html": "<p>" + html.escape(wrapped(margin="> ")).replace("\n", "<br>\n") + "</p>",
    "json": json.dumps({"invitation": wrapped(), "user": "ana"}),
    "quoted-printable": quopri.encodestring(f"Grüße: {WORD}".encode()).decode(),
    "twice": f"{WORD}\n\n{wrapped(margin='> ')}",
    "after a cut one": f"{WORD[:100]}... Sorry, here is all of it: {WORD}",
}


@pytest.mark.parametrize("name", TEXTS)
def test_it_is_found_in_the_text_around_it(name):
    assert decode_invitation(TEXTS[name]) == INVITATION


NOISE = st.text("pia1_-Az09=<>.'&; \n\\é”")


@given(NOISE, NOISE, st.integers(10, 200))
def test_whatever_stands_before_and_after_it(before, after, width):
    assert decode_invitation(before + wrapped(width=width) + after) == INVITATION


def test_two_different_ones_are_not_guessed_between():
    other = encode_invitation(Invitation("carrier.example:7443", b"x", bytes(32)))
    with pytest.raises(BadInput, match="2 different invitations"):
        decode_invitation(f"Use {other}\n> {WORD}")


@pytest.fixture
def agent(sandbox, monkeypatch):
    """A stand-in that enrols with anything, and keeps the requests."""
    monkeypatch.setenv("PPIA_SOCKET", str(sandbox.folder / "agent.sock"))
    with stand_in(sandbox.folder / "agent.sock", lambda request: [{"type": "result", "result": ENROLLED}]) as agent:
        yield agent


class Terminal:
    def __init__(self, keyboard):
        self._keyboard, self.shown = keyboard, ""

    def type(self, text):
        os.write(self._keyboard, text.replace("\n", "\r").encode())

    def wait_for(self, words):
        while words not in self.shown:
            assert select.select([self._keyboard], [], [], 60)[0], self.shown
            self.shown += os.read(self._keyboard, 2**16).decode()

    def finish(self):
        """The command's exit status, and the first line that the shell reads after it."""
        self.wait_for("status=")
        self.type("next\n")
        self.wait_for(";end")
        status, _, line = self.shown.rpartition("status=")[2].partition(";end")[0].partition(";")
        return int(status), line.rpartition("read=")[2]


@contextmanager
def enroll_at_a_terminal(*arguments, redirect=""):
    keyboard, terminal = pty.openpty()
    script = f'"$@" {redirect}; echo "status=$?;"; read -r line; echo "read=$line;end"'
    command = ["setsid", "--ctty", "sh", "-c", script, "sh", *python_module("ppia", "enroll", *arguments)]
    with subprocess.Popen(command, stdin=terminal, stdout=terminal, stderr=terminal):
        try:
            yield Terminal(keyboard)
        finally:
            os.close(terminal)
            os.close(keyboard)  # This hangs up, which ends whatever still waits.


def test_a_pasted_mail_is_read_whole_and_nothing_is_left_for_the_shell(agent):
    with enroll_at_a_terminal() as terminal:
        terminal.wait_for("Paste the invitation")
        terminal.type(MAIL)
        assert terminal.finish() == (0, "next")
    assert agent.requests[0]["invitation"] == WORD


def test_it_can_be_pasted_in_pieces(agent):
    with enroll_at_a_terminal() as terminal:
        terminal.type(WORD[:100] + "\n")
        terminal.wait_for("not whole yet")
        terminal.type(WORD[100:] + "\n")
        assert terminal.finish() == (0, "next")


def test_a_damaged_paste_ends_at_an_empty_line_and_leaves_nothing_either(agent):
    with enroll_at_a_terminal() as terminal:
        terminal.type(wrapped(WORD[:200] + WORD[201:]) + "\n\n")
        assert terminal.finish() == (2, "next")
    assert "cut short or damaged" in terminal.shown
    assert not agent.requests


def test_a_paste_after_the_commands_name_is_taken_from_the_shell(agent):
    first, _, others = wrapped().partition("\n")
    with enroll_at_a_terminal(first) as terminal:
        terminal.type(others)
        assert terminal.finish() == (0, "next")


def test_it_is_taken_from_several_arguments_and_from_saved_mails(agent):
    mail = EmailMessage()
    mail.set_content(MAIL, cte="base64")
    assert run_command("ppia", "enroll", "--", *wrapped().split()).returncode == 0
    assert run_command("ppia", "enroll", stdin=mail.as_string()).returncode == 0
    assert run_command("ppia", "enroll", stdin=f"Grüße, {MAIL}", encoding="latin-1").returncode == 0
    assert [request["invitation"] for request in agent.requests] == [WORD] * 3


@pytest.mark.parametrize(
    ("until", "keystrokes", "words"),
    [
        (None, 6000, "Learning until you have typed about 6,000 keystrokes"),
        ("2027-01-02", 6000, "Learning until 2027-01-02, and until you have typed about 6,000 keystrokes"),
        ("2027-01-02", None, "Learning until 2027-01-02; the agent"),
    ],
)
def test_learning_says_when_it_ends(agent, until, keystrokes, words):
    learning = {"state": "learning", "until": until, "keystrokes": keystrokes, "warnings": []}
    agent.answer = lambda request: [{"type": "result", "result": learning}]
    assert words in run_command("ppia", "enroll", WORD).stdout


def test_another_carriers_invitation_asks_at_a_terminal_and_needs_replace_elsewhere(sandbox, carrier, paillier_carrier):
    agent = enrolled_agent(sandbox, paillier_carrier)
    profile, file = write_json(sandbox.folder / "profile.json", PROFILE), sandbox.folder / "invitation.txt"
    options = "--socket", agent.socket_path, "--profile", profile
    file.write_text(invite(carrier, "ana"))

    with enroll_at_a_terminal(*options) as terminal:
        terminal.type(f"{wrapped(file.read_text())}\ny\n")  # A line of the paste is no answer.
        terminal.wait_for("Replace the enrolment? [y/N]")
        terminal.type("\n")
        assert terminal.finish() == (1, "next")
    assert agent.client.status()["device"] == agent.device

    with enroll_at_a_terminal(*options, redirect=f"< {file}") as terminal:
        terminal.wait_for("[y/N]")
        terminal.type("y\n")
        assert terminal.finish() == (0, "next")
    assert agent.client.status()["user"] == "ana"

    invitation = invite(paillier_carrier)
    unasked = ppia(agent, "enroll", "--profile", profile, stdin=invitation)
    assert (unasked.returncode, "add --replace" in unasked.stderr) == (2, True)
    assert agent.client.status()["user"] == "ana"
    told = ppia(agent, "enroll", "--profile", profile, "--replace", stdin=invitation)
    assert (told.returncode, "warning: this invitation is another carrier's" in told.stderr) == (0, True)
