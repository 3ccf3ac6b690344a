"""What the HTTPS clients share: which authorities they trust, and finding why a connection failed."""

import ssl
from pathlib import Path

from ppia.errors import BadInput
from ppia.inputs.text import read_text


def client_context(ca: Path | None) -> ssl.SSLContext:
    """A context that trusts only the certificates in the file `ca`, or the system's authorities if there is none."""
    if ca is None:
        return ssl.create_default_context()
    # OpenSSL cannot open a file that was saved as UTF-16, so it is given the text. That must be ASCII, as certificates
    # are. Only the comments between them can have other letters.
    pem = read_text(ca).encode("ascii", "replace").decode()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # create_default_context takes no text to mean "the system's".
    try:
        context.load_verify_locations(cadata=pem)
    except (ssl.SSLError, ValueError):
        raise BadInput(f"{ca} holds no PEM certificate; copy the authority's file, such as ca.pem, again") from None
    return context


def system_cause(error: BaseException) -> OSError | None:
    """The error of the network or of TLS that httpx has wrapped in `error`. Its `strerror` never quotes a URL."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, OSError) and cause.strerror:
            return cause
        if isinstance(cause, BaseExceptionGroup):
            cause = cause.exceptions[0]
            continue
        cause = cause.__cause__ or cause.__context__
    return None
