"""Which requests the console answers at all. Nothing here does I/O.

A browser that is signed in also visits other sites, and they can make it send requests to loopback. So:

- The host name must be ours. Otherwise a site could point its own name at 127.0.0.1, and read the pages as its own.
- The browser must not say that another site caused the request. To a cookie, every port of 127.0.0.1 is one site, so
  "same-site" is refused too.
- A form must carry a token that only our own pages hold, for browsers that say nothing of where a request came from.
"""

import hmac
from collections.abc import Mapping
from urllib.parse import urlsplit

from ppia.wire.address import is_loopback

COOKIE = "ppia_console"
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; frame-ancestors 'none'; "
        "base-uri 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",  # With "no-referrer", a browser would give our own forms the origin "null".
    "X-Content-Type-Options": "nosniff",
}


def _origin(host: str, console_url: str) -> str | None:
    """The origin of our pages under this Host header. Any port of loopback will do, for a tunnel through ssh."""
    if host == urlsplit(console_url).netloc:
        return console_url
    try:
        named = urlsplit(f"//{host}")
    except ValueError:
        return None
    return f"http://{host}" if named.netloc == host and "@" not in host and is_loopback(named.hostname or "") else None


def refusal(headers: Mapping[str, str], console_url: str) -> str | None:
    """Why a request with these headers is refused, if it is."""
    origin = _origin(headers.get("host", "").lower(), console_url)
    if origin is None:
        return "The console does not answer to this host name. If it should, set console_url in the carrier's config."
    caused_by_us = headers.get("sec-fetch-site", "none") in ("none", "same-origin")
    if not caused_by_us or headers.get("origin", origin) not in (origin, console_url):
        return "This request came from another site. If you meant to come here, paste the link into the address bar."
    return None


def form_token(session: str) -> str:
    return hmac.digest(session.encode(errors="replace"), b"ppia console form", "sha256").hex()


def is_own_form(given: str, session: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), form_token(session).encode())
