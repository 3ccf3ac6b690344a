"""The watch through real processes, from invented typing to the lock. `test_wiring.py` has the other cases."""

import re
import time
from concurrent.futures import ThreadPoolExecutor

from ppia.rhythm import PRESET
from tests.support import eventually, operate, ppia, start_carrier
from tests.support.office import NO_RATE_LIMIT, Office


def test_a_stranger_is_locked_out_through_logind_and_the_owner_starts_afresh(sandbox, logind):
    # Scores vary with each enrolment's random salt, and this typist's are too close to the preset's threshold.
    carrier = start_carrier(sandbox, re.sub(r"(settle_at_least =) \d+", r"\1 64", PRESET.read_text()), NO_RATE_LIMIT)
    reader = sandbox.new_reader(system_bus=logind.address)
    office = Office(sandbox, carrier, {"watch.action": "lock"}, reader)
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
    # Checks count for the alarm from this news on, and here they would outrun it.
    eventually(lambda: any(row.get("news") == "opened" for row in operate(carrier, "audit", office.user)))
    office.fill_window(office.owner)
    assert (office.decisions(watch=True)[-5:], logind.lock_requests()) == (["reject"] + ["accept"] * 4, 1)

    def alarms():
        return [
            (each["state"], each["because"]) for each in operate(carrier, "alarms", office.client.status()["device"])
        ]

    eventually(lambda: alarms() == [("settled", "rhythm")])
    assert ppia(office.agent, "report").stdout.startswith("Reported")
    eventually(lambda: alarms() == [("escalated", "owner")])

    with ThreadPoolExecutor() as threads:  # as on a desktop that is set to ask for no password
        result = threads.submit(office.client.try_lock)
        logind.act_as_locker()
        time.sleep(1)
        logind.hint(False)
        assert (result.result()["outcome"], office.client.status()["protected"]) == ("failed", False)

    done = ppia(office.agent, "status", "--try-lock")  # this time no locker listens
    assert (done.returncode, logind.lock_requests()) == (3, 3)
    assert done.stdout.startswith("A lock was requested, but no screen locker confirmed it")
