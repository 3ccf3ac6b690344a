"""Two transactions at once. The second starts while the first is still open, so each race is run at its worst."""

import time
import tomllib
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from ppia.errors import BadInput, Denied
from ppia.features.policy_file import parse_policy
from ppia_carrier.store import devices, invitations, policies, schema, settings, verdicts
from tests.support import POLICY, eventually
from tests.support.clerk import ATTEMPTS, FAIL, PASS

OTHER_POLICY = parse_policy(tomllib.loads(POLICY))


@pytest.fixture
def overlap(request, clerk):
    """Runs `second` against the open transaction of `first`, and returns what `second` gives."""

    def run(first, second):
        with ThreadPoolExecutor(1) as thread:
            with clerk.database.transaction(write=True) as connection:
                first(connection)
                pending = thread.submit(clerk.write, second)
                if connection.dialect.name == "postgresql":
                    eventually(lambda: pending.done() or request.getfixturevalue("postgres").waiting_for_locks())
                else:
                    wait([pending], 0.1)  # SQLite does not say who waits
            return pending.result()

    return run


def enrolling(clerk, token, previous=None):
    new = clerk.new_enrolment()
    return lambda connection: devices.enrol(connection, token, new, previous and previous.key_fingerprint, time.time())


def test_an_invitation_is_spent_once(clerk, overlap):
    token = clerk.invite()
    with pytest.raises(BadInput, match="already used"):
        overlap(enrolling(clerk, token), enrolling(clerk, token))


def test_a_verdict_is_redeemed_once(clerk, overlap):
    token = clerk.decide(clerk.enrol(), PASS).answer.token

    def redeem(connection):
        return verdicts.redeem(connection, token, "shop", time.time())

    assert overlap(redeem, redeem) is None
    assert [row["event"] for row in clerk.audit(last=2)] == ["auth", "redeem"]


def test_a_guess_beside_the_last_one_is_locked_out_even_if_it_is_right(clerk, overlap):
    device = clerk.enrol()
    for _ in range(ATTEMPTS - 1):
        clerk.decide(device, FAIL)
    second = overlap(lambda c: clerk.decide_in(c, device, FAIL), lambda c: clerk.decide_in(c, device, PASS))
    assert second.judged.outcome == "locked"


def test_a_decision_beside_a_revocation_is_denied(clerk, overlap):
    device = clerk.enrol()
    with pytest.raises(Denied, match="revoked"):
        overlap(lambda c: devices.revoke(c, device, time.time()), lambda c: clerk.decide_in(c, device, PASS))


def test_a_decision_beside_a_replacement_is_denied_to_the_old_key(clerk, overlap):
    device = clerk.enrol()
    with pytest.raises(Denied, match="not enrolled"):
        overlap(enrolling(clerk, clerk.invite(), device), lambda c: clerk.decide_in(c, device, PASS))


def test_revoking_a_user_finds_the_device_that_is_enrolling(clerk, overlap):
    def find_to_revoke(connection):
        return invitations.withdraw(connection, "alice"), len(list(devices.matching(connection, "alice", lock=True)))

    assert overlap(enrolling(clerk, clerk.invite()), find_to_revoke) == (0, 1)


def test_revoking_finds_a_device_that_is_moving_to_another_policy(clerk, overlap):
    device = clerk.enrol()
    clerk.policy_id = clerk.write(policies.put_in_force, OTHER_POLICY)
    found = overlap(enrolling(clerk, clerk.invite(), device), lambda c: list(devices.matching(c, device.id, lock=True)))
    assert [(each.id, each.rule) for each in found] == [(device.id, OTHER_POLICY.rule)]


def test_two_carriers_put_one_new_policy_in_force(clerk, overlap):
    def put(connection):
        return policies.put_in_force(connection, OTHER_POLICY)

    assert clerk.write(policies.load_shape, overlap(put, put)) == OTHER_POLICY.shape


def test_a_store_is_bound_to_the_first_of_two_key_folders(clerk, overlap):
    clerk.write(lambda connection: connection.execute(schema.settings.delete()))
    with pytest.raises(BadInput, match="other key files"):
        overlap(lambda c: settings.bind_to_keys(c, "first"), lambda c: settings.bind_to_keys(c, "second"))


def test_an_application_is_registered_once(overlap):
    def register(connection):
        return verdicts.register(connection, "shop", time.time())

    with pytest.raises(BadInput, match="already registered"):
        overlap(register, register)
