"""One attempt, from PAM's request to a verified verdict.

The helper checks who is asking, sends a fresh nonce to that user's agent, and checks the carrier's signature on the
answer. Nothing else that the agent says is believed or shown. A denial's stamp is left pending (see `stamps.py`).
"""

import os

from ppia.client import Client, Result
from ppia.common.clock import describe_duration
from ppia.errors import Denied, PpiaError, Unavailable
from ppia.pam.caller import Request, check_caller
from ppia.pam.config import Config
from ppia.pam.stamps import Stamps
from ppia.verdict import verify

# Our own words for the agent's error codes. Its words would reach root's log, and the screen above a password prompt.
_FAULTS = {
    "agent-down": "the agent is not running; start its socket unit",
    "timeout": "the agent gave no answer in time; see its log",
    "carrier-down": "the agent cannot reach the carrier; check the network",
    "wrong-certificate": "something else answers in the carrier's place; check the network, which may want a sign-in",
    "tls": "the agent cannot set up TLS with the carrier; check the network, which may want a sign-in",
    "revoked": "this device is revoked; ask the operator for a new invitation",
    "unknown-device": "the carrier does not know this device; enrol with a new invitation",
}
# Our own words for the reasons that the agent gives when it rejects without asking the carrier.
_NOT_ASKED = {
    "type-on": "there is too little recent typing to judge by; type on for a while, or sign in another way",
    "already-refused": "the recent typing was already refused; type on for a while, or sign in another way",
    "no-evidence": "the agent did not recognise the owner, as its sources give too little; see 'ppia status'",
    "paused": "typing vouches for nobody while the watch is paused; run 'ppia resume', or sign in another way",
}


def _ask_agent(config: Config, account: str, audience: str, nonce: str) -> Result:
    client = Client(config.sockets / f"{account}.sock", timeout=config.timeout)
    try:
        return client.authenticate(audience=audience, nonce=nonce)
    except PpiaError as error:
        kind = Denied if isinstance(error, Denied) else Unavailable
        if error.code in _FAULTS:
            raise kind(_FAULTS[error.code], error.code) from None
        raise kind("the agent gave no verdict; 'ppia status' says why") from None


def _refusal(result: Result) -> Denied:
    if result.retry_after is not None:
        return Denied(f"this device is locked out; try again in {describe_duration(result.retry_after)}", "locked")
    if result.reason in _NOT_ASKED:
        return Denied(_NOT_ASKED[result.reason], result.reason)
    return Denied("the carrier did not recognise the owner; sign in another way", "rejected")


def authenticate(request: Request, config: Config, stamps: Stamps) -> dict[str, object]:
    """Raise unless the attempt is the owner's. Returns what the log should say about the accept.

    The agent is asked last, so that a refused caller does not use up one of the owner's attempts.
    """
    if request.service not in config.services:
        raise Denied(f"'{request.service}' may not use ppia; add it to services in {config.path}", "service")
    if request.account not in config.users:  # The name is not repeated, as it may be a password in the wrong field.
        raise Denied(f"this account does not use ppia; add it to [users] in {config.path}", "unknown-user")
    require_terminal = request.service in config.terminal_services
    ancestors = check_caller(request, config.login_services, require_terminal=require_terminal)
    audience, nonce = f"pam://{os.uname().nodename}/{request.service}", os.urandom(16).hex()
    result = _ask_agent(config, request.account, audience, nonce)
    if result.token is None:
        raise _refusal(result)
    user = config.users[request.account]
    try:
        verdict = verify(
            result.token, config.keys, audience=audience, nonce=nonce, user=user, stamps=stamps.confirmed()
        )
    except Denied as denial:
        if denial.stamp is None:
            raise
        stamps.leave_pending(denial.stamp)
        if denial.code == "unconfirmed":
            raise Denied(f"{request.service} needs the password or code once after a refusal", denial.code) from None
        raise _refusal(result) from None
    return {
        "service": request.service,
        "account": request.account,
        "user": verdict.user,
        "device": verdict.device,
        "verdict": verdict.id,
        "terminal": request.terminal or "none",
        "processes": " < ".join(f"{process.name}[{process.pid}]" for process in ancestors[:4]),
    }
