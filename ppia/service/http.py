"""The little HTTP/1.1 that both daemons speak: one small request on each connection, and one answer.

h11 does the parsing. This module adds the limits on size, and the headers that every answer carries. Deadlines, routes
and the number of open connections are left to the caller, since the carrier and the agent differ in all three.

A server library such as hypercorn would take over the connection. The daemons need it themselves, to count it against
their limits before its first byte, and in the agent to learn whose it is. They would also load a web framework that
their few routes do not need.
"""

import json
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from typing import Any, NamedTuple

import h11
import trio

MAX_HEAD_BYTES = 8192


class Request(NamedTuple):
    method: str
    path: str  # without the query
    headers: dict[bytes, bytes]  # by lower-case name
    body: bytes


class Response(NamedTuple):
    status: HTTPStatus
    body: bytes
    content_type: str
    headers: tuple[tuple[str, str], ...] = ()


Handler = Callable[[Request], Awaitable[Response]]


def json_response(document: Any, status: HTTPStatus = HTTPStatus.OK, *headers: tuple[str, str]) -> Response:
    return Response(status, json.dumps(document).encode(), "application/json", headers)


def _request(head: h11.Request, body: bytes) -> Request:
    headers: dict[bytes, bytes] = {}
    for name, value in head.headers:
        # A repeated header is one list, as RFC 9110 has it. So a second Origin cannot hide the first.
        headers[name] = headers[name] + b", " + value if name in headers else value
    return Request(head.method.decode(), head.target.decode("latin-1").partition("?")[0], headers, body)


async def _read(connection: h11.Connection, stream: trio.abc.Stream, max_body_bytes: int) -> Request:
    head, body, head_bytes = None, b"", 0
    while True:
        event = connection.next_event()
        if event is h11.NEED_DATA:
            if connection.they_are_waiting_for_100_continue:
                await stream.send_all(connection.send(h11.InformationalResponse(status_code=100, headers=[])))
            if head is None and head_bytes == MAX_HEAD_BYTES:
                raise h11.RemoteProtocolError("head too large", HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE)
            data = await stream.receive_some(max_body_bytes if head else MAX_HEAD_BYTES - head_bytes)
            head_bytes += len(data)
            connection.receive_data(bytes(data))
        elif isinstance(event, h11.Request):
            head = event
        elif isinstance(event, h11.Data):
            body += event.data
            if len(body) > max_body_bytes:
                raise h11.RemoteProtocolError("body too large", HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
        elif isinstance(event, h11.EndOfMessage) and head:
            return _request(head, body)
        else:
            raise trio.BrokenResourceError


async def answer_one_request(stream: trio.abc.Stream, handler: Handler, max_body_bytes: int) -> None:
    """Read a request, send the handler's answer, and close. Raises `trio.BrokenResourceError` if the peer has left."""
    connection, wants_body = h11.Connection(h11.SERVER), True
    try:
        request = await _read(connection, stream, max_body_bytes)
        response, wants_body = await handler(request), request.method != "HEAD"
    except h11.RemoteProtocolError as error:
        response = json_response({"error": "invalid_request"}, HTTPStatus(error.error_status_hint))
    headers = [
        ("Content-Type", response.content_type),
        ("Content-Length", str(len(response.body))),
        ("Cache-Control", "no-store"),
        # Without this, any web page could tell from a "no-cors" request that something answers on this port.
        ("Cross-Origin-Resource-Policy", "same-origin"),
        ("Connection", "close"),
        *response.headers,
    ]
    start = h11.Response(status_code=response.status, reason=response.status.phrase, headers=headers)
    await stream.send_all(connection.send(start) + (response.body if wants_body else b""))
    await stream.aclose()
