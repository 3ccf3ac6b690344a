"""How much of the device's standing with the carrier web pages may use.

A carrier locks a device out after some refused verdicts in a row or in a day, and limits how often it may ask. Sudo and
the watch need those attempts, and a page can ask as often as it likes, at the worst moment. So the agent counts refused
verdicts too, whoever asked for them, and gives pages two thirds of each budget: of the default, or of the carrier's own
if it says that this is smaller. A page's refusal is then never the one that locks the device.

The counts follow the carrier's: an accept ends the row but does not refill the day, and a refusal is forgotten after a
day. They are kept in a file, since the carrier does not forget them when the agent restarts. It does
forget them at a new enrolment and at the operator's `unlock`, and so do we.
"""

import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import msgspec
import trio
from msgspec import Struct
from msgspec.structs import replace

from ppia.common.clock import describe_duration
from ppia.common.files import write_atomically
from ppia.decisions.judgement import DAY, Budgets
from ppia.errors import os_reason
from ppia.service.logs import log
from ppia.wire.messages import Provisions, Standing

REFUSALS_IN_A_ROW, REFUSALS_A_DAY = Budgets().attempts * 2 // 3, Budgets().per_day * 2 // 3
REQUESTS_A_MINUTE = 20
FILE_NAME = "refusals.json"
_DAY = DAY + 60  # a minute over, so that the carrier always forgets a refusal before we do


class _Refusals(Struct, frozen=True):
    version: Literal[1]
    in_a_row: int  # since the last accept
    times: tuple[float, ...]  # of the latest ones, oldest first
    enrolment: str | None = None  # that they were counted against


def _load(path: Path) -> _Refusals:
    try:
        return msgspec.json.decode(path.read_bytes(), type=_Refusals)
    except FileNotFoundError:
        return _Refusals(1, 0, ())
    except (OSError, msgspec.DecodeError):
        log.warning("%s cannot be read, so web pages get no verdict for a day, or until an accept", path)
        return _Refusals(1, REFUSALS_IN_A_ROW, (time.time(),) * REFUSALS_IN_A_ROW)


class Allowance:
    def __init__(
        self,
        folder: Path,
        provisions: Callable[[], Provisions | None] = lambda: None,
        enrolment: Callable[[], str | None] = lambda: None,
    ) -> None:
        self._provisions = provisions
        self._enrolment = enrolment
        self.is_needed = False  # While no page is listed, the counts are not written down.
        self._path = folder / FILE_NAME
        self._refusals = self._saved = _load(self._path)
        self._saving = trio.Lock()
        self._requests: deque[float] = deque(maxlen=REQUESTS_A_MINUTE)
        self._follow_enrolment()

    def _follow_enrolment(self) -> None:
        if (present := self._enrolment()) not in (None, self._refusals.enrolment):
            kept = _Refusals(1, 0, ()) if self._refusals.enrolment else self._refusals
            self._refusals = replace(kept, enrolment=present)

    def follow_unlock(self, standing: Standing) -> None:
        """Forget the refusals that the operator has cleared at the carrier, and keep those that came after."""
        if (ago := standing.provisions.unlocked_ago) is not None:
            unlocked_at = time.time() - ago
            times = tuple(each for each in self._refusals.times if each > unlocked_at)
            self._refusals = replace(self._refusals, in_a_row=min(self._refusals.in_a_row, len(times)), times=times)

    def admit_request(self) -> bool:
        """Count one request from a page, unless pages have had their share of the last minute."""
        now = trio.current_time()
        if len(self._requests) == REQUESTS_A_MINUTE and now - self._requests[0] < 60:
            return False
        self._requests.append(now)
        return True

    def count(self, decision: str) -> None:
        """Note what the carrier decided. "locked" costs nothing there, and so nothing here."""
        self._follow_enrolment()
        before = self._refusals
        if decision == "accept":
            self._refusals = replace(before, in_a_row=0)
        elif decision == "reject":
            times = (*before.times, time.time())[-REFUSALS_A_DAY:]
            self._refusals = replace(before, in_a_row=before.in_a_row + 1, times=times)

    async def note_verdict(self, decision: str) -> None:
        self.count(decision)
        async with self._saving:
            if (refusals := self._refusals) == self._saved or not self.is_needed:
                return
            try:
                await trio.to_thread.run_sync(write_atomically, self._path, msgspec.json.encode(refusals) + b"\n")
                self._saved = refusals
            except OSError as error:
                log.warning("cannot write %s, so a restart would forget refusals: %s", self._path, os_reason(error))

    def why_paused(self) -> str | None:
        """Why pages may not spend an attempt now, in words for `ppia status`; None if they may."""
        self._follow_enrolment()
        now = time.time()
        # If the clock was set back, count from now, or the pause would last for the size of the jump.
        times = tuple(min(each, now) for each in self._refusals.times if each > now - _DAY)
        self._refusals = replace(self._refusals, in_a_row=min(self._refusals.in_a_row, len(times)), times=times)

        def paused(limit: int) -> str:
            wait = describe_duration(times[-limit] + _DAY - now)
            return f"web pages get no verdict for {wait}, after {limit} refusals"

        in_a_row, a_day = REFUSALS_IN_A_ROW, REFUSALS_A_DAY
        if (provisions := self._provisions()) and provisions.attempts:
            in_a_row = min(in_a_row, max(1, provisions.attempts * 2 // 3))
            a_day = min(a_day, max(1, provisions.per_day * 2 // 3))
        if len(times) >= a_day:
            return f"{paused(a_day)} in a day; the operator's 'unlock' ends that sooner"
        if self._refusals.in_a_row >= in_a_row:
            return f"{paused(in_a_row)} in a row; an accepted 'ppia auth' or 'unlock' ends that sooner"
        return None
