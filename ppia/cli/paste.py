"""Takes an invitation from the command line, from standard input, or from a paste at a terminal.

A paste needs care. Mail wraps an invitation over ten lines, and whatever this program leaves unread goes to the shell,
which runs it and keeps it in its history. So we read until the invitation is whole, and then throw away the rest of the
paste.
"""

import os
import select
import sys
import termios
from collections.abc import Sequence

import click

from ppia.errors import BadInput
from ppia.inputs.text import decode_leniently
from ppia.wire.invitation import MAX_INVITATION_CHARS, Invitation, decode_invitation, find_invitations, has_begun

# A paste comes in bursts, above all over ssh. After this long without input, it is over.
_QUIET_SECONDS = 0.7


def _more_arrives(terminal: int) -> bool:
    return bool(select.select([terminal], [], [], _QUIET_SECONDS)[0])


def _rest_of_paste(terminal: int) -> bytes:
    """Whatever is still coming. That includes an unfinished last line, which a terminal normally holds back."""
    usual = termios.tcgetattr(terminal)
    by_character = termios.tcgetattr(terminal)
    by_character[3] &= ~(termios.ICANON | termios.ECHO)
    by_character[6][termios.VMIN] = 1
    by_character[6][termios.VTIME] = 0
    termios.tcsetattr(terminal, termios.TCSANOW, by_character)
    try:
        rest = b""
        while _more_arrives(terminal) and (chunk := os.read(terminal, 2**16)):
            rest = (rest + chunk)[:MAX_INVITATION_CHARS]
        return rest
    finally:
        termios.tcsetattr(terminal, termios.TCSAFLUSH, usual)


def _from_prompt(terminal: int) -> str:
    click.echo("Paste the invitation, then press Enter:", err=True)
    pasted = b""
    while len(pasted) <= MAX_INVITATION_CHARS and (line := os.read(terminal, 2**16)):
        pasted += line
        text = decode_leniently(pasted)
        if find_invitations(text):
            break
        if not _more_arrives(terminal):
            if not line.strip() or not has_begun(text):
                break
            click.echo("It is not whole yet. Paste the rest and press Enter, or press Enter twice to stop.", err=True)
    return decode_leniently(pasted + _rest_of_paste(terminal))


def _from_file(data: bytes) -> str:
    text = decode_leniently(data)  # The invitation is ASCII, so the code page of the words around it does not matter.
    if not text.strip():
        raise BadInput("no invitation was given; pass it as an argument or on standard input", "bad-invitation")
    if not has_begun(text):  # A saved mail may have its whole text in base64.
        import email

        parts = (part.get_payload(decode=True) for part in email.message_from_bytes(data).walk())
        return "\n".join(decode_leniently(part) for part in parts if isinstance(part, bytes))
    return text


def read_invitation(arguments: Sequence[str]) -> Invitation:
    """The invitation in the command line's `arguments`. With none, or only "-", it is on standard input."""
    text = " ".join(arguments)
    at_terminal = os.isatty(0)
    if not arguments or text == "-":
        if at_terminal:
            return decode_invitation(_from_prompt(0))
        return decode_invitation(_from_file(sys.stdin.buffer.read(MAX_INVITATION_CHARS + 1)))
    if at_terminal and has_begun(text) and not find_invitations(text):
        # It was pasted after the command's name, and the shell took only its first line.
        text += "\n" + decode_leniently(_rest_of_paste(0))
    return decode_invitation(text)
