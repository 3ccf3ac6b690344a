"""The devices of a soak, and the loop that keeps a fixed number of their sessions open.

Most devices are simulated in this process, which is cheap. A few are real agents, reached through their sockets.
"""

from collections.abc import Mapping, Sequence

import trio

from ppia.client import AsyncClient
from ppia.device.authentication import authenticate
from ppia.device.credentials import Credentials
from ppia.device.enrolment import Enroller
from ppia.errors import PpiaError
from ppia.features.shapes import Values
from ppia.lab.soak.checker import Checker
from ppia.lab.soak.population import Attempt, Person
from ppia.lab.trial.sandbox import TrialAgent
from ppia.tasks import gather
from ppia.wire import messages as m
from ppia.wire.invitation import decode_invitation
from ppia.workers.compute import PooledCompute
from ppia.workers.pool import WorkerPool

AUDIENCE = "soak"
_PAUSE_AFTER_ERROR = 0.1


class SimulatedDevice:
    credentials: Credentials

    def __init__(self, person: Person, pool: WorkerPool) -> None:
        self.person = person
        self._pool = pool

    async def enrol(self, invitation: str) -> None:
        async def profile_for(offer: m.Offer) -> Mapping[str, Values]:
            return self.person.values

        self.credentials = await Enroller(decode_invitation(invitation), self._pool).enrol(profile_for)

    async def authenticate(self, attempt: Attempt, nonce: str) -> str:
        begin, compute = m.Begin(AUDIENCE, nonce), PooledCompute(self._pool)
        return type(await authenticate(self.credentials, attempt.values, begin, compute)).__name__.lower()


class AgentDevice:
    def __init__(self, person: Person, agent: TrialAgent) -> None:
        self.person = person
        self._client = AsyncClient(agent.socket_path)

    async def enrol(self, invitation: str) -> None:
        await self._client.enroll(invitation, self.person.profile)

    async def authenticate(self, attempt: Attempt, nonce: str) -> str:
        return (await self._client.authenticate(attempt.sample, audience=AUDIENCE, nonce=nonce)).decision


Device = SimulatedDevice | AgentDevice


async def run_session(devices: Sequence[Device], checker: Checker) -> None:
    number, attempt = checker.begin()
    began = trio.current_time()
    try:
        decision = await devices[number % len(devices)].authenticate(attempt, str(number))
    except PpiaError as error:
        checker.failed(number, error)
        await trio.sleep(_PAUSE_AFTER_ERROR)
    else:
        checker.answered(number, attempt, decision, trio.current_time() - began)


async def drive(devices: Sequence[Device], checker: Checker, concurrency: int, seconds: float) -> None:
    """Sessions that are open when the time is up run to their end."""
    end = trio.current_time() + seconds

    async def lane() -> None:
        await run_session(devices, checker)
        while trio.current_time() < end:
            await run_session(devices, checker)

    await gather(*[lane] * concurrency)
