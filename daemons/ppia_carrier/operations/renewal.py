"""An application's word that its second factor has passed, which lets a device that is due enrol again."""

import time

import msgspec
from sqlalchemy import Connection

from ppia.common.clock import describe_duration
from ppia.decisions.renewal import SKEW_SECONDS, TOKEN_SECONDS, Grant, TokenId
from ppia.errors import Denied
from ppia.verdict import KeySet, Verdict, read_token_of_any_age
from ppia_carrier.keys import SIGNING_FILE, Signer
from ppia_carrier.operations.site import Site
from ppia_carrier.store import audit, devices, policies
from ppia_carrier.store.devices import Device


def _sign_in(site: Site, token: str, audience: str, now: float) -> Verdict:
    keys = KeySet(Signer(site.config.keys / SIGNING_FILE).key_set(now))
    sign_in = read_token_of_any_age(token, keys).verdict
    if sign_in.audience != audience:
        raise Denied("the token was made for another application", "audience")
    if not -SKEW_SECONDS <= now - sign_in.issued_at <= TOKEN_SECONDS:
        limit = describe_duration(TOKEN_SECONDS)
        raise Denied(f"the token was not signed within the last {limit}; renew at the next sign-in", "expired")
    return sign_in


def _device(connection: Connection, sign_in: Verdict) -> Device:
    for device in devices.matching(connection, sign_in.device, lock=True):
        if device.id == sign_in.device and device.revoked_at is None:
            return device
    raise Denied("the token's device was revoked", "revoked")


def renew(site: Site, token: str, audience: str) -> bool:
    """Let the agent that a verdict or ticket was made for enrol again, once, within a day. Returns whether it may.

    It may not if the device is not due, or if its agent is of release 0.3.0. The caller has checked that `audience`
    manages devices.
    """
    now = time.time()
    sign_in = _sign_in(site, token, audience, now)
    token_id = TokenId.parse(sign_in.id)
    with site.transaction(write=True) as connection:
        device = _device(connection, sign_in)
        if not token_id.is_current(device.key_fingerprint, device.epoch):
            raise Denied("the device was refused or enrolled since this token; renew at the next sign-in", "voided")
        current = policies.in_force(connection)
        assert current, "the carrier that signed the token put its policy in force"
        reasons = device.why_due(policies.load_shape(connection, device.policy_id), current, site.config.renew_after)
        if not reasons or token_id.was_made_for(None):
            return False
        if device.grant is None or device.grant.token_id != sign_in.id:  # An application may repeat a lost request.
            devices.update(connection, device.id, renewal=msgspec.to_builtins(Grant(audience, sign_in.id, now)))
            audit.append(connection, now, audit.Renew(audience, sign_in.id, list(reasons)), device.user, device.id)
    return True
