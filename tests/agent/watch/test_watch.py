"""The watch, from invented typing to the lock."""

import os
import re
import signal
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psutil

from ppia.decisions.watch import Why
from ppia.lab.rhythm import invented
from ppia.lab.rhythm.evidence import windows
from ppia.lab.rhythm.keystrokes import blocks_of
from ppia.rhythm import PRESET
from ppia_reader.logind import Logind
from tests.support import eventually, invite, operate, ppia, start_carrier
from tests.support.logind import MANAGER, MOCK, SESSION
from tests.support.office import LEARNING, MODEL, NO_RATE_LIMIT, Office


def test_a_stranger_is_locked_out_through_logind_and_the_owner_starts_afresh(sandbox, typing_carrier, logind):
    reader = sandbox.new_reader(system_bus=logind.address)
    office = Office(sandbox, typing_carrier, {"watch.action": "lock"}, reader)
    logind.login("other", 61234)
    office.type_blocks(office.stranger, 6)
    logind.act_as_locker()
    assert (
        office.wait_for("the lock", lambda now: now["watch"]["last_lock"])["watch"]["last_lock"]["outcome"] == "locked"
    )
    assert (logind.lock_requests(), logind.lock_requests("other")) == (1, 0)
    assert office.client.authenticate().reason == "type-on"

    logind.hint(False)
    office.wait_for("the unlock", lambda now: now["sources"][0]["detail"].endswith("blocks"))
    office.fill_window(office.owner)
    assert (office.decisions(watch=True)[-5:], logind.lock_requests()) == (["reject"] + ["accept"] * 4, 1)

    with ThreadPoolExecutor() as threads:  # as on a desktop that is set to ask for no password
        result = threads.submit(office.client.try_lock)
        logind.act_as_locker()
        time.sleep(1)
        logind.hint(False)
        assert (result.result()["outcome"], office.client.status()["protected"]) == ("failed", False)

    done = ppia(office.agent, "status", "--try-lock")  # this time no locker listens
    assert (done.returncode, logind.lock_requests()) == (3, 3)
    assert done.stdout.startswith("A lock was requested, but no screen locker confirmed it")


def test_a_lock_waits_longer_for_logind_than_other_calls_do(logind, monkeypatch):
    logind.call(f"{MANAGER}/session/own", MOCK, "AddMethod", "sssss", SESSION, "Lock", "", "", "time.sleep(1)")
    with closing(Logind()) as ours:
        [session] = ours.sessions()
        monkeypatch.setattr("ppia_reader.logind._CALL_SECONDS", 0.1)
        ours.request_lock(session)
    assert logind.lock_requests() == 1


def test_a_lock_that_fails_is_reported_and_tried_again(sandbox, typing_carrier):
    office = Office(sandbox, typing_carrier, {"watch.action": ["false"]})
    for _ in range(3):
        watch = office.type_and_wait(office.stranger, 8)
        assert (watch["blocks"] or 0, watch["last_lock"]["outcome"]) == (0, "failed")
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


def test_the_documented_roll_out_and_a_restart_leave_no_blind_time(sandbox):
    carrier = start_carrier(sandbox, PRESET.read_text(), NO_RATE_LIMIT | {"lockout.watch_per_day": 1})
    office = Office(sandbox, carrier, {"watch.action": "observe"})
    office.type_and_wait(office.owner, 5)
    office.type_and_wait(office.stranger, 10)
    assert (office.decisions(watch=True)[-1], office.locks) == ("locked", 0)
    assert office.client.authenticate().decision == "reject"  # and not "locked"
    assert ppia(office.agent, "status").stdout.startswith("This desk is not protected: the watch only observes")

    office.configure({"watch.action": ["sh", "-c", 'echo >> "$0"', office.agent.folder / "locks"]})
    office.agent.reload()
    assert office.type_and_wait(office.stranger, 3)["last_lock"]["why"] == Why.DIFFERENT
    office.agent.stop()
    office.agent.start()
    office.wait_for("the reader", lambda now: now["sources"][0]["ok"])
    assert office.type_and_wait(office.stranger, 1)["last_lock"]["why"] == Why.NOBODY_KNOWN


def test_an_unreachable_carrier_follows_the_config_and_a_revoked_device_is_locked(sandbox, typing_carrier):
    office = Office(sandbox, typing_carrier)
    office.configure({"carrier": sandbox.reserve_address(), "watch.when_unavailable": "allow"})
    office.agent.reload()
    watch = office.fill_window(office.stranger)
    assert (watch["state"], office.locks, office.client.status()["protected"]) == ("unavailable", 0, False)
    assert f"no answer since {watch['unavailable_since']}" in ppia(office.agent, "status").stdout

    office.configure({"watch.when_unavailable": "lock"})
    office.agent.reload()
    later = office.type_and_wait(office.owner, 1)
    assert (later["unavailable_since"], later["last_lock"]["why"]) == (watch["unavailable_since"], Why.NO_ANSWER)

    office.configure({"carrier": None, "watch.when_unavailable": "allow"})
    office.agent.reload()
    assert (office.fill_window(office.owner)["unavailable_since"], office.locks) == (None, 1)
    operate(typing_carrier, "revoke", office.user)
    assert office.type_and_wait(office.owner, 4)["last_lock"]["why"] == Why.REVOKED

    office.wait_for_blocks(0)
    office.enrol(invite(typing_carrier, office.user), LEARNING)
    assert (office.client.status()["state"], office.locks) == ("ready", 2)


def test_a_store_from_before_the_enrolment_is_no_answer_and_says_why(sandbox):
    carrier = start_carrier(sandbox, PRESET.read_text(), NO_RATE_LIMIT)
    operate(carrier, "backup", sandbox.folder / "before.db")
    office = Office(sandbox, carrier)
    operate(carrier, "restore", sandbox.folder / "before.db", "--replace")
    watch = office.fill_window(office.owner)
    assert (watch["state"], office.locks, "is not enrolled here" in watch["problem"]) == ("unavailable", 0, True)


def test_asking_for_the_status_in_a_loop_leaves_the_watch_its_checks(sandbox):
    office = Office(sandbox, start_carrier(sandbox, PRESET.read_text(), {"limits.per_device_per_minute": 20}))
    with ThreadPoolExecutor(16) as threads:
        assert {each["state"] for each in threads.map(lambda _: office.client.status(), range(100))} == {"ready"}
    assert office.type_and_wait(office.stranger, 5)["last_lock"]["why"] == Why.NOT_RECOGNISED


def test_a_policy_without_doubt_is_judged_by_whole_windows(sandbox):
    policy = re.sub(r"(?m)^watch_doubt.*", "", PRESET.read_text())
    office = Office(sandbox, start_carrier(sandbox, policy, NO_RATE_LIMIT))
    office.type_blocks(office.stranger, MODEL.window_blocks)
    eventually(lambda: office.locks)
    assert office.decisions(watch=True) == ["reject"]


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
            time.sleep(0.5)
        finally:
            os.kill(carrier.pid, signal.SIGCONT)

    office.fill_window(office.owner)
    with ThreadPoolExecutor() as threads:
        pending = []
        ask_across_a_lock(lambda: pending.append(threads.submit(office.client.authenticate)))
        assert (pending[0].result().reason, office.decisions(watch=False)) == ("type-on", ["accept"])
    office.wait_for("the unlock", lambda now: now["sources"][0]["detail"].endswith("blocks"))
    operate(carrier, "revoke", office.user)  # so that the first answer would lock
    ask_across_a_lock(lambda: office.type_blocks(office.owner, 1))
    office.wait_for("the watch", lambda now: now["watch"]["rejects"] == 1)
    assert office.locks == 0


def test_sudos_that_ask_together_about_refused_typing_spend_one_attempt(sandbox):
    owner = invented.Typist(invented.OWNER)
    owner.keys(len(LEARNING))
    day, profile = owner.keys(560), set(MODEL.profile(blocks_of(LEARNING))[:128])
    scores = {each.keystrokes: len(profile.intersection(each.traits[:128])) for each in windows(MODEL, day)}
    # So strict a verdict that this owner is refused more often than not, where real owners are one time in ten.
    strict = round(statistics.median(scores.values())) + 1
    policy = re.sub(r"(?m)^at_least = \d+", f"at_least = {strict}", PRESET.read_text())
    policy = re.sub(r"(?m)^profile_at_least.*", "", policy)
    office = Office(sandbox, start_carrier(sandbox, policy, NO_RATE_LIMIT))
    verdicts = []
    with ThreadPoolExecutor() as threads:
        for keystrokes in office.type_by_checks(day):
            if keystrokes in scores:
                passes = scores[keystrokes] >= strict
                verdicts += ["accept"] * 3 if passes else ["reject"]
                # sudo asks again with each try at the password, and several terminals may ask at once.
                answers = threads.map(lambda _: office.client.authenticate().decision, range(3))
                assert list(answers) == ["accept" if passes else "reject"] * 3
    assert set(verdicts) == {"accept", "reject"}
    assert office.decisions(watch=False) == verdicts
    assert office.decisions(watch=True) == ["accept"] * (len(blocks_of(day)) - office.unasked)
    assert (office.locks, office.client.status()["state"]) == (0, "ready")
