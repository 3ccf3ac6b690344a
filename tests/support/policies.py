"""Policies and scores for the tests of decisions."""

from ppia.features.policy_file import parse_policy

GOOD, NEAR, BAD = 65, 51, 50


def policy_with(**keys):
    return parse_policy({"features": {"rhythm": {"kind": "set", "size": 128, "at_least": GOOD, **keys}}})


WATCHED, UNWATCHED = policy_with(watch_at_least=NEAR), policy_with()
