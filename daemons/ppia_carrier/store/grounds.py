"""Why an attempt was refused, for the audit log.

Thresholds and tallies change, so `added_to` puts what the judgement went by into the row as it is written.
`in_words` later makes a sentence from the row alone. A device learns none of this.
"""

from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from ppia.common.clock import timestamp
from ppia.decisions.judgement import PROFILE_AUDIENCE, Outcome, Purpose, Tally, counts_apart
from ppia.features.policy import Policy
from ppia_carrier.store.audit import Auth


def _failed(row: Auth, purpose: Purpose, policy: Policy) -> dict[str, int]:
    scores = row.scores or {}
    doubt = row.doubt or {}
    thresholds = policy.rule.thresholds
    if counts_apart(purpose, policy):
        thresholds = policy.for_watch().rule.thresholds
    elif purpose is Purpose.PROFILE and policy.accepts(scores):
        thresholds = policy.rule.further
    failed = {}
    for name, threshold in thresholds.items():
        if name in doubt:
            passes = doubt[name] <= policy.rule.doubt[name]
        else:
            passes = policy.shape.features[name].passes(scores[name], threshold)
        if not passes:
            failed[name] = threshold
    return failed


def added_to(row: Auth, purpose: Purpose, policy: Policy, tally: Tally, now: float) -> Auth:
    """The row with the grounds of its refusal, if it is one. `tally` is the one after the attempt."""
    if row.decision in (Outcome.ACCEPT, Outcome.REVOKED):
        return row
    if row.decision == Outcome.REJECT:
        row = replace(row, failed=_failed(row, purpose, policy) or None)
    if row.reason == "doubt":
        row = replace(row, doubt=tally.doubt or None)
    if row.doubt:
        row = replace(row, doubt_limits=policy.rule.doubt)
    if seconds := tally.strikes_for(purpose, policy).locked_for(now):
        failures = tally.watch_failures if counts_apart(purpose, policy) else tally.failures
        row = replace(row, locked_until=timestamp(now + seconds), failures=failures.total(now))
    return row


def _failure_in_words(row: Mapping[str, Any], name: str) -> str:
    score = row["scores"][name]
    threshold = row["failed"][name]
    if name in row.get("doubt", {}):
        doubt = f"its doubt, {row['doubt'][name]}, was past the limit of {row['doubt_limits'][name]}"
        return f"{name} scored {score} against {threshold}, and {doubt}"
    bound = "at least" if score < threshold else "at most"
    return f"{name} scored {score}, and needed {bound} {threshold}"


def _doubt_in_words(row: Mapping[str, Any]) -> str:
    for name, limit in row.get("doubt_limits", {}).items():
        doubt = row["doubt"].get(name, 0)
        if 2 * doubt > limit:
            return f"the scores passed, but the watch's doubt about {name}, {doubt}, was over half its limit of {limit}"
    return "the scores passed, but a watch check had failed, and none since had left no doubt"


def in_words(row: Mapping[str, Any]) -> str:
    """Why this audit row's attempt was refused. It is empty for any other row."""
    if "session" not in row:  # An older release recorded no grounds.
        return ""
    parts = []
    if row.get("reason") == "doubt":
        parts.append(_doubt_in_words(row))
    elif row["decision"] == Outcome.REJECT:
        parts += [_failure_in_words(row, name) for name in row.get("failed", {})]
        if row["audience"] == PROFILE_AUDIENCE:
            parts.append("the profile was left for an operator to approve")
    elif row["decision"] == Outcome.REFUSED:
        parts.append("the response broke the suite's rules")
    elif row["decision"] == Outcome.UNSCORED:
        parts.append("the day's near misses were spent")
    elif row["decision"] == Outcome.REVOKED:
        parts.append("the device was revoked")
    if "locked_until" in row:
        parts.append(f"locked out until {row['locked_until']}, with {row.get('failures', 0)} failed in 24 hours")
    return "; ".join(parts)
