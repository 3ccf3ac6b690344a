"""One feature's whole protocol in this process, with no daemon."""

import secrets

import trio

from ppia.features.policy_file import parse_policy
from ppia.suites import suites_for
from ppia.suites.interface import Session
from tests.support.devices import Inline


def suite_for(name, table):
    threshold = {"at_most": 0} if table["kind"] == "vector" else {"at_least": 1}
    document = {"suite": name, "paillier_bits": 1024, "insecure": True, "features": {"f": table | threshold}}
    return suites_for(parse_policy(document).shape)["f"]


class Round:
    """Set-up and Step 1 are done on creation."""

    def __init__(self, name, table, profile):
        self.suite = suite = suite_for(name, table)
        self.key, kappa = secrets.token_bytes(32), secrets.token_bytes(64)
        self.session = Session(secrets.token_bytes(32), secrets.token_bytes(32))
        self.secrets, self.record = suite.set_up(self.key, suite.shape.prepare(profile), lambda fraction: None)
        self.stored = trio.run(suite.blind, self.record, kappa, Inline())
        self.pending = trio.run(suite.challenge, self.stored, kappa, Inline())

    def respond(self, sample, challenge=None):
        values = self.suite.shape.prepare(sample)
        challenge = challenge or self.pending.challenge
        return trio.run(self.suite.respond, self.key, self.secrets, self.session, challenge, values, Inline())

    def score(self, response):
        return trio.run(self.suite.score, self.pending, self.session, response, Inline())
