"""The carrier's side of an authentication. Start at `authenticate`.

The carrier makes a challenge from the device's stored record (the spec's Step 1), the device responds (Step 2), and the
carrier checks the response and counts a score for each feature (Step 3). `store/attempts.py` has the scores judged.
"""

import logging
import math
import secrets
import time
from collections.abc import Mapping
from functools import partial
from typing import Any, NoReturn, TypeVar

import trio

from ppia.decisions.judgement import LockoutBegan, Purpose
from ppia.errors import ProtocolError, Unavailable
from ppia.service.logs import log
from ppia.suites.interface import Session
from ppia.tasks import deadline
from ppia.wire import messages as m
from ppia.wire.budget import authentication_seconds, frame_limit
from ppia.wire.channel import Channel
from ppia.workers.compute import PooledCompute
from ppia.workers.inline import Step
from ppia_carrier.carrier import Carrier, LoadedShape
from ppia_carrier.config import Config
from ppia_carrier.keys import Signer
from ppia_carrier.store.attempts import Attempt, decide, record_revoked, turn_away_if_locked
from ppia_carrier.store.database import StoreError
from ppia_carrier.store.devices import Device, Profile, Revoked

R = TypeVar("R")


def issue_verdict(
    config: Config, signer: Signer, device: Device, begin: m.Begin, now: float
) -> tuple[dict[str, Any], str]:
    claims = {
        "iss": config.issuer,
        "sub": device.user,
        "device": device.id,
        "aud": begin.audience,
        "nonce": begin.nonce,
        "jti": secrets.token_hex(16),
        "iat": int(now),
        "exp": int(now) + config.verdict_seconds,
        "amr": ["rba"],
    }
    return claims, signer.sign(claims)


async def _side_by_side(compute: PooledCompute, loaded: LoadedShape, steps: Mapping[str, Step[R]]) -> dict[str, R]:
    """Run one step of every feature at the same time, and return the results by feature."""
    tasks = (
        partial(compute.step, step, loaded.suites[name].cost.carrier) if loaded.compact else partial(step, compute)
        for name, step in steps.items()
    )
    return dict(zip(steps, await compute.gather(*tasks), strict=True))


async def _challenge_and_score(
    carrier: Carrier, channel: Channel, loaded: LoadedShape, device: Device, profile: Profile
) -> dict[str, int] | ProtocolError:
    """Return the scores, or the reason to refuse the response. That is not raised, because it counts as a guess."""
    compute, suites = carrier.compute, loaded.suites
    session = Session(secrets.token_bytes(32), device.key_fingerprint)
    kappa = partial(carrier.keys.kappa, profile.enrolment)
    step_1 = {name: partial(suite.challenge, profile.features[name], kappa(name)) for name, suite in suites.items()}
    async with channel.watching():
        pending = await _side_by_side(compute, loaded, step_1)
    challenges = {name: each.challenge for name, each in pending.items()}
    await channel.send(m.Challenge(session.nonce, loaded.shape.suite, loaded.id, challenges))
    channel.frames.buffer.limit = frame_limit(loaded.cost)
    answers = (await channel.expect(m.Response)).features
    async with channel.watching():
        try:
            if answers.keys() != suites.keys():
                raise ProtocolError("the response has other features than the policy", "bad-length")
            step_3 = {name: partial(each.score, pending[name], session, answers[name]) for name, each in suites.items()}
            return await _side_by_side(compute, loaded, step_3)
        except ProtocolError as refusal:
            return refusal


async def authenticate(carrier: Carrier, channel: Channel, begin: m.Begin, device: Device, profile: Profile) -> str:
    started, config, database = trio.current_time(), carrier.config, carrier.database
    loaded = await carrier.loaded_shape(device.policy_id)
    attempt = Attempt(device.key_fingerprint, loaded.shape, begin)
    with (
        carrier.admission.session(config.limits, device.key_fingerprint, loaded.cost.carrier),
        deadline(authentication_seconds(loaded.cost, config.limits.session_seconds), "the session to finish"),
    ):
        decision = None
        if device.tally.strikes_for(attempt.purpose, device.policy(loaded.shape)).locked_for(time.time()):
            decision = await database.write(turn_away_if_locked, attempt)
        if decision is None:
            scores = await _challenge_and_score(carrier, channel, loaded, device, profile)
            issue = partial(issue_verdict, carrier.config, carrier.keys.signer)
            try:
                decision = await database.write(decide, carrier.config.lockout, issue, attempt, scores)
            except Revoked:
                log.info("device %s of %s: revoked during its session", device.id, device.user)
                raise
        carrier.metrics.latency.labels(loaded.shape.suite).observe(trio.current_time() - started)
        outcome, locked_out = decision.judged.outcome, any(isinstance(e, LockoutBegan) for e in decision.judged.events)
        carrier.metrics.lockouts.inc(locked_out)
        notes = (" (watch)" if attempt.purpose is Purpose.WATCH else "") + (", and now locked out" * locked_out)
        level = logging.DEBUG if decision.routine else logging.INFO
        log.log(level, "device %s of %s: %s%s", device.id, device.user, outcome, notes)
        if isinstance(decision.answer, ProtocolError):
            raise decision.answer
        await channel.send(decision.answer)
    return outcome.value


async def refuse_revoked(carrier: Carrier, first: m.Begin | m.Probe, refusal: Revoked) -> NoReturn:
    """Put the attempt on record. The device hears that it is revoked even if the carrier is too busy for that."""
    device, level = refusal.device, logging.DEBUG
    try:
        with carrier.admission.session(carrier.config.limits, device.key_fingerprint, 0):
            if isinstance(first, m.Begin):
                attempt = Attempt(device.key_fingerprint, (await carrier.loaded_shape(device.policy_id)).shape, first)
                audited = await carrier.database.write(record_revoked, attempt, device.id)
            level = logging.INFO if isinstance(first, m.Probe) or audited else logging.DEBUG
    except StoreError as error:
        log.error("%s", error)
        level = logging.INFO
    except Unavailable:
        pass
    log.log(level, "device %s of %s: revoked", device.id, device.user)
    raise refusal


async def report_standing(carrier: Carrier, channel: Channel, probe: m.Probe, device: Device) -> str:
    limits, now = carrier.config.limits, time.time()
    with carrier.admission.session(limits, device.key_fingerprint, 0), deadline(limits.session_seconds, "the device"):
        outdated = device.policy_id != carrier.offered.id
        terms = None
        if probe.terms:
            shape = (await carrier.loaded_shape(device.policy_id)).shape
            terms = m.Terms.of(device.policy(shape))
        locked_for = math.ceil(device.tally.strikes.locked_for(now))
        await channel.send(m.Standing(device.id, locked_for, outdated, int(now), terms))
    return "probed"
