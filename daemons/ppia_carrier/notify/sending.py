"""Sends one event to one receiver, over HTTP. No redirect is followed, and of the answer only the status is read."""

import importlib
import re
import ssl
import time
from collections.abc import Callable
from urllib.parse import urlsplit

import trio

from ppia.common.tasks import deadline
from ppia.errors import BadInput, Unavailable, os_reason
from ppia.inputs.text import read_text
from ppia.wire.address import is_loopback
from ppia.wire.trust import client_context, system_cause
from ppia_carrier.config import Config, Receiver
from ppia_carrier.events import Event
from ppia_carrier.notify import formats
from ppia_carrier.notify.signal_key import SignalKey

SEND_SECONDS = 10  # This is less than a claim lasts, so that two carriers seldom send the same event.


def _cause(error: BaseException) -> str:
    """Why a receiver could not be reached, in words that cannot quote its URL."""
    cause = system_cause(error)
    if isinstance(cause, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({cause.verify_message}); see ca_file"
    if cause is not None:
        return os_reason(cause)
    return type(error).__name__


class Sender:
    """Sends events to one receiver. Making one reads the receiver's files, and blocks."""

    def __init__(self, receiver: Receiver, config: Config) -> None:
        self.receiver = receiver
        self._config = config
        try:
            self._secret = read_text(receiver.secret_file).strip() if receiver.secret_file else ""
            self._context = client_context(receiver.ca_file)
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
        """Post the event. Raises `Unavailable` unless the receiver has accepted it."""
        import httpx

        url = self.receiver.url
        posts = await trio.to_thread.run_sync(self._posts, event, signal_key)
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
