"""Reaching the carrier, and naming what went wrong on the way."""

import random
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import TypeVar

import trio

from ppia.clock import timestamp
from ppia.errors import BadInput, Denied, PpiaError, ProtocolError, Unavailable, os_reason
from ppia.tasks import deadline
from ppia.wire.address import Address, parse_address
from ppia.wire.channel import Channel, Disconnected, PeerError
from ppia.wire.messages import ALPN
from ppia.wire.states import Role

R = TypeVar("R")

CONNECT_SECONDS = 10.0
_NOT_YET_VALID, _EXPIRED = 9, 10  # OpenSSL's verification codes
_MEANINGS: dict[str, type[PpiaError]] = {"revoked": Denied, "unknown-device": Denied, "bad-invitation": BadInput}


def _tls_failure(address: Address, cause: BaseException | None) -> PpiaError:
    if isinstance(cause, ssl.SSLCertVerificationError):
        if cause.verify_code in (_NOT_YET_VALID, _EXPIRED):
            return Unavailable(
                f"the certificate of the carrier at {address} is not valid at {timestamp(time.time())}, the time on "
                "this device; check this clock and the carrier's",
                "clock",
            )
        return Unavailable(
            f"the server at {address} has the wrong certificate ({cause.verify_message}); if the carrier was set up "
            "anew, enrol again with a new invitation",
            "wrong-certificate",
        )
    if isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLEOFError | ssl.SSLSyscallError):
        return Unavailable(f"TLS with {address} failed ({cause.reason}); check that this is the carrier's port", "tls")
    return Disconnected(f"the connection to the carrier at {address} was lost before the session ended; try again")


async def open_tls(address: Address, context: ssl.SSLContext) -> trio.SSLStream[trio.SocketStream]:
    with deadline(CONNECT_SECONDS, f"the carrier at {address}"):
        try:
            tcp = await trio.open_tcp_stream(address.host, address.port)
        except OSError as error:
            cause = error.__cause__.exceptions[0] if isinstance(error.__cause__, ExceptionGroup) else error
            reason = os_reason(cause if isinstance(cause, OSError) else error).split(": ")[-1]
            raise Unavailable(
                f"cannot reach the carrier at {address} ({reason}); check the network and that it runs", "carrier-down"
            ) from None
        # Frames carry their lengths, so a missing close_notify truncates nothing unnoticed.
        stream = trio.SSLStream(tcp, context, server_hostname=address.host, https_compatible=True)
        try:
            await stream.do_handshake()
            if stream.selected_alpn_protocol() != ALPN:
                raise Unavailable(f"the server at {address} does not speak {ALPN}; check the port", "version")
        except BaseException as error:
            await trio.aclose_forcefully(stream)
            if isinstance(error, trio.BrokenResourceError):
                raise _tls_failure(address, error.__cause__) from None
            raise
    return stream


@asynccontextmanager
async def connect(address: str, context: ssl.SSLContext) -> AsyncIterator[Channel]:
    where = parse_address(address)
    stream = await open_tls(where, context)
    channel = Channel(stream, Role.DEVICE)
    try:
        yield channel
    except ProtocolError as error:
        await channel.fail(error)
        raise ProtocolError(f"refused the carrier's message: {error}; tell its operator", error.code) from None
    except PeerError as error:
        raise _MEANINGS.get(error.code, Unavailable)(str(error), error.code) from None
    except Disconnected as error:
        raise _tls_failure(where, error.__cause__) from None
    finally:
        await trio.aclose_forcefully(stream)


async def retry_while_busy(attempt: Callable[[], Awaitable[R]], seconds: float) -> R:
    """Back off with jitter, so that devices turned away together do not return together."""
    give_up, pause = trio.current_time() + seconds, 0.1
    while True:
        try:
            return await attempt()
        except Unavailable as error:
            if error.code != "busy" or trio.current_time() + 2 * pause >= give_up:
                raise
        await trio.sleep(random.SystemRandom().uniform(pause / 2, pause * 3 / 2))
        pause = min(2 * pause, 2.0)
