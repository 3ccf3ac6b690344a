"""Sends one event to one receiver, over HTTP. No redirect is followed, and only the start of a refusal is read."""

import importlib
import re
import ssl
import time
from collections.abc import Callable, Collection
from contextlib import aclosing, suppress
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

import trio

from ppia.common.tasks import deadline
from ppia.errors import BadInput, Unavailable, os_reason
from ppia.inputs.text import read_text
from ppia.wire.address import is_loopback
from ppia.wire.trust import client_context, system_cause
from ppia_carrier.config import Config, Receiver
from ppia_carrier.events import Event
from ppia_carrier.notify import answers, formats
from ppia_carrier.notify.answers import Answer, Kind
from ppia_carrier.notify.signal_key import SignalKey

if TYPE_CHECKING:
    import httpx

# Standard Webhooks advises 15 to 30. A claim lasts longer, so that two carriers seldom send the same event.
SEND_SECONDS = 15
_REASON_SECONDS = 2
_REASON_BYTES = 8192
_SLACK_SPACING_SECONDS = 1
_HEADERS = {"User-Agent": "ppia-carrier", "Accept-Encoding": "identity"}


def _cause(error: BaseException) -> str:
    """Why a receiver could not be reached, in words that cannot quote its URL."""
    cause = system_cause(error)
    if isinstance(cause, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({cause.verify_message}); see ca_file"
    if cause is not None:
        return os_reason(cause)
    return type(error).__name__


async def _start_of_body(response: "httpx.Response") -> bytes:
    """The status has come already, and counts even if the body is slow, endless or cut off."""
    import httpx

    body = b""
    with trio.move_on_after(_REASON_SECONDS), suppress(httpx.HTTPError):
        async with aclosing(response.aiter_raw()) as chunks:  # type: ignore[type-var]
            async for chunk in chunks:
                body += chunk
                if len(body) >= _REASON_BYTES:
                    break
    return body[:_REASON_BYTES]


class Sender:
    """Sends events to one receiver. Making one reads the receiver's files, and blocks."""

    def __init__(self, receiver: Receiver, config: Config) -> None:
        self.receiver = receiver
        self.spacing = _SLACK_SPACING_SECONDS if receiver.format == "slack" else 0  # seconds between two messages
        self._config = config
        try:
            self._secret = read_text(receiver.secret_file).strip() if receiver.secret_file else ""
            self._context = client_context(receiver.ca_file)
        except BadInput as error:
            raise BadInput(f"notify {receiver.name}: {error}") from None
        try:
            if receiver.format == "webhook":
                # There are several while a secret is being changed.
                self._keys = [formats.webhook_key(each) for each in self._secret.split() or [""]]
            elif receiver.secret_file and not re.fullmatch(r"[ -~]{1,4096}", self._secret):
                raise BadInput("it must be one line of ASCII")
        except BadInput as error:
            raise BadInput(f"notify {receiver.name}: {receiver.secret_file} holds no secret: {error}") from None
        # A carrier with no receiver never loads these, and one with some must not stall its loop to do so.
        for module in ("httpx", "httpcore"):
            importlib.import_module(module)

    def _posts(self, event: Event, signal_key: Callable[[], SignalKey]) -> list[formats.Post]:
        match self.receiver.format:
            case "webhook":
                return [formats.webhook(event, self._keys, time.time())]
            case "slack":
                return [formats.slack(event, self._config.console_url)]
        return list(formats.caep(event, self.receiver, self._config, self._secret, signal_key().sign, time.time()))

    async def _post(self, post: formats.Post) -> Answer:
        import httpx

        url = self.receiver.url
        use_proxy = not is_loopback(urlsplit(url).hostname or "")
        try:
            with deadline(SEND_SECONDS, "its answer"):
                async with (
                    httpx.AsyncClient(verify=self._context, trust_env=use_proxy, timeout=None) as client,
                    client.stream("POST", url, headers=post.headers | _HEADERS, content=post.body) as response,
                ):
                    body = b"" if response.is_success else await _start_of_body(response)
        except Unavailable as error:
            return Answer(Kind.BUSY, str(error))
        except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError, ImportError) as error:
            # The last two are what httpx makes of a proxy in the environment that it cannot use.
            return Answer(Kind.BUSY, f"it cannot be reached: {_cause(error)}")
        passwords = answers.passwords_in(url, self._secret)
        return answers.read(response.status_code, response.headers.get("Retry-After", ""), body, passwords, time.time())

    async def send(
        self, event: Event, signal_key: Callable[[], SignalKey], done: Collection[str] = ()
    ) -> dict[str, Answer]:
        """Post each of the event's messages that is not `done`, all at once. Returns the answer to each by its name."""
        answered = {}

        async def send_one(post: formats.Post) -> None:
            answered[post.name] = await self._post(post)

        posts = await trio.to_thread.run_sync(self._posts, event, signal_key)
        async with trio.open_nursery() as nursery:
            for post in posts:
                if post.name not in done:
                    nursery.start_soon(send_one, post)
        return answered


def load_senders(config: Config) -> list[Sender]:
    return [Sender(receiver, config) for receiver in config.receivers]
