"""A soak of a carrier that somebody else runs, which is known only by its invitations.

Its thresholds, audit log and processes are out of sight, and its lock-outs and limits are on. So each device sends its
own profile as the sample, one session at a time and within its rate, and every answer should be an accept. The keys are
held only in memory, and each is retired at the end, also after an error or a signal.
"""

import math
import os
import random
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import trio

from ppia.common.tasks import gather, open_nursery
from ppia.device.authentication import ask_standing, authenticate, retire
from ppia.device.credentials import Credentials
from ppia.device.enrolment import Enroller
from ppia.errors import BadInput, Denied, PpiaError
from ppia.features.shapes import Values, prepare
from ppia.inputs.documents import parse_json
from ppia.inputs.text import read_lines
from ppia.lab.soak.gauges import Reading, percentiles, usage_of
from ppia.lab.soak.rig import AUDIENCE, MOST_DEVICES, PAUSE_AFTER_ERROR, a_few_at_a_time
from ppia.lab.soak.run import Report
from ppia.lab.soak.values import invent_close_together
from ppia.wire import messages as m
from ppia.wire.invitation import Invitation, decode_invitation
from ppia.workers.compute import PooledCompute
from ppia.workers.pool import WorkerPool, open_pool

_SPARE_SESSIONS = 2  # of a device's rate: for asking what that is, and for rounding


def read_invitations(path: Path) -> list[Invitation]:
    """The whole of a file from `invite --json`, so that a fault in it spends no invitation."""
    found: dict[bytes, Invitation] = {}
    for number, line in enumerate(read_lines(path), 1):
        if not line.strip():
            continue
        where = f"{path}, line {number}"
        document = parse_json(line, where) if line.lstrip().startswith("{") else {}
        if not isinstance(document.get("invitation"), str):
            raise BadInput(f"{where}: expected a line that 'ppia-carrier invite --json' printed")
        try:
            invitation = decode_invitation(document["invitation"])
        except BadInput as error:
            raise BadInput(f"{where}: {error}") from None
        if invitation.token in found:
            raise BadInput(f"{where}: this invitation is there twice, and enrols only one device")
        found[invitation.token] = invitation
        if len(found) > MOST_DEVICES:
            raise BadInput(f"{path} has more invitations than the limit of {MOST_DEVICES}")
    if not found:
        raise BadInput(f"{path} has no invitation; write it with 'ppia-carrier invite --json'")
    if len({each.authority for each in found.values()}) > 1:
        raise BadInput(f"{path} has invitations of several carriers; load one at a time")
    return list(found.values())


class _Device:
    def __init__(self, invitation: Invitation, seed: str) -> None:
        self.credentials: Credentials | None = None  # from just before the carrier can commit them
        self.values: Mapping[str, Values] = {}
        self.sessions = 0
        self._invitation = invitation
        self._chance = random.Random(seed)
        self._per_minute = 0

    async def enrol(self, pool: WorkerPool) -> None:
        async def profile_for(offer: m.Offer) -> Mapping[str, Values]:
            shapes = offer.shape.features
            profile = {name: invent_close_together(shape, self._chance) for name, shape in shapes.items()}
            self.values = prepare(shapes, profile, "an invented profile").values
            return self.values

        async def remember(credentials: Credentials) -> None:
            self.credentials = credentials

        self.credentials = await Enroller(self._invitation, pool).enrol(profile_for, remember)
        self._per_minute = (await ask_standing(self.credentials)).provisions.per_minute

    @property
    def next_session_at(self) -> float:
        """In seconds from the first. The carrier allows a minute's sessions at once, and then so many a minute."""
        if not self._per_minute or not self.sessions:
            return -math.inf
        return 60 * ((self.sessions + _SPARE_SESSIONS) / self._per_minute - 1)


class _Load:
    """The sessions of one run, and how they went."""

    def __init__(self, devices: Sequence[_Device], pool: WorkerPool) -> None:
        self.latencies: list[float] = []
        self.decisions: Counter[str] = Counter()
        self.errors: Counter[str] = Counter()
        self.findings: dict[str, str] = {}  # the first of each kind
        self.paced = False
        self._idle = deque(devices)
        self._pool = pool
        self._began = trio.current_time()

    def figures(self) -> Reading:
        seconds = trio.current_time() - self._began
        return {
            "sessions": len(self.latencies),
            "wrong": self.decisions.total() - self.decisions["accept"],
            "errors": self.errors.total(),
            "per_second": round(len(self.latencies) / seconds, 2),
            **percentiles(self.latencies),
            "seconds": round(seconds, 2),
        }

    async def _session(self, device: _Device) -> bool:
        """Returns whether the device may go on. One that was refused stops, before it is locked out."""
        assert device.credentials
        device.sessions += 1
        begin = m.Begin(AUDIENCE, str(device.sessions))
        began = trio.current_time()
        try:
            answer = await authenticate(device.credentials, device.values, begin, PooledCompute(self._pool))
        except PpiaError as error:
            self.errors[error.code] += 1
            self.findings.setdefault(error.code, str(error))
            await trio.sleep(PAUSE_AFTER_ERROR)
            return not isinstance(error, Denied)
        self.latencies.append(trio.current_time() - began)
        decision = type(answer).__name__.lower()
        self.decisions[decision] += 1
        if decision != "accept":
            cure = f"see 'ppia-carrier audit {device.credentials.identity.device}'"
            self.findings.setdefault(decision, f"a device that sent its own profile was answered {decision}; {cure}")
        return decision == "accept"

    async def lane(self, seconds: float) -> None:
        """Sessions that are open when the time is up run to their end."""
        end = self._began + seconds
        while self._idle:
            device = self._idle.popleft()
            allowed_at = self._began + device.next_session_at
            if allowed_at > trio.current_time():
                self.paced = True
                await trio.sleep_until(min(allowed_at, end))
                if allowed_at >= end:
                    return
            if await self._session(device):
                self._idle.append(device)
            if trio.current_time() >= end:
                return


async def _drive(
    devices: Sequence[_Device], pool: WorkerPool, concurrency: int, seconds: float, show: Callable[[Reading], None]
) -> Report:
    cpu_before = usage_of(os.getpid()).cpu_seconds
    load = _Load(devices, pool)

    async def watch() -> None:
        while True:
            await trio.sleep(1)
            show(load.figures())

    async def lane() -> None:
        await load.lane(seconds)

    concurrency = min(concurrency, len(devices))
    async with open_nursery() as nursery:
        nursery.start_soon(watch)
        await gather(*[lane] * concurrency)
        nursery.cancel_scope.cancel()
    figures = load.figures()
    cpu_seconds = usage_of(os.getpid()).cpu_seconds - cpu_before
    return figures | {
        "devices": len(devices),
        "concurrency": concurrency,
        "paced": load.paced,
        "own_cpu_share": round(cpu_seconds / max(figures["seconds"], 0.01) / pool.size, 2),
        "decisions": dict(load.decisions),
        "error_codes": dict(load.errors),
        "findings": list(load.findings.values()),
    }


async def _retire(devices: Sequence[_Device]) -> list[str]:
    """Returns the users whose devices the carrier may still list as active."""
    left: list[str] = []

    async def retire_one(credentials: Credentials) -> None:
        if left:  # The carrier is failing, and each further try could take ten seconds.
            left.append(credentials.identity.user)
            return
        try:
            await retire(credentials)
        except Denied:
            pass  # It is revoked already, or its enrolment was never committed.
        except PpiaError:
            left.append(credentials.identity.user)

    await a_few_at_a_time(retire_one, [device.credentials for device in devices if device.credentials])
    return left


async def run_remote_soak(
    invitations: Sequence[Invitation],
    seed: int,
    concurrency: int,
    seconds: float,
    enrolled: Callable[[], None],
    show: Callable[[Reading], None],
    warn: Callable[[str], None],
) -> Report:
    """`warn` hears of whatever is left for the operator to do, since a run that ends early has no report."""
    devices = [_Device(invitation, f"{seed}/{number}") for number, invitation in enumerate(invitations)]
    try:
        async with open_pool() as pool:

            async def enrol(device: _Device) -> None:
                await device.enrol(pool)
                enrolled()

            await a_few_at_a_time(enrol, devices)
            report = await _drive(devices, pool, concurrency, seconds, show)
    finally:
        with trio.CancelScope(shield=True):
            left = await _retire(devices)
        for user in left:
            warn(f"the device of {user} could not be retired. Its key is gone; run 'ppia-carrier revoke' for that user")
        unused = sum(not (device.credentials and device.credentials.identity.device) for device in devices)
        if unused:
            warn(f"{unused} of the invitations were not used here; 'ppia-carrier invitations' lists any that are open")
    return report | {"errors": report["errors"] + len(left), "not_retired": left}
