"""What one event looks like to each kind of receiver. Nothing here does I/O."""

import base64
import binascii
import hmac
import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from ppia.common.clock import timestamp
from ppia.errors import BadInput
from ppia_carrier.config import Config, Receiver
from ppia_carrier.events import RETIRED, URGENT, Event

SECRET_PREFIX = "whsec_"
_CAEP = "https://schemas.openid.net/secevent/caep/event-type/"
_VERIFICATION = "https://schemas.openid.net/secevent/ssf/event-type/verification"
_ZERO_WIDTH_SPACE = "\u200b"


class Post(NamedTuple):
    name: str  # which of an event's messages this is
    headers: dict[str, str]
    body: bytes


def webhook_key(secret: str) -> bytes:
    try:
        key = base64.b64decode(secret.removeprefix(SECRET_PREFIX) + "==", validate=False)
    except (binascii.Error, ValueError):
        key = b""
    if not re.fullmatch(rf"{SECRET_PREFIX}[A-Za-z0-9+/]+=*", secret) or len(key) < 24:
        raise BadInput(f"it must be {SECRET_PREFIX} and at least 24 bytes in base64; 'ppia-carrier secret' prints one")
    return key


def webhook(event: Event, keys: Sequence[bytes], now: float) -> Post:
    """As Standard Webhooks has it. The signature covers the time of sending, so each try has a new one."""
    data = {"id": event.id, "user": event.user, "device": event.device} | event.details
    body = json.dumps({"type": event.type, "timestamp": timestamp(event.at), "data": data}).encode()
    signatures = [hmac.digest(key, f"{event.id}.{int(now)}.".encode() + body, "sha256") for key in keys]
    headers = {
        "Content-Type": "application/json",
        "webhook-id": str(event.id),
        "webhook-timestamp": str(int(now)),
        "webhook-signature": " ".join(f"v1,{base64.b64encode(each).decode()}" for each in signatures),
    }
    return Post(event.type, headers, body)


def _inert(text: str) -> str:
    """As a span of code, in which no markup applies.

    Chat programs also make links and mentions out of bare text, each by its own rules. All of those need one of a few
    marks with a word straight after it, so an invisible space follows each such mark.
    """
    escaped = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;").replace("`", "'")
    return "`" + re.sub(r"[@#.:~]", rf"\g<0>{_ZERO_WIDTH_SPACE}", escaped) + "`"


def slack(event: Event, console_url: str) -> Post:
    whose = f" for {_inert(event.user)}" if event.user else ""
    host = f" on {_inert(event.details['host'])}" if "host" in event.details else ""
    facts = [timestamp(event.happened_at), f"event {event.id}"]
    if event.device and console_url:
        facts.append(f"<{console_url}/devices/{event.device}|device {event.device}>")
    elif event.device:
        facts.append(f"device {event.device}")
    text = f"ppia {event.type}{whose}{host}: {event.sentence(_inert)} ({', '.join(facts)})"
    return Post(event.type, {"Content-Type": "application/json"}, json.dumps({"text": text}).encode())


def signal_issuer(config: Config) -> str:
    """A Shared Signals receiver finds the keys from this URL, so it is the api port's and not a verdict's issuer."""
    assert config.api
    return f"https://{config.address._replace(port=config.api.port)}"


def _initiator(event: Event) -> str:
    because = event.details.get("because")
    if event.type == "enrolled" or event.details.get("reason") == RETIRED or because == "owner":
        return "user"
    if event.type == "revoked" or because == "operator":
        return "admin"
    return "policy"


def _signals(event: Event, receiver: Receiver, subject: dict[str, str]) -> Iterator[tuple[str, dict[str, Any]]]:
    # A receiver orders signals by their times, so what follows an alarm must not have the time of the alarm itself.
    changed_at = event.at if "alarm" in event.details else event.happened_at
    common = {
        "event_timestamp": int(changed_at),
        "reason_admin": {"en": event.sentence()},
        "initiating_entity": _initiator(event),
    }
    credential = common | {"credential_type": "x509", "friendly_name": f"ppia {event.device}"}
    match event.type:
        case "test":
            yield _VERIFICATION, {}
        case "alarm" | "alarm-escalated":
            risk = {"principal": "USER", "current_level": "HIGH", "risk_reason": "TYPING_NOT_RECOGNISED"}
            yield _CAEP + "risk-level-change", common | risk
        case "alarm-settled":
            risk = {"principal": "USER", "current_level": "LOW", "risk_reason": "ALARM_SETTLED"}
            yield _CAEP + "risk-level-change", common | risk
        case "enrolled":
            change = "update" if event.details["again"] else "create"
            yield _CAEP + "credential-change", credential | {"change_type": change}
        case "revoked" if event.device:
            yield _CAEP + "credential-change", credential | {"change_type": "revoke"}
    if receiver.revoke_sessions and event.type in (*URGENT, "revoked"):
        # Okta knows no other of these types, and wants the subject here. Shared Signals allows that beside `sub_id`.
        yield _CAEP + "session-revoked", common | {"subject": {"format": "complex", "user": subject}}


def _subject(event: Event, receiver: Receiver, config: Config) -> dict[str, str]:
    if event.user is None:
        return {"format": "opaque", "id": receiver.id}
    if re.fullmatch(r"[\w.+'-]+@[\w-]+(\.[\w-]+)+", event.user, re.ASCII):
        return {"format": "email", "email": event.user}
    return {"format": "iss_sub", "iss": config.issuer, "sub": event.user}


def caep(
    event: Event, receiver: Receiver, config: Config, token: str, sign: Callable[[dict[str, Any]], str], now: float
) -> Iterator[Post]:
    """Security Event Tokens, pushed as RFC 8935 says. A token holds one signal, so an event may make two."""
    headers = {"Content-Type": "application/secevent+jwt", "Accept": "application/json"}
    if token:
        headers["Authorization"] = token if " " in token else f"Bearer {token}"
    subject = _subject(event, receiver, config)
    for kind, signal in _signals(event, receiver, subject):
        name = kind.rpartition("/")[2]
        claims = {
            "iss": signal_issuer(config),
            "aud": receiver.audience,
            "iat": int(now),
            "jti": f"{event.id}-{name}",
            "txn": str(event.id),
            "sub_id": subject,
            "events": {kind: signal},
        }
        yield Post(name, headers, sign(claims).encode())
