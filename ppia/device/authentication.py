"""Answering a challenge, and asking where the device stands."""

from collections.abc import Mapping
from functools import partial

from ppia.device.connection import CONNECT_SECONDS, connect, retry_while_busy
from ppia.device.credentials import Credentials
from ppia.errors import ProtocolError, Unavailable
from ppia.features.shapes import Values
from ppia.suites.interface import Compute, Session
from ppia.tasks import deadline
from ppia.wire import messages as m
from ppia.wire.budget import authentication_seconds

Answer = m.Accept | m.Reject | m.Locked


async def respond(
    credentials: Credentials, challenge: m.Challenge, sample: Mapping[str, Values], compute: Compute
) -> m.Response:
    profile = credentials.profile
    pinned = profile.shape.suite, profile.policy, set(profile.suites)
    if (challenge.suite, challenge.policy, set(challenge.features)) != pinned:
        raise ProtocolError(
            "the challenge has another suite or policy than this device enrolled with", "policy-changed"
        )
    session = Session(challenge.nonce, credentials.identity.key_fingerprint)
    key, secrets = profile.prf_key, profile.secrets
    answers = await compute.gather(
        *(
            partial(suite.respond, key, secrets[name], session, challenge.features[name], sample[name], compute)
            for name, suite in profile.suites.items()
        )
    )
    return m.Response(dict(zip(profile.suites, answers, strict=True)))


async def authenticate(
    credentials: Credentials,
    sample: Mapping[str, Values],
    begin: m.Begin,
    compute: Compute,
    *,
    seconds: float | None = None,
    address: str | None = None,
) -> Answer:
    async def attempt() -> Answer:
        async with connect(address or credentials.identity.address, credentials.identity.tls_context) as channel:
            await channel.send(begin)
            message = await channel.receive()
            if isinstance(message, m.Challenge):
                async with channel.watching():
                    response = await respond(credentials, message, sample, compute)
                await channel.send(response)
                message = await channel.receive()
            assert isinstance(message, Answer)  # The table of states allows nothing else.
            return message

    seconds = seconds or authentication_seconds(credentials.profile.cost)
    with deadline(seconds, "the carrier's decision"):
        return await retry_while_busy(attempt, seconds)


async def ask_standing(credentials: Credentials, address: str | None = None, *, terms: bool = False) -> m.Standing:
    """Whether the device is enrolled, locked out or due to enrol again. This spends no attempt."""

    async def attempt() -> m.Standing:
        async with connect(address or credentials.identity.address, credentials.identity.tls_context) as channel:
            await channel.send(m.Probe(terms=terms))
            return await channel.expect(m.Standing)

    with deadline(CONNECT_SECONDS, "the carrier"):
        return await retry_while_busy(attempt, CONNECT_SECONDS / 2)


async def ask_terms(credentials: Credentials, address: str | None = None) -> m.Terms:
    """What a sample needs to have any chance. This spends no attempt."""
    try:
        if terms := (await ask_standing(credentials, address, terms=True)).terms:
            return terms
    except Unavailable as error:
        if error.code != "malformed":  # which is how an older carrier answers the question
            raise
    # Under any policy, some feature must have some value.
    ones = dict.fromkeys(credentials.profile.shape.features, 1)
    return m.Terms(weights=ones, needed=1, fewest=ones)
