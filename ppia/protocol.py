"""The paper's protocol as a library: a device proves that a sample is close to its profile, and shows neither.

    policy = Policy({"sites": {"kind": "set", "size": 20, "at_least": 2}})
    carrier = Carrier(policy)
    device, enrolment = Device.enrol(policy, {"sites": ["a.example", "b.example", "c.example"]})
    record = carrier.register(enrolment)

    challenge, state = carrier.challenge(record)
    response = device.respond(challenge, {"sites": ["a.example", "b.example", "x.example"]})
    result = carrier.finish(state, response)

Messages, records, keys and the state are bytes, which you carry and store. Two things are your job:

- Finish each state only once, or an old response can be replayed.
- After a refusal, or an error from `finish`, ask for a stronger factor before you trust that device again. Each answer
  tells a modified device something about the profile.

Anything but a result raises a `ppia.errors.PpiaError`.
"""

import hashlib
import os
import secrets
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

import msgspec

from ppia.errors import BadInput, Denied, ProtocolError
from ppia.features.policy import PolicyShape
from ppia.features.policy_file import load_policy, parse_policy
from ppia.features.shapes import Values, prepare
from ppia.suites import steps, suites_for
from ppia.suites.hashing import KEY_BYTES, digest, prf
from ppia.suites.interface import Compute, Pending, Session
from ppia.wire import envelopes
from ppia.wire.budget import authentication_seconds, total_cost
from ppia.wire.envelopes import pack, unpack
from ppia.workers.inline import Step, run_inline

__all__ = ["Carrier", "Device", "Policy", "Result"]

R = TypeVar("R")
_Behaviour = Mapping[str, Collection[Any]]  # a profile or a sample: each feature's values, the most important first

_LIFETIME_SECONDS = 120.0
_SKEW_SECONDS = 60  # between the clocks of two servers that share a key
_EXPONENT_BYTES = 64  # enough for θκ in either suite


class Policy:
    """Which features are compared, and what passes. `features` and the options are the keys of a policy file."""

    def __init__(self, features: Mapping[str, Mapping[str, Any]], **options: Any) -> None:
        self._checked = parse_policy({"features": features, **options})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        policy = cls.__new__(cls)
        policy._checked = load_policy(Path(path))
        return policy


@dataclass(frozen=True)
class Result:
    """What the carrier learns. Tell the device no more than `accepted`, since a score would guide a thief."""

    accepted: bool
    scores: dict[str, int]  # by feature: what the two sides have in common, or for a vector their distance
    dissimilarity: dict[str, float]  # the paper's measure: 1 / score, or a vector's distance

    def __bool__(self) -> bool:
        """Without this, `if carrier.finish(...):` would admit anybody."""
        return self.accepted


class _Party:
    """What the carrier and the device have in common: one shape, and the suites that compute with it."""

    def __init__(self, shape: PolicyShape) -> None:
        self._shape = shape
        self._shape_id = hashlib.sha256(msgspec.json.encode(shape, order="sorted")).digest()[:16]
        self._suites = suites_for(shape)
        self._cost = total_cost(self._suites)

    def _check_shape(self, body: envelopes.Enrolment | envelopes.Record | envelopes.Challenge) -> None:
        if body.shape_id != self._shape_id:
            fault = f"the {body.name} was made under a policy with another suite or other features"
            raise body.fault(f"{fault}; use that policy, or enrol again", "policy-changed")

    def _binding_digest(self, binding: bytes | None) -> bytes:
        if binding is None:
            return b""
        if not isinstance(binding, bytes):
            raise BadInput(f"the binding must be bytes, not {type(binding).__name__}")
        if self._shape.suite == "paillier":
            raise BadInput('the paillier suite cannot bind a response to anything; use suite="ristretto"')
        return digest("library/binding", binding)[:32]


def _run(step: Step[R]) -> R:
    return run_inline(step, threads=os.cpu_count() or 1)


def _values(shape: PolicyShape, given: _Behaviour, what: str) -> dict[str, Values]:
    if not isinstance(given, Mapping):
        raise BadInput(f"{what} must be a dict with a list of values for each feature")
    listed = {name: list(values) if isinstance(values, set | frozenset) else values for name, values in given.items()}
    return prepare(shape.features, listed, what).values


class Device(_Party):
    """The owner's side. Make one with `enrol`. It holds keys, and nothing of the profile."""

    def __init__(self, keys: envelopes.DeviceKeys) -> None:
        super().__init__(keys.shape)
        self._keys = keys

    @classmethod
    def enrol(cls, policy: Policy, profile: _Behaviour) -> tuple[Self, bytes]:
        """Set-up: returns a new device, and the enrolment to send to the carrier. The profile can then be forgotten."""
        shape = policy._checked.shape
        values = _values(shape, profile, "the profile")
        short = [name for name, fewest in policy._checked.fewest_values().items() if len(values[name]) < fewest]
        if not policy._checked.rule.carries(values.keys() - short):
            raise BadInput(f"the profile could never pass, as it has too few values for {', '.join(short)}")
        done = _run(partial(steps.set_up, suites_for(shape), values, lambda fraction: None))
        device = cls(envelopes.DeviceKeys(shape, done.prf_key, done.secrets))
        return device, pack(envelopes.Enrolment(device._shape_id, done.record))

    def respond(self, challenge: bytes, sample: _Behaviour, binding: bytes | None = None) -> bytes:
        """Step 2: returns the response. It answers only a challenge about this device's own profile."""
        asked = unpack(challenge, envelopes.Challenge)
        self._check_shape(asked)
        values = _values(self._shape, sample, "the sample")
        session = Session(asked.nonce, self._binding_digest(binding))

        async def step_2(compute: Compute) -> steps.Features:
            respond = await steps.draft(self._suites, self._keys.prf_key, self._keys.secrets, values, compute)
            return await respond(session, asked.features)

        return pack(envelopes.Response(session.nonce, session.device_key, _run(step_2)))

    def to_bytes(self) -> bytes:
        """The device's keys. Keep them secret."""
        return pack(self._keys)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls(unpack(data, envelopes.DeviceKeys))


class Carrier(_Party):
    """The server's side. It keeps nothing between calls, so any server with the same `key` can do any step.

    Without a `key` it makes one. A state expires after `lifetime` seconds: by default two minutes, and longer for a
    policy that takes long to answer.
    """

    def __init__(self, policy: Policy, key: bytes | None = None, *, lifetime: float | None = None) -> None:
        super().__init__(policy._checked.shape)
        self._policy = policy._checked
        if key is None:
            self._secret = secrets.token_bytes(KEY_BYTES)
        else:
            self._secret = unpack(key, envelopes.CarrierKey).secret
        if lifetime is None:
            lifetime = authentication_seconds(self._cost, _LIFETIME_SECONDS)
        self._lifetime = lifetime

    @property
    def key(self) -> bytes:
        """Keep this secret, and apart from the records: whoever has both can answer any challenge."""
        return pack(envelopes.CarrierKey(self._secret))

    def _kappa(self, enrolment_id: bytes, feature: str) -> bytes:
        return prf(self._secret, "carrier/kappa", feature, enrolment_id)

    def _open_record(self, record: bytes) -> envelopes.Record:
        stored = unpack(record, envelopes.Record, self._secret)
        self._check_shape(stored)
        return stored

    def register(self, enrolment: bytes) -> bytes:
        """Check a device's enrolment, and return the record to store. Whoever enrols becomes the owner."""
        sent = unpack(enrolment, envelopes.Enrolment)
        self._check_shape(sent)
        if sent.features.keys() != self._suites.keys():
            raise ProtocolError("the enrolment has other features than the policy", "bad-length")
        enrolment_id = secrets.token_bytes(16)
        blinded = _run(partial(steps.blind, self._suites, sent.features, partial(self._kappa, enrolment_id)))
        return pack(envelopes.Record(self._shape_id, enrolment_id, blinded), self._secret)

    def challenge(self, record: bytes, binding: bytes | None = None) -> tuple[bytes, bytes]:
        """Step 1: returns the challenge to send, and the state to give to `finish`.

        The state is encrypted, so it may go into a cookie. With a `binding`, such as the id of a TLS session, only a
        response that was made with the same binding counts.
        """
        stored = self._open_record(record)
        bound_to = self._binding_digest(binding)
        kappas = {name: self._kappa(stored.enrolment_id, name) for name in stored.features}
        pending = _run(partial(steps.challenge, self._suites, stored.features, kappas))
        asked = envelopes.Challenge(
            self._shape_id, secrets.token_bytes(32), {name: each.challenge for name, each in pending.items()}
        )
        exponents = {name: each.exponent.to_bytes(_EXPONENT_BYTES) for name, each in pending.items()}
        state = envelopes.State(asked, exponents, stored.enrolment_id, bound_to, time.time())
        return pack(asked), pack(state, self._secret)

    def finish(self, state: bytes, response: bytes, record: bytes | None = None) -> Result:
        """Step 3: check the response, and return the decision with its scores.

        If the client held the state, give the `record` of the user that it claims to be. It could otherwise bring the
        state of its own record.
        """
        kept = unpack(state, envelopes.State, self._secret)
        self._check_shape(kept.challenge)
        age = time.time() - kept.made_at
        if not -_SKEW_SECONDS <= age <= self._lifetime:
            fault = f"the state is {age:.0f} seconds old, and lasts {self._lifetime:.0f}"
            raise Denied(f"{fault}; it has expired, so make a new challenge", "expired")
        if record is not None and self._open_record(record).enrolment_id != kept.enrolment_id:
            raise ProtocolError("the state was made from another record", "foreign")
        answer = unpack(response, envelopes.Response)
        if answer.nonce != kept.challenge.nonce:
            raise ProtocolError("the response answers another challenge than this state's", "foreign")
        if answer.binding != kept.binding:
            raise ProtocolError("the response was made with another binding than the challenge", "binding")
        pending = {
            name: Pending(fields, int.from_bytes(kept.exponents[name]))
            for name, fields in kept.challenge.features.items()
        }
        session = Session(kept.challenge.nonce, kept.binding)
        scores = _run(partial(steps.score, self._suites, pending, session, answer.features))
        dissimilarity = {name: self._shape.features[name].dissimilarity(score) for name, score in scores.items()}
        return Result(self._policy.accepts(scores), scores, dissimilarity)
