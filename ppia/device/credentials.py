"""All that a device keeps of an enrolment. None of it derives from the profile."""

import ssl
from functools import cached_property

from msgspec import Struct
from msgspec.structs import replace

from ppia.features.policy import PolicyShape
from ppia.suites import suites_for
from ppia.suites.interface import Cost, Fields, Suite
from ppia.wire import tls
from ppia.wire.budget import total_cost


class Identity(Struct, frozen=True, kw_only=True, dict=True):
    """Who the device is to its carrier, and how it reaches that carrier."""

    user: str
    device: str | None  # None until the carrier has confirmed the enrolment
    address: str
    authority: bytes
    invitation_hash: bytes
    tls_key: str
    key_fingerprint: bytes
    certificate: bytes

    def __repr__(self) -> str:
        return f"Identity(device={self.device!r})"

    @cached_property
    def tls_context(self) -> ssl.SSLContext:
        context = tls.protocol_context(self.authority, server=False)
        tls.load_identity(context, self.tls_key, self.certificate)
        return context


class Profile(Struct, frozen=True, kw_only=True, dict=True):
    """What the device needs to answer a challenge about a profile, which itself is only at the carrier."""

    policy: str
    shape: PolicyShape
    prf_key: bytes
    secrets: dict[str, Fields]
    # How the agent spelt the names of networks and programs in the profile. State without this key means 1.
    spelling: int = 1
    # The SHA-256 of the model that made the profile's traits, if the agent had a keyboard source.
    rhythm_model: str | None = None
    # Whether those traits have the timings of a Space that doubles as a modifier. Up to 0.3.0 they were left out.
    restores_space: bool = False

    def __repr__(self) -> str:
        return f"Profile(policy={self.policy!r})"

    @cached_property
    def suites(self) -> dict[str, Suite]:
        return suites_for(self.shape)

    @cached_property
    def cost(self) -> Cost:
        return total_cost(self.suites)


class Credentials(Struct, frozen=True):
    identity: Identity
    profile: Profile
    further: dict[str, Profile] = {}  # by name, the oldest first. Each has some of the first profile's features

    def confirmed(self, device: str) -> "Credentials":
        return replace(self, identity=replace(self.identity, device=device))
