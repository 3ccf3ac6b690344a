"""One small HTTP/1.1 exchange for each connection, on h11, under the same deadline and cap as any stranger."""

import json
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from http import HTTPStatus
from typing import Any, NamedTuple

import h11
import trio

from ppia.errors import Unavailable
from ppia.service.logs import log
from ppia_carrier.admission import Lobby
from ppia_carrier.config import Limits
from ppia_carrier.store.database import StoreError

MAX_HEAD_BYTES = 8192
MAX_BODY_BYTES = 16384


class Request(NamedTuple):
    headers: dict[bytes, bytes]
    body: bytes


class Response(NamedTuple):
    status: HTTPStatus
    body: bytes
    content_type: str
    headers: tuple[tuple[str, str], ...] = ()


Routes = Mapping[str, tuple[str, Callable[[Request], Awaitable[Response]]]]


def json_response(document: Any, status: HTTPStatus = HTTPStatus.OK, *headers: tuple[str, str]) -> Response:
    return Response(status, json.dumps(document).encode(), "application/json", headers)


async def _read(connection: h11.Connection, stream: trio.abc.Stream) -> tuple[h11.Request, bytes]:
    head, body, head_bytes = None, b"", 0
    while True:
        event = connection.next_event()
        if event is h11.NEED_DATA:
            if connection.they_are_waiting_for_100_continue:
                await stream.send_all(connection.send(h11.InformationalResponse(status_code=100, headers=[])))
            if head is None and head_bytes == MAX_HEAD_BYTES:
                raise h11.RemoteProtocolError("head too large", HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE)
            data = await stream.receive_some(MAX_BODY_BYTES if head else MAX_HEAD_BYTES - head_bytes)
            head_bytes += len(data)
            connection.receive_data(bytes(data))
        elif isinstance(event, h11.Request):
            head = event
        elif isinstance(event, h11.Data):
            body += event.data
            if len(body) > MAX_BODY_BYTES:
                raise h11.RemoteProtocolError("body too large", HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
        elif isinstance(event, h11.EndOfMessage) and head:
            return head, body
        else:
            raise trio.BrokenResourceError


async def _route(routes: Routes, head: h11.Request, body: bytes) -> Response:
    path = head.target.decode("latin-1").partition("?")[0]
    if path not in routes:
        return json_response({"error": "not_found"}, HTTPStatus.NOT_FOUND)
    method, handler = routes[path]
    if head.method.replace(b"HEAD", b"GET") != method.encode():
        return json_response({"error": "method_not_allowed"}, HTTPStatus.METHOD_NOT_ALLOWED, ("Allow", method))
    try:
        return await handler(Request(dict(head.headers), body))
    except StoreError as error:
        log.error("%s", error)
        return json_response({"error": "temporarily_unavailable"}, HTTPStatus.SERVICE_UNAVAILABLE)


async def serve_http(routes: Routes, lobby: Lobby, limits: Limits, stream: trio.abc.Stream) -> None:
    connection, wants_body = h11.Connection(h11.SERVER), True
    with suppress(Unavailable, trio.BrokenResourceError), lobby.place(limits):
        try:
            head, body = await _read(connection, stream)
            response, wants_body = await _route(routes, head, body), head.method != b"HEAD"
        except h11.RemoteProtocolError as error:
            response = json_response({"error": "invalid_request"}, HTTPStatus(error.error_status_hint))
        headers = [
            ("Content-Type", response.content_type),
            ("Content-Length", str(len(response.body))),
            ("Cache-Control", "no-store"),
            ("Connection", "close"),
            *response.headers,
        ]
        start = h11.Response(status_code=response.status, reason=response.status.phrase, headers=headers)
        await stream.send_all(connection.send(start) + (response.body if wants_body else b""))
        await stream.aclose()
