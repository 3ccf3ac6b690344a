"""The transaction around the carrier's judgement: read a device's tally under lock, judge, and write down the result.

`ppia.decisions.judgement` decides. The device is read again here, because it may have been locked, revoked or replaced
since its challenge was made.
"""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from sqlalchemy import Connection

from ppia.decisions import judgement
from ppia.decisions.judgement import Attempted, Budgets, Judgement, Outcome, Purpose
from ppia.errors import ProtocolError
from ppia.features.policy import PolicyShape
from ppia.wire import messages as m
from ppia_carrier.store import audit, devices, verdicts
from ppia_carrier.store.devices import Device

# Gives the claims of a verdict for this device, request and time, and the token that carries them.
Issuer = Callable[[Device, m.Begin, float], tuple[dict[str, Any], str]]


class Attempt(NamedTuple):
    key_fingerprint: bytes
    shape: PolicyShape
    begin: m.Begin

    @property
    def purpose(self) -> Purpose:
        return Purpose.of(self.begin.audience)


class Decision(NamedTuple):
    judged: Judgement
    answer: m.Accept | m.Reject | m.Locked | ProtocolError
    routine: bool  # whether this happens too often to deserve a line in the log


def _save(
    connection: Connection, attempt: Attempt, device: Device, judged: Judgement, now: float, verdict: str | None = None
) -> bool:
    """Returns whether the attempt is routine: a watch check that passed, or one more of many that were turned away."""
    # Every outcome writes the same two rows, so a failing store cannot let accepts through and leave rejects uncounted.
    devices.save_attempt(connection, device.id, judged.tally, now)
    shape, accepted = attempt.shape, judged.outcome is Outcome.ACCEPT
    passed_watch = accepted and judgement.counts_apart(attempt.purpose, device.policy(shape))
    for event in judged.events:
        if isinstance(event, Attempted):
            measures = {name: shape.features[name].dissimilarity(score) for name, score in (event.scores or {}).items()}
            row = audit.Auth(
                decision=event.outcome,
                scores=event.scores,
                dissimilarity={name: "inf" if math.isinf(each) else each for name, each in measures.items()} or None,
                verdict=verdict if accepted else None,
                near_miss=event.near_miss,
                reason=event.reason,
                left_out=event.left_out,
                suite=shape.suite,
                audience=attempt.begin.audience,
                nonce=attempt.begin.nonce,
            )
            audit.append(connection, now, row, device.user, device.id, passed_watch=passed_watch)
    return passed_watch or not judged.events


def _locked(connection: Connection, attempt: Attempt, device: Device, judged: Judgement, now: float) -> Decision:
    seconds = judged.tally.strikes_for(attempt.purpose, device.policy(attempt.shape)).locked_for(now)
    return Decision(judged, m.Locked(math.ceil(seconds)), _save(connection, attempt, device, judged, now))


def turn_away_if_locked(connection: Connection, attempt: Attempt) -> Decision | None:
    device, now = devices.find(connection, attempt.key_fingerprint, lock=True), time.time()
    judged = judgement.turn_away_if_locked(device.tally, attempt.purpose, device.policy(attempt.shape), now)
    return judged and _locked(connection, attempt, device, judged, now)


def record_revoked(connection: Connection, attempt: Attempt, device_id: str) -> bool:
    """Audit an attempt by a revoked device. Returns whether it got a row."""
    device, now = next(devices.matching(connection, device_id, lock=True), None), time.time()
    if device is None:
        return False
    return not _save(connection, attempt, device, judgement.turn_away(device.tally, Outcome.REVOKED, now), now)


def decide(
    connection: Connection, budgets: Budgets, issue: Issuer, attempt: Attempt, scores: Mapping[str, int] | ProtocolError
) -> Decision:
    device, now = devices.find(connection, attempt.key_fingerprint, lock=True), time.time()
    judged = judgement.judge(device.tally, attempt.purpose, scores, device.policy(attempt.shape), budgets, now)
    if judged.outcome is Outcome.LOCKED:
        return _locked(connection, attempt, device, judged, now)
    # The token is signed whatever the outcome, so that a reject can be given an accept's size.
    claims, token = issue(device, attempt.begin, now)
    routine = _save(connection, attempt, device, judged, now, claims["jti"])
    if isinstance(scores, ProtocolError) and judged.outcome is Outcome.REFUSED:
        return Decision(judged, scores, routine)
    if isinstance(scores, ProtocolError) or judged.outcome is not Outcome.ACCEPT:
        return Decision(judged, m.Reject("0" * len(token)), routine)
    if not routine:  # No application redeems the watch's verdicts, and there are very many.
        verdicts.remember(connection, token, claims, dict(scores))
    return Decision(judged, m.Accept(token), routine)
