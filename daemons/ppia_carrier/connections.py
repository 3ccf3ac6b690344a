"""One connection from a device. That is one session, except that the watch may begin another after each of its checks.

After the TLS handshake, the first message says what the device wants: to enrol or retire (`enrolment.py`), or to
authenticate or ask for its standing (`authentication.py`). Until an invitation or an enrolled key shows who is calling,
the connection waits in the `Lobby`, which limits how many may do so and for how long. Whatever goes wrong is logged
here, and the device is sent an error with a code.
"""

import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import trio

from ppia.errors import Denied, PpiaError, ProtocolError, Unavailable
from ppia.service.logs import log, log_bug
from ppia.wire import messages as m
from ppia.wire.channel import Channel, Disconnected, PeerError
from ppia.wire.states import Role
from ppia_carrier.authentication import authenticate, refuse_revoked, report_standing
from ppia_carrier.authority import key_fingerprint, server_stream
from ppia_carrier.books import Books, Ended
from ppia_carrier.carrier import Host
from ppia_carrier.enrolment import enrol, retire
from ppia_carrier.store import devices, invitations
from ppia_carrier.store.database import StoreError
from ppia_carrier.store.restore_notice import busy_if_restoring


async def _shake_hands(stream: trio.SSLStream[trio.abc.Stream]) -> bytes | None:
    """Returns the fingerprint of the caller's key, if it showed one."""
    try:
        await stream.do_handshake()
    except trio.BrokenResourceError:
        raise Disconnected("the TLS handshake failed", "tls") from None
    if stream.selected_alpn_protocol() != m.ALPN_NAME:
        raise ProtocolError(f"this carrier speaks only {m.ALPN_NAME}; upgrade the agent", "version")
    certificate = stream.getpeercert(binary_form=True)
    return key_fingerprint(certificate) if certificate else None


async def _identify(
    host: Host, books: Books, channel: Channel, key: bytes | None, first: m.Message
) -> Callable[[], Awaitable[str]]:
    """Check the caller's invitation or key, and return the function that runs the rest of the session."""
    if isinstance(first, m.Invite):
        invitation = await host.database.read(invitations.check, first.token, time.time())
        return partial(enrol, host, books, channel, first, invitation, key)
    if key is None:
        raise Denied("only an enrolled device's certificate may do this; enrol first", "unknown-device")
    assert isinstance(first, m.Begin | m.Propose | m.Probe | m.Retire)  # The table of states allows nothing else.
    try:
        if isinstance(first, m.Probe):
            return partial(report_standing, host, books, channel, first, await host.database.read(devices.find, key))
        if isinstance(first, m.Retire):
            return partial(retire, host, channel, await host.database.read(devices.find, key))
        device, stored = await host.database.read(devices.find_with_profiles, key)
        return partial(authenticate, host, books, channel, first, device, stored)
    except devices.Revoked as refusal:
        return partial(refuse_revoked, host, books, first, refusal)


def _for_the_device(error: Exception, identified: bool) -> PpiaError:
    """Log a failure, and return what the device may know of it."""
    if isinstance(error, StoreError):
        log.error("%s", error)
        return Unavailable("its store is failing; try again later, or tell the operator", error.code)
    if not isinstance(error, PpiaError):
        log_bug(error)
        return Unavailable("it met an internal error; tell the operator", "internal")
    # Anybody can fail to identify, or be told "busy", at will, and must not be able to flood the journal that way. A
    # revoked device has been logged already, with its name.
    worth_logging = identified and error.code != "busy" and not isinstance(error, devices.Revoked)
    log.log(logging.INFO if worth_logging else logging.DEBUG, "session ended, %s: %s", error.code, error)
    return error


async def _next_session(host: Host, channel: Channel, key: bytes) -> m.Message | None:
    """Its first message, or None if the connection is to be closed."""
    channel.start_over(m.FIRST_FRAME_BYTES)
    with host.kept.place(host.config.limits, key), suppress(Disconnected):
        return await channel.receive()
    return None


async def _serve(host: Host, books: Books, stream: trio.SSLStream[trio.abc.Stream]) -> None:
    channel = Channel(stream, Role.CARRIER, m.FIRST_FRAME_BYTES)
    session = None
    try:
        with host.lobby.place(host.config.limits):
            key = await _shake_hands(stream)
            first: m.Message | None = await channel.receive()
            assert first
            session = await _identify(host, books, channel, key, first)
        while True:
            books.record(Ended(await session()))
            session = None  # It holds the device's profiles, which a resting connection should not.
            if not (key and isinstance(first, m.Begin) and first.is_from_the_watch):
                return
            if (first := await _next_session(host, channel, key)) is None:
                return
            # The key is looked up again, so a revocation holds on a kept connection as on a new one.
            with host.lobby.place(host.config.limits):
                session = await _identify(host, books, channel, key, first)
    except Exception as raised:
        error = _for_the_device(await busy_if_restoring(host.database, raised), identified=session is not None)
        books.record(Ended("device-error" if isinstance(error, PeerError) else error.code))
        # Sending the error takes a place in the lobby too. A caller who has just lost one by silence gets no other.
        if session or error.code != "timeout":
            with suppress(Unavailable), host.lobby.place(host.config.limits):
                await channel.fail(error)


async def serve_device(host: Host, books: Books, tcp: trio.SocketStream) -> None:
    with server_stream(tcp, host.tls.current().devices) as stream:
        await _serve(host, books, stream)
