"""A device inside the test's own process, so that a test can speak to a real carrier one message at a time."""

import secrets
from contextlib import asynccontextmanager

from msgspec.structs import replace

from ppia.device import authentication
from ppia.device.connection import connect
from ppia.device.enrolment import Enroller, Renewal, set_up_profile
from ppia.features.shapes import prepare
from ppia.wire import messages as m
from ppia.wire.invitation import decode_invitation
from tests.support import PROFILE, attempts, invite, operate

BEGIN = m.Begin("test", "nonce")
TERMS = m.Terms({"f": 1}, 1, {"f": 1})
STANDING = m.Standing("d-1", 0, False, 2**31, TERMS, m.Provisions(False, 0, 5, 15, 120, 0, [], False, [], None, None))


class Inline:
    """Stands in for both the worker pool and `Compute`, and computes here. Batches are uneven on purpose."""

    async def run(self, work, progress=None):
        if work.__class__.__name__ == "partial" and work.func.__name__ == "set_up":
            return work.func(*work.args[:-1], lambda fraction: None)  # progress goes to a socket that only workers have
        return work()

    async def call(self, work, seconds):
        return work()

    async def map(self, work, items, seconds_each):
        return [work(items[start : start + 3]) for start in range(0, len(items), 3)]

    async def gather(self, *tasks):
        return [await task() for task in tasks]


class Device:
    def __init__(self, carrier, credentials):
        self.carrier = carrier
        self.credentials = credentials
        self.id, self.user = credentials.identity.device, credentials.identity.user

    @classmethod
    async def enrol(cls, carrier, profile=PROFILE, *, user=None, invitation=None, previous=None, address=None):
        async def profile_for(offer):
            return prepare(offer.shape.features, profile, "profile").values

        invitation = decode_invitation(invitation or invite(carrier, user))
        enroller = Enroller(invitation, Inline(), previous and previous.credentials, address)
        return cls(carrier, await enroller.enrol(profile_for))

    async def renewed(self, salt, profile=PROFILE, address=None):
        async def profile_for(offer):
            return prepare(offer.shape.features, profile, "profile").values

        enroller = Enroller(Renewal(self.credentials.identity, salt), Inline(), address=address)
        return Device(self.carrier, await enroller.enrol(profile_for))

    def values(self, sample):
        return prepare(self.credentials.profile.shape.features, sample, "sample").values

    async def authenticate(self, sample, begin=BEGIN, **options):
        """The carrier's last message: Accept, Reject or Locked."""
        return await authentication.authenticate(self.credentials, self.values(sample), begin, Inline(), **options)

    async def propose(self, profile, *, shown=None, name=None, spoil=lambda record: record):
        """Offer a further profile. A modified device may have `shown` another sample than it stores."""
        first = self.credentials.profile
        name = name or secrets.token_hex(8)
        key, own, record = await set_up_profile(first.shape, self.values(profile), Inline())
        values = self.values(shown or profile)
        answer = await authentication.propose(self.credentials, name, spoil(record), values, Inline())
        further = self.credentials.further | {name: replace(first, prf_key=key, secrets=own)}
        self.credentials = replace(self.credentials, further=further)
        return answer

    async def respond(self, challenge, sample):
        return await authentication.respond(self.credentials, challenge, self.values(sample), Inline())

    def connect(self, address=None):
        return connect(address or self.credentials.identity.address, self.credentials.identity.tls_context)

    @asynccontextmanager
    async def challenged(self, address=None, begin=BEGIN):
        async with self.connect(address) as channel:
            await channel.send(begin)
            yield channel, await channel.expect(m.Challenge)

    def attempts(self):
        return attempts(self.carrier, self.id)

    def row(self):
        """As `ppia-carrier devices` lists it."""
        return operate(self.carrier, "devices", self.id)[0]
