"""Retiring the keys of a person's own agent, which whoever sat at the desk may have copied.

It works from the agent's files, so the agent need not be running. The person can write those, and they say which server
to connect to. So root does not open them: a child process does, with the person's rights.
"""

import multiprocessing
import os
import pwd
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import msgspec
import trio
from msgspec.structs import replace

from ppia.device.authentication import ask_standing, retire
from ppia.device.credentials import Credentials
from ppia.errors import BadInput, Denied, PpiaError, Unavailable
from ppia.wire.messages import MOST_NEWS, News
from ppia_agent.config import load_config
from ppia_agent.guard.layout import Layout
from ppia_agent.keyring import CopiedState, DamagedState, StateFile

_SECONDS = 120  # enough for each key's own deadline


class Retirement(NamedTuple):
    devices: list[str]  # those whose keys earn nothing now
    damaged: list[Path]  # files whose keys could not be read, and so may still count


async def _retire(credentials: Credentials, news: tuple[News, ...], address: str | None) -> None:
    with suppress(Denied):  # The key is revoked already, or was never enrolled.
        for start in range(0, len(news), MOST_NEWS):  # An alarm that still waits could not be told afterwards.
            await ask_standing(credentials, address, news=news[start : start + MOST_NEWS])
        await retire(credentials, address)


async def retire_keys(folders: list[Path], address: str | None) -> Retirement:
    """Retire every key in these state folders. A file keeps its keys until the carrier has answered for them all."""
    done = Retirement([], [])
    for folder in folders:
        file = StateFile(folder)
        try:
            state = file.read()
        except CopiedState:  # These are the keys of the machine that this one was cloned from, which still needs them.
            continue
        except DamagedState:
            done.damaged.append(file.path)
            continue
        keys = [each for each in (*state.unconfirmed, state.current) if each]
        for credentials in keys:
            try:
                await _retire(credentials, state.news, address)
            except PpiaError as error:
                raise Unavailable(
                    f"the keys in {file.path} are not retired: {error}. Run this again, or have the operator revoke "
                    f"that device of {credentials.identity.user}, and delete the file",
                    error.code,
                ) from None
        if keys:
            await file.update(lambda state: replace(state, current=None, unconfirmed=(), news=()))
            done.devices.extend(each.identity.device for each in keys if each.identity.device)
    return done


def _as_the_person(layout: Layout) -> Retirement:
    account = pwd.getpwnam(layout.person)
    os.initgroups(account.pw_name, account.pw_gid)
    os.setgid(account.pw_gid)
    os.setuid(account.pw_uid)
    home = Path(account.pw_dir)
    address = None
    with suppress(BadInput):  # Without a usable config, the address in the invitation is the best that there is.
        address = load_config(home / ".config/ppia/agent.toml").carrier
    # The second is the state of an agent that was started by hand.
    folders = [layout.own_agent_state, home / ".local/state/ppia"]
    return trio.run(retire_keys, [folder for folder in folders if os.access(folder, os.F_OK)], address)


class _Answer(msgspec.Struct):
    """It travels as JSON, because root must not unpickle what a process with the person's rights has written."""

    devices: list[str] = []
    damaged: list[str] = []
    error: tuple[str, str] | None = None  # its text and its code


def _answer(layout: Layout, parent: Connection) -> None:
    try:
        done = _as_the_person(layout)
        answer = _Answer(done.devices, list(map(str, done.damaged)))
    except PpiaError as error:
        answer = _Answer(error=(str(error), error.code))
    parent.send_bytes(msgspec.json.encode(answer))


def retire_own_keys(layout: Layout) -> Retirement:
    """The person can stop or kill the child, or have it read an endless file. None of that passes for success."""
    receiving, sending = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=_answer, args=(layout, sending))
    child.start()
    sending.close()
    answer = _Answer(error=(f"retiring {layout.person}'s old keys did not finish; try again", Unavailable.code))
    try:
        with receiving, suppress(EOFError):
            if receiving.poll(_SECONDS):
                answer = msgspec.json.decode(receiving.recv_bytes(), type=_Answer)
    finally:
        child.kill()
        child.join()
    if answer.error:
        raise Unavailable(*answer.error)
    return Retirement(answer.devices, list(map(Path, answer.damaged)))
