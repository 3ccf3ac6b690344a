"""Enrolling one device: offer it the policy's shape, and store the encrypted profile that it sends back."""

import secrets
import time
from functools import partial

from ppia.errors import ProtocolError
from ppia.features.policy import Policy
from ppia.service.logs import log
from ppia.tasks import deadline
from ppia.wire import messages as m
from ppia.wire.budget import enrolment_seconds, frame_limit
from ppia.wire.channel import Channel
from ppia_carrier.authority import key_fingerprint
from ppia_carrier.carrier import Carrier
from ppia_carrier.store import devices
from ppia_carrier.store.invitations import OpenInvitation, token_hash


async def enrol(
    carrier: Carrier, channel: Channel, invite: m.Invite, invitation: OpenInvitation, previous_key: bytes | None
) -> str:
    offered, rule, limits, compute = carrier.offered, carrier.policy.rule, carrier.config.limits, carrier.compute
    with (
        carrier.admission.session(limits, token_hash(invite.token), offered.cost.carrier),
        deadline(enrolment_seconds(offered.cost, limits.session_seconds), "the enrolment"),
    ):
        # The device gets its certificate first, so that it can save it before we commit. That is safe, because a
        # certificate is worthless until the store knows its key.
        certificate = carrier.keys.authority.device_certificate(invite.request)
        expires_in = max(0, int(invitation.expires_at - time.time()))
        terms = m.Terms.of(Policy(offered.shape, rule)) if invite.terms else None
        await channel.send(
            m.Offer(
                invitation.user, certificate, offered.id, offered.shape, rule.weights, rule.needed, expires_in, terms
            )
        )
        channel.frames.buffer.limit = frame_limit(offered.cost)
        records = (await channel.expect(m.Enrol)).features
        if records.keys() != offered.suites.keys():
            raise ProtocolError("the enrolment has other features than the policy", "bad-length")
        enrolment = secrets.token_bytes(16)
        async with channel.watching():
            blinded = await compute.gather(
                *(
                    partial(suite.blind, records[name], carrier.keys.kappa(enrolment, name), compute)
                    for name, suite in offered.suites.items()
                )
            )
        profile = devices.Profile(enrolment, dict(zip(offered.suites, blinded, strict=True)))
        new = devices.NewEnrolment(key_fingerprint(certificate), offered.id, profile)
        device_id = await carrier.database.write(devices.enrol, invite.token, new, previous_key, time.time())
        log.info("enrolled device %s of %s", device_id, invitation.user)
        await channel.send(m.Enrolled(device_id))
    return "enrolled"
