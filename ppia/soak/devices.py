"""The two kinds of device in a soak: simulated in this process, and a real agent behind its socket."""

from collections.abc import Mapping

from ppia.client import AsyncClient
from ppia.device.authentication import authenticate
from ppia.device.credentials import Credentials
from ppia.device.enrolment import Enroller
from ppia.features.shapes import Values
from ppia.soak.population import Attempt, Person
from ppia.trial.sandbox import TrialAgent
from ppia.wire import messages as m
from ppia.wire.invitation import decode_invitation
from ppia.workers.compute import PooledCompute
from ppia.workers.pool import WorkerPool

AUDIENCE = "soak"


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
