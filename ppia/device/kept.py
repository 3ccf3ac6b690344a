"""The connection that a typing desk keeps between two checks of its watch, so that most checks need no handshake."""

import trio

Stream = trio.SSLStream[trio.abc.Stream]
Route = tuple[str, bytes]  # the carrier's address, and the fingerprint of the key that the handshake showed

# Less than a carrier keeps one by default, and less than routers remember an idle connection.
_KEEP_SECONDS = 80.0


class KeptConnection:
    """Holds at most one. The carrier may have closed it meanwhile, so whoever takes it must be ready for that."""

    def __init__(self) -> None:
        self._held: tuple[Route, Stream, float] | None = None

    async def take(self, route: Route) -> Stream | None:
        held, self._held = self._held, None
        if held is None:
            return None
        kept_for, stream, since = held
        if kept_for == route and trio.current_time() - since < _KEEP_SECONDS:
            return stream
        await trio.aclose_forcefully(stream)
        return None

    async def keep(self, route: Route, stream: Stream) -> None:
        earlier, self._held = self._held, (route, stream, trio.current_time())
        if earlier:
            await trio.aclose_forcefully(earlier[1])

    async def aclose(self) -> None:
        held, self._held = self._held, None
        if held:
            await trio.aclose_forcefully(held[1])
