"""The console as a Starlette application, which Hypercorn serves on the carrier's own event loop.

All that a request costs, from its queries to its HTML, happens on one thread, a request at a time. So the loop stays
free for checks, and the console takes only one of the store's connections.
"""

import os
import time
from collections.abc import Awaitable, Callable
from functools import partial
from http import HTTPStatus
from importlib import resources
from typing import Any, cast
from urllib.parse import parse_qsl

import hypercorn
import hypercorn.trio
import jinja2
import trio
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.routing import Route

from ppia.clock import timestamp
from ppia.errors import BadInput, PpiaError
from ppia.service.logs import log_bug
from ppia_carrier.carrier import Carrier
from ppia_carrier.console import actions, gate, pages
from ppia_carrier.console.pages import Done, Page, View, Visit
from ppia_carrier.operations.site import Site
from ppia_carrier.store import sign_ins

MAX_FORM_BYTES = 2**16
_REQUEST_SECONDS = 30
_MOST_NOTICES = 100
_FILES = {"/console.css": "text/css", "/icon.svg": "image/svg+xml"}
_SIGN_IN = "On the carrier's machine, run “ppia-carrier console”, and open the link that it prints."

Notices = list[tuple[str, str]]  # each a tone and a sentence
Answer = Callable[[Request, dict[str, str]], Response]


async def _read_form(request: Request) -> dict[str, str]:
    body = b""
    with trio.fail_after(_REQUEST_SECONDS):
        async for chunk in request.stream():
            if len(body := body + chunk) > MAX_FORM_BYTES:
                raise BadInput(f"the form is larger than the limit of {MAX_FORM_BYTES} bytes")
    return dict(parse_qsl(body.decode(errors="replace"), keep_blank_values=True))


class Console:
    def __init__(self, carrier: Carrier) -> None:
        self._carrier = carrier
        self._one_at_a_time = trio.CapacityLimiter(1)
        self._notices: dict[str, Notices] = {}  # by session: what its last form did, until its next page has said so
        self._templates = jinja2.Environment(
            loader=jinja2.PackageLoader("ppia_carrier.console"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            auto_reload=False,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        self._templates.filters.update(ago=pages.ago, day_ago=pages.day_ago, timestamp=timestamp, number="{:,}".format)
        for name in self._templates.list_templates(["html"]):
            self._templates.get_template(name)

    def application(self) -> Starlette:
        routes = [Route("/sign-in", self._endpoint(self._sign_in))]
        routes += [Route(path, self._endpoint(partial(self._file, path))) for path in _FILES]
        for method, views in (("GET", pages.PAGES), ("POST", actions.ACTIONS)):
            for path, view in views.items():
                routes.append(Route(path, self._endpoint(partial(self._visit, view)), methods=[method]))

        async def no_such_page(request: Request, error: Exception) -> Response:
            return await self._endpoint(partial(self._visit, pages.not_found))(request)

        application = Starlette(routes=routes, exception_handlers={HTTPException: no_such_page})
        application.router.redirect_slashes = False  # That would answer before the gate has seen the host name.
        return application

    def _render(self, page: Page, **frame: Any) -> Response:
        values = {"operator": None, "notices": [], "now": time.time(), **frame, **page.values}
        return HTMLResponse(self._templates.get_template(page.template).render(values), page.status)

    def _endpoint(self, answer: Answer) -> Callable[[Request], Awaitable[Response]]:
        async def endpoint(request: Request) -> Response:
            try:
                if reason := gate.refusal(request.headers, self._carrier.config.console_url):
                    response = self._render(pages.message("Refused", reason, HTTPStatus.FORBIDDEN))
                else:
                    form = await _read_form(request) if request.method == "POST" else {}
                    response = await trio.to_thread.run_sync(answer, request, form, limiter=self._one_at_a_time)
            except (ClientDisconnect, trio.TooSlowError):
                response = Response(status_code=HTTPStatus.REQUEST_TIMEOUT)
            except PpiaError as error:
                response = self._render(pages.failure(error))
            except Exception as error:
                log_bug(error)
                words = "The console met an internal error. The carrier's log says where."
                response = self._render(pages.message("That failed", words, HTTPStatus.INTERNAL_SERVER_ERROR))
            response.headers.update(gate.HEADERS)
            return response

        return endpoint

    def _file(self, path: str, request: Request, form: dict[str, str]) -> Response:
        content = (resources.files("ppia_carrier.console") / "templates" / path.lstrip("/")).read_bytes()
        return Response(content, media_type=_FILES[path])

    def _sign_in(self, request: Request, form: dict[str, str]) -> Response:
        if request.method == "HEAD":  # A program that only looks at a link must not spend it.
            return Response()
        with self._carrier.database.transaction(write=True) as connection:
            session = sign_ins.spend_link(connection, request.query_params.get("token", ""), time.time())
        if session is None:
            words = f"This link has been used, or has expired. {_SIGN_IN}"
            return self._render(pages.message("Sign in", words, HTTPStatus.FORBIDDEN))
        response = RedirectResponse("/", HTTPStatus.SEE_OTHER)
        secure = self._carrier.config.console_url.startswith("https:")
        response.set_cookie(gate.COOKIE, session, secure=secure, httponly=True, samesite="strict")
        return response

    def _visit(self, view: View, request: Request, form: dict[str, str]) -> Response:
        carrier, session = self._carrier, request.cookies.get(gate.COOKIE, "")
        with carrier.database.transaction(write=False) as connection:
            operator = sign_ins.operator_of(connection, session, time.time())
        if operator is None:
            return self._render(pages.message("Sign in", _SIGN_IN, HTTPStatus.UNAUTHORIZED))
        if request.method == "POST" and not gate.is_own_form(form.get("token", ""), session):
            words = "This form is not from this session. Go back, reload the page, and try again."
            return self._render(pages.message("Refused", words, HTTPStatus.FORBIDDEN))
        notices = self._notices.pop(session, [])
        site = Site(carrier.config, lambda words: notices.append(("warning", words)), carrier.database, operator)
        given = {**request.query_params, **form, **request.path_params}
        try:
            result = view(Visit(site, session, given, time.time()))
        except PpiaError as error:
            result = pages.failure(error)
        if isinstance(result, Done):
            self._notices[session] = [("done", result.words), *notices]
            if len(self._notices) > _MOST_NOTICES:
                del self._notices[next(iter(self._notices))]
            return RedirectResponse(result.then, HTTPStatus.SEE_OTHER)
        frame = {"operator": operator, "token": gate.form_token(session), "carrier": carrier.config.address.host}
        return self._render(result, notices=notices, **frame)


def console_task(carrier: Carrier, listeners: list[trio.SocketListener]) -> Callable[[], Awaitable[None]]:
    application = Console(carrier).application()
    config = hypercorn.Config()
    config.errorlog, config.include_server_header, config.read_timeout = None, False, _REQUEST_SECONDS
    config.graceful_timeout = 0

    async def serve() -> None:
        while True:
            # Hypercorn closes the sockets that it is given, so it gets copies.
            config.bind = [f"fd://{os.dup(listener.socket.fileno())}" for listener in listeners]
            try:
                await hypercorn.trio.serve(cast(Any, application), config, mode="asgi")
            except Exception as error:  # One connection's error ends all of Hypercorn, and must not end the carrier.
                log_bug(error)
            await trio.sleep(1)

    return serve
