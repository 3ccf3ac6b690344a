"""The watch, from invented typing to the lock."""

import os
import re
import signal
import statistics
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from ppia.features.policy_file import load_policy
from ppia.lab.rhythm import invented
from ppia.lab.rhythm.checks import watch_checks
from ppia.lab.rhythm.keystrokes import Typing
from ppia.rhythm import PRESET
from tests.support import eventually, operate, ppia, start_carrier
from tests.watch.support import LEARNING, MODEL, NO_RATE_LIMIT, Office


def test_a_stranger_is_locked_out_through_logind_and_the_owner_starts_afresh(sandbox, typing_carrier, logind):
    reader = sandbox.new_reader(system_bus=logind.address)
    office = Office(sandbox, typing_carrier, {"watch.action": "lock"}, reader)
    logind.login("other", 61234)
    office.type_blocks(office.stranger, MODEL.window_blocks)
    logind.act_as_locker()
    assert (
        office.wait_for("the lock", lambda now: now["watch"]["last_lock"])["watch"]["last_lock"]["outcome"] == "locked"
    )
    assert (logind.lock_requests(), logind.lock_requests("other")) == (1, 0)
    assert office.client.authenticate().reason == "type-on"

    logind.hint(False)
    office.wait_for("the unlock", lambda now: now["sources"][0]["detail"].endswith("blocks"))
    office.fill_window(office.owner)
    assert (office.decisions(watch=True), logind.lock_requests()) == (["reject", "accept"], 1)

    done = ppia(office.agent, "status", "--try-lock")  # this time no locker listens
    assert (done.returncode, logind.lock_requests()) == (3, 2)
    assert done.stdout.startswith("A lock was requested, but no screen locker confirmed it")


def test_a_lock_that_fails_is_reported_and_tried_again(sandbox, typing_carrier):
    office = Office(sandbox, typing_carrier, {"watch.action": ["false"]})
    for _ in range(7):  # past the back-off, and past the carrier's lock-out
        watch = office.fill_window(office.stranger)
        assert (watch["state"], watch["last_lock"]["outcome"]) == ("watching", "failed")
    assert (watch["rejects"], office.decisions(watch=True)[-1]) == (7, "locked")
    assert "the last lock failed: false ended with status 1" in office.advice()
    for action, cause in [(["no-such-locker"], "cannot start no-such-locker"), ("lock", "cannot reach logind")]:
        office.configure({"watch.action": action})
        office.agent.reload()
        result = office.client.try_lock()
        assert (result["outcome"], cause in result["detail"]) == ("failed", True)


def test_what_is_typed_into_a_locker_that_is_the_command_is_dropped_when_it_ends(sandbox, typing_carrier):
    unlock = sandbox.folder / "unlock"
    os.mkfifo(unlock)
    office = Office(sandbox, typing_carrier, {"watch.action": ["timeout", "100", "cat", unlock]})
    assert office.fill_window(office.stranger)["last_lock"]["outcome"] == "requested"
    office.wait_for_blocks(0)
    office.type_blocks(office.stranger, 1)
    office.wait_for_blocks(1)
    unlock.write_text("")
    office.wait_for_blocks(0)


def test_repeated_locks_back_off_until_the_owner_enrols_again(sandbox, typing_carrier):
    office = Office(sandbox, typing_carrier)
    bandaged = office.stranger
    assert [office.fill_window(bandaged)["state"] for _ in range(3)] == ["watching", "watching", "resting"]
    office.type_blocks(bandaged, 8)
    assert office.client.authenticate().reason == "resting"
    assert (office.locks, office.decisions(watch=True), office.decisions(watch=False)) == (2, ["reject"] * 3, [])
    assert re.search(r"Watch: +resting until.*enrol again", ppia(office.agent, "status").stdout, re.S)

    office.client.try_lock()  # only to empty the window, so that the learning begins with a whole block
    office.wait_for_blocks(0)
    office.enrol(operate(typing_carrier, "invite", office.user)[0]["invitation"], bandaged.keys(len(LEARNING)))
    assert (office.fill_window(bandaged)["state"], office.decisions(watch=True)[-1]) == ("watching", "accept")
    assert "enrol again" not in office.advice()


def test_observing_checks_every_window_and_costs_the_owner_nothing(sandbox, typing_carrier):
    office = Office(sandbox, typing_carrier, {"watch.action": "observe", "watch.when_unavailable": "lock"})
    office.type_blocks(office.stranger, MODEL.window_blocks + 6)
    status = office.wait_for("the watch", lambda now: now["watch"]["checks"] == 7)
    assert office.client.authenticate().decision == "reject"  # and not "locked"
    assert (status["state"], status["watch"]["last_lock"]) == ("ready", None)
    assert office.decisions(watch=True)[:5] == ["reject"] * 5
    assert "it only observes, so nothing is locked" in office.agent.log


def test_an_unreachable_carrier_follows_the_config_and_a_revoked_device_is_locked(sandbox, typing_carrier):
    office = Office(sandbox, typing_carrier)
    office.configure({"carrier": sandbox.reserve_address()})
    office.agent.reload()
    watch = office.fill_window(office.stranger)
    assert (watch["state"], office.locks) == ("unavailable", 0)
    assert f"no answer since {watch['unavailable_since']}" in ppia(office.agent, "status").stdout

    office.configure({"watch.when_unavailable": "lock"})
    office.agent.reload()
    office.type_blocks(office.owner, 1)
    eventually(lambda: office.locks == 1)
    later = office.wait_for("the watch", lambda now: now["watch"]["checks"] == 2)["watch"]
    assert later["unavailable_since"] == watch["unavailable_since"]

    office.configure({"carrier": None, "watch.when_unavailable": "allow"})
    office.agent.reload()
    assert (office.fill_window(office.owner)["unavailable_since"], office.locks) == (None, 1)
    operate(typing_carrier, "revoke", office.user)
    office.type_blocks(office.owner, 1)
    eventually(lambda: office.locks == 2)


def test_an_answer_that_comes_after_a_lock_and_an_unlock_is_not_acted_on(sandbox, logind):
    carrier = start_carrier(sandbox, PRESET.read_text(), NO_RATE_LIMIT)
    office = Office(sandbox, carrier, reader=sandbox.new_reader(system_bus=logind.address))

    def ask_across_a_lock(ask):
        os.kill(carrier.pid, signal.SIGSTOP)
        try:
            ask()
            eventually(lambda: psutil.Process(office.agent.pid).net_connections("tcp"))
            logind.hint(True)
            logind.hint(False)
            eventually(lambda: not office.client.sample()["sample"]["rhythm"])
        finally:
            os.kill(carrier.pid, signal.SIGCONT)

    office.fill_window(office.owner)
    with ThreadPoolExecutor() as threads:
        pending = []
        ask_across_a_lock(lambda: pending.append(threads.submit(office.client.authenticate)))
        assert (pending[0].result().reason, office.decisions(watch=False)) == ("type-on", ["accept"])
    office.wait_for("the unlock", lambda now: now["sources"][0]["detail"].endswith("blocks"))
    ask_across_a_lock(lambda: office.type_blocks(office.stranger, MODEL.window_blocks))
    office.wait_for("the watch", lambda now: now["watch"]["rejects"] == 1)
    assert office.locks == 0


@pytest.mark.timeout(600)
def test_a_working_day_of_refused_sudos_ends_in_no_lock_out_and_no_locked_screen(sandbox):
    owner = invented.Typist(invented.OWNER)
    owner.keys(len(LEARNING))
    day = owner.keys(5000)
    plaintext = watch_checks(MODEL, load_policy(PRESET), Typing(LEARNING, day), Typing([], []))
    # So strict a verdict that this owner is refused more often than not, where real owners are one time in ten.
    strict = round(statistics.median(check.score for check in plaintext)) + 1
    policy = re.sub(r"(?m)^at_least = \d+", f"at_least = {strict}", PRESET.read_text())
    office = Office(sandbox, start_carrier(sandbox, policy, NO_RATE_LIMIT))
    verdicts = []
    with ThreadPoolExecutor() as threads:
        for number, _ in enumerate(office.type_by_windows(day)):
            if number % 2 == 0:
                passes = plaintext[number].score >= strict
                verdicts += ["accept"] * 3 if passes else ["reject"]
                # sudo asks again with each try at the password, and several terminals may ask at once.
                answers = threads.map(lambda _: office.client.authenticate().decision, range(3))
                assert list(answers) == ["accept" if passes else "reject"] * 3
    assert verdicts.count("reject") > 15
    assert office.decisions(watch=False) == verdicts
    assert office.decisions(watch=True) == ["accept"] * len(plaintext)
    assert (office.locks, office.client.status()["state"]) == (0, "ready")
