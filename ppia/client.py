"""Ask the local agent whether the owner is still at this device: `Client` blocks, and `AsyncClient` awaits.

Whatever is not a decision raises a `ppia.errors.PpiaError`. A program that does not trust the device must check the
token with `ppia.verdict`, and not rely on `accepted`.
"""

import os
import socket
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ppia.errors import ProtocolError, Unavailable, os_reason
from ppia.wire.local import Exchange, find_socket, peer_uid

__all__ = ["AsyncClient", "Client", "Result"]

_Values = Mapping[str, Sequence[Any]]
_Progress = Callable[[float], None]
_CHUNK_BYTES = 2**16


@dataclass(frozen=True)
class Result:
    """The agent's answer. Send its `token` to your server whatever the decision: a ticket saves a code."""

    decision: str  # accept, reject or locked
    token: str | None  # signed by the carrier: a verdict on accept, and otherwise a ticket, if one could be had
    audience: str
    nonce: str
    retry_after: int | None  # seconds, when locked
    warnings: list[str]
    seconds: float
    reason: str | None = None  # why the agent gave a reject without having a sample scored, if it did

    @property
    def accepted(self) -> bool:
        return self.decision == "accept"

    def __bool__(self) -> bool:
        """Without this, `if client.authenticate():` would admit anybody."""
        return self.accepted

    def __repr__(self) -> str:
        return f"Result(decision={self.decision!r})"  # no token, in case this is logged


def _text(value: object) -> str | None:
    return value if isinstance(value, str) else None


def _result(answer: dict[str, Any], exchange: Exchange) -> Result:
    match answer:
        case {"audience": str(audience), "nonce": str(nonce), "warnings": list(warnings)}:
            token = _text(answer.get("token"))
            reject = Result("reject", token, audience, nonce, None, warnings, exchange.elapsed)
            match answer:
                case {"decision": "accept"} if token:
                    return replace(reject, decision="accept")
                case {"decision": "locked", "retry_after": int(seconds)}:
                    return replace(reject, decision="locked", retry_after=seconds)
                case {"decision": "reject"}:
                    return replace(reject, reason=_text(answer.get("reason")))
    raise ProtocolError("the agent's answer holds no decision; check that this is a ppia agent's socket")


class _Endpoint:
    def __init__(self, socket_path: str | os.PathLike[str] | None = None, *, timeout: float | None = None) -> None:
        """Without `timeout`, a call waits a little longer than the agent does for that policy."""
        self.socket_path = find_socket() if socket_path is None else Path(socket_path)
        self._timeout = timeout

    def _exchange(self, kind: str, progress: _Progress | None = None, **fields: Any) -> Exchange:
        given = {name: dict(v) if isinstance(v, Mapping) else v for name, v in fields.items() if v is not None}
        return Exchange(kind, given, self._timeout, progress)

    def _enrolment(
        self,
        invitation: str,
        profile: _Values | None,
        learn: float | None,
        keep_carrier: bool,
        keep_user: bool,
        force: bool,
        progress: _Progress | None,
    ) -> Exchange:
        flags = {"keep_carrier": keep_carrier, "keep_user": keep_user, "force": force}
        return self._exchange("enroll", progress, invitation=invitation, profile=profile, learn=learn, **flags)

    def _check_owner(self, get_option: Callable[[int, int, int], bytes]) -> None:
        # Root may ask any user's agent. Nobody else hands an invitation or a sample to another user's program.
        if os.geteuid() != 0 and peer_uid(get_option) not in (0, os.geteuid()):
            raise Unavailable(f"{self.socket_path} is another user's socket; name your own agent's", "forbidden")

    def _unreachable(self, error: OSError) -> Unavailable:
        if isinstance(error, BlockingIOError):  # what connecting gives when the listen queue is full
            return Unavailable(f"too many callers wait for the agent at {self.socket_path}; try again shortly", "busy")
        return Unavailable(
            f"cannot reach the agent at {self.socket_path} ({os_reason(error)}); start it with 'ppia-agent run', or "
            "set PPIA_SOCKET",
            "agent-down",
        )


class Client(_Endpoint):
    def _ask(self, exchange: Exchange) -> dict[str, Any]:
        try:
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(exchange.seconds_left())
                connection.connect(str(self.socket_path))
                self._check_owner(connection.getsockopt)
                with suppress(BrokenPipeError):  # the agent may already have said why it will not listen
                    connection.sendall(exchange.request, socket.MSG_NOSIGNAL)
                while True:
                    connection.settimeout(exchange.seconds_left())
                    if (result := exchange.feed(connection.recv(_CHUNK_BYTES))) is not None:
                        return result
        except TimeoutError:
            raise exchange.timed_out() from None
        except OSError as error:
            raise self._unreachable(error) from None

    def authenticate(
        self,
        sample: _Values | None = None,
        *,
        audience: str | None = None,
        nonce: str | None = None,
        progress: _Progress | None = None,
    ) -> Result:
        """Features that `sample` leaves out come from the agent's sources."""
        exchange = self._exchange("authenticate", progress, sample=sample, audience=audience, nonce=nonce)
        return _result(self._ask(exchange), exchange)

    def enroll(
        self,
        invitation: str,
        profile: _Values | None = None,
        *,
        learn: float | None = None,
        keep_carrier: bool = True,
        keep_user: bool = True,
        force: bool = False,
        progress: _Progress | None = None,
    ) -> dict[str, Any]:
        """With `learn` seconds, or a keyboard source, this returns at once and the agent enrols when it has learnt.

        `keep_carrier` refuses to replace an enrolment at another carrier, and `keep_user` one of another user at the
        same. `force` enrols a profile that cannot pass.
        """
        return self._ask(self._enrolment(invitation, profile, learn, keep_carrier, keep_user, force, progress))

    def status(self) -> dict[str, Any]:
        return self._ask(self._exchange("status"))

    def sample(self, sample: _Values | None = None) -> dict[str, Any]:
        """The values that `authenticate` would use now. Nothing is sent to the carrier."""
        return self._ask(self._exchange("sample", sample=sample))

    def try_lock(self) -> dict[str, Any]:
        """Lock the screen as the watch would. The `outcome` is "locked", "partial", "requested" or "failed"."""
        return self._ask(self._exchange("lock"))

    def learn(self) -> dict[str, Any]:
        """Make the present typing a further profile. This and `pause` wait while polkit asks for the password."""
        return self._ask(self._exchange("learn"))

    def pause(self, seconds: float) -> dict[str, Any]:
        return self._ask(self._exchange("pause", seconds=seconds))

    def resume(self) -> dict[str, Any]:
        return self._ask(self._exchange("resume"))

    def report(self) -> dict[str, Any]:
        """Say "that was not me" of the latest alarm. The agent keeps it until the carrier can be reached."""
        return self._ask(self._exchange("report"))

    def follow(self, seen: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """What the person may want to be told. It waits, for some minutes at most, until that differs from `seen`."""
        return self._ask(self._exchange("follow", seen=seen))


class AsyncClient(_Endpoint):
    """The same calls for asyncio and trio. Cancelling one stops the agent's work on it."""

    async def _ask(self, exchange: Exchange) -> dict[str, Any]:
        import anyio.lowlevel  # Here, so that `ppia pam` and `ppia auth` start quickly.

        await anyio.lowlevel.checkpoint()
        try:
            with socket.socket(socket.AF_UNIX) as connection:
                # A Unix socket connects or fails at once. Under asyncio, anyio's `connect_unix` would spin while the
                # listen queue is full.
                connection.setblocking(False)
                connection.connect(str(self.socket_path))
                self._check_owner(connection.getsockopt)
                unsent = memoryview(exchange.request)
                with anyio.fail_after(exchange.seconds_left()), suppress(BrokenPipeError):
                    while unsent:
                        await anyio.wait_writable(connection)
                        sent = connection.send(unsent, socket.MSG_NOSIGNAL)
                        unsent = unsent[sent:]
                while True:
                    with anyio.fail_after(exchange.seconds_left()):
                        await anyio.wait_readable(connection)
                    if (result := exchange.feed(connection.recv(_CHUNK_BYTES))) is not None:
                        return result
        except TimeoutError:
            raise exchange.timed_out() from None
        except OSError as error:
            raise self._unreachable(error) from None

    async def authenticate(
        self,
        sample: _Values | None = None,
        *,
        audience: str | None = None,
        nonce: str | None = None,
        progress: _Progress | None = None,
    ) -> Result:
        exchange = self._exchange("authenticate", progress, sample=sample, audience=audience, nonce=nonce)
        return _result(await self._ask(exchange), exchange)

    async def enroll(
        self,
        invitation: str,
        profile: _Values | None = None,
        *,
        learn: float | None = None,
        keep_carrier: bool = True,
        keep_user: bool = True,
        force: bool = False,
        progress: _Progress | None = None,
    ) -> dict[str, Any]:
        return await self._ask(self._enrolment(invitation, profile, learn, keep_carrier, keep_user, force, progress))

    async def status(self) -> dict[str, Any]:
        return await self._ask(self._exchange("status"))

    async def sample(self, sample: _Values | None = None) -> dict[str, Any]:
        return await self._ask(self._exchange("sample", sample=sample))

    async def try_lock(self) -> dict[str, Any]:
        return await self._ask(self._exchange("lock"))

    async def learn(self) -> dict[str, Any]:
        return await self._ask(self._exchange("learn"))

    async def pause(self, seconds: float) -> dict[str, Any]:
        return await self._ask(self._exchange("pause", seconds=seconds))

    async def resume(self) -> dict[str, Any]:
        return await self._ask(self._exchange("resume"))

    async def report(self) -> dict[str, Any]:
        return await self._ask(self._exchange("report"))

    async def follow(self, seen: Mapping[str, Any] | None = None) -> dict[str, Any]:
        return await self._ask(self._exchange("follow", seen=seen))
