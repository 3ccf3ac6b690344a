"""One event to one receiver, over HTTP. No redirect is followed, and of the answer only the status is read."""

import importlib
import re
import ssl
import time
from collections.abc import Callable
from urllib.parse import urlsplit

import trio

from ppia.common.tasks import deadline
from ppia.errors import BadInput, Unavailable
from ppia.inputs.text import read_text
from ppia_carrier.config import Config, Receiver, is_loopback
from ppia_carrier.events import Event
from ppia_carrier.notify import formats
from ppia_carrier.notify.signal_key import SignalKey

SEND_SECONDS = 10  # This is less than a claim lasts, so that two carriers seldom send the same event.


def _trusting(receiver: Receiver) -> ssl.SSLContext:
    if receiver.ca_file is None and receiver.url.startswith("https:"):
        return ssl.create_default_context()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if receiver.ca_file:
        try:
            context.load_verify_locations(cadata=read_text(receiver.ca_file))
        except (ssl.SSLError, TypeError, ValueError):
            raise BadInput(f"{receiver.ca_file} holds no PEM certificate") from None
    return context


def _cause(error: BaseException) -> str:
    """In words that cannot quote the URL."""
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return f"its certificate is not trusted ({cause.verify_message}); see ca_file"
        if isinstance(cause, OSError) and cause.strerror:
            return cause.strerror
        cause = cause.exceptions[0] if isinstance(cause, BaseExceptionGroup) else cause.__cause__ or cause.__context__
    return type(error).__name__


class Sender:
    """Making one reads the receiver's files, and blocks."""

    def __init__(self, receiver: Receiver, config: Config) -> None:
        self.receiver, self._config = receiver, config
        try:
            self._secret = read_text(receiver.secret_file).strip() if receiver.secret_file else ""
            self._context = _trusting(receiver)
        except BadInput as error:
            raise BadInput(f"notify {receiver.name}: {error}") from None
        try:
            self._key = formats.webhook_key(self._secret) if receiver.format == "webhook" else b""
            if receiver.secret_file and not re.fullmatch(r"[ -~]{1,4096}", self._secret):
                raise BadInput("it must be one line of ASCII")
        except BadInput as error:
            raise BadInput(f"notify {receiver.name}: {receiver.secret_file} holds no secret: {error}") from None
        # A carrier with no receiver never loads these, and one with some must not stall its loop to do so.
        for module in ("httpx", "httpcore"):
            importlib.import_module(module)

    def _posts(self, event: Event, signal_key: Callable[[], SignalKey]) -> list[formats.Post]:
        match self.receiver.format:
            case "webhook":
                return [formats.webhook(event, self._key, time.time())]
            case "slack":
                return [formats.slack(event)]
        return list(formats.caep(event, self.receiver, self._config, self._secret, signal_key().sign, time.time()))

    async def send(self, event: Event, signal_key: Callable[[], SignalKey]) -> None:
        """Raises `Unavailable` unless the receiver has accepted it."""
        import httpx

        url, posts = self.receiver.url, await trio.to_thread.run_sync(self._posts, event, signal_key)
        use_proxy = not is_loopback(urlsplit(url).hostname or "")
        try:
            with deadline(SEND_SECONDS, "its answer"):
                async with httpx.AsyncClient(verify=self._context, trust_env=use_proxy, timeout=None) as client:
                    for post in posts:
                        headers = post.headers | {"User-Agent": "ppia-carrier"}
                        async with client.stream("POST", url, headers=headers, content=post.body) as answer:
                            if not answer.is_success:
                                raise Unavailable(f"it answered with HTTP status {answer.status_code}")
        except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError, ImportError) as error:
            # The last two are what httpx makes of a proxy in the environment that it cannot use.
            raise Unavailable(f"it cannot be reached: {_cause(error)}") from None


def load_senders(config: Config) -> list[Sender]:
    return [Sender(receiver, config) for receiver in config.receivers]
