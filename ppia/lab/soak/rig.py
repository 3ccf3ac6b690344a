"""The *rig* is all that a soak runs against: a carrier, some agents and the enrolled devices, in a scratch folder.

Most devices are simulated in this process, which is cheap. A few are real agents, reached through their sockets.
"""

import json
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import trio

from ppia.client import AsyncClient
from ppia.common.tasks import gather
from ppia.device.authentication import authenticate
from ppia.device.credentials import Credentials
from ppia.device.enrolment import Enroller
from ppia.errors import PpiaError, Unavailable
from ppia.features.policy import Policy
from ppia.features.policy_file import load_policy
from ppia.features.shapes import Values
from ppia.lab.soak.population import Attempt, Checker, Person, PolicyKeys
from ppia.lab.soak.store import Store, borrowed
from ppia.lab.trial.daemon import Daemon, failure, python_module
from ppia.lab.trial.sandbox import UNLIMITED, Sandbox, TrialAgent, TrialCarrier, toml_text
from ppia.suites import suites_for
from ppia.wire import messages as m
from ppia.wire.invitation import decode_invitation
from ppia.workers.compute import PooledCompute
from ppia.workers.pool import WorkerPool, open_pool

T = TypeVar("T")

AUDIENCE = "soak"
MOST_DEVICES = 10_000
_AT_A_TIME = 8
PAUSE_AFTER_ERROR = 0.1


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
        await trio.sleep(PAUSE_AFTER_ERROR)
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


@dataclass(frozen=True)
class Fleet:
    """Devices take the policies in turn. The first `agents` of them are real agents."""

    policies: Sequence[PolicyKeys | Path]
    devices: int
    agents: int = 0
    seed: int = 0
    settings: Mapping[str, Any] = field(default_factory=dict)  # for the carrier's config
    threads: bool = False  # the simulated devices compute in threads, which is cheaper only for a tiny policy
    store: Store | None = None  # an empty one of the operator's, in place of a file in the scratch folder


@dataclass(frozen=True)
class Rig:
    carrier: TrialCarrier
    agents: list[TrialAgent]
    devices: list[Device]
    pool: WorkerPool

    @property
    def store(self) -> Store:
        store: Store = self.carrier.settings.get("store", self.carrier.folder / "data" / "carrier.db")
        return store

    @property
    def daemons(self) -> dict[str, Daemon]:
        return {"carrier": self.carrier} | {f"agent-{number}": agent for number, agent in enumerate(self.agents, 1)}

    def check_alive(self) -> None:
        for name, daemon in self.daemons.items():
            if daemon.process and (status := daemon.process.poll()) is not None:
                last_words = failure(status, daemon.log)
                raise Unavailable(f"{name} ended with status {status}; its log ends: {last_words}", "daemon-died")

    async def audit_rows(self) -> Iterator[dict[str, Any]]:
        """Through a file, because a long run's rows do not fit in memory."""
        path = self.carrier.folder.parent / "audit.jsonl"
        command = python_module("ppia_carrier", "audit", "--config", self.carrier.config_path, "--json")
        with path.open("wb") as file:
            done = await trio.run_process(command, stdout=file, capture_stderr=True, check=False)
        if done.returncode:
            raise failure(done.returncode, done.stderr.decode(errors="replace"))
        return _json_lines(path)


def _json_lines(path: Path) -> Iterator[dict[str, Any]]:
    with path.open("rb") as file:
        yield from map(json.loads, file)


def _policy_files(folder: Path, policies: Sequence[PolicyKeys | Path]) -> dict[Path, Policy]:
    written = {}
    for number, policy in enumerate(policies):
        if isinstance(policy, Path):
            path = policy.absolute()  # It stays where it is, beside any table that it names.
        else:
            path = folder / f"policy-{number}.toml"
            path.write_text(toml_text(policy), encoding="utf-8")
        written[path] = load_policy(path)
        suites_for(written[path].shape)  # a missing library is named before any daemon starts
    return written


async def a_few_at_a_time(work: Callable[[T], Awaitable[None]], items: Iterable[T]) -> None:
    queue = iter(items)

    async def lane() -> None:
        for item in queue:
            await work(item)

    await gather(*[lane] * _AT_A_TIME)


@asynccontextmanager
async def open_rig(fleet: Fleet, enrolled: Callable[[], None] = lambda: None) -> AsyncIterator[Rig]:
    """Lock-outs and the limit on sessions per minute are off."""
    with Sandbox() as sandbox, ExitStack() as stack:
        written = _policy_files(sandbox.folder, fleet.policies[: fleet.devices])
        paths = list(written)
        people = [Person(f"user-{n}", written[paths[n % len(paths)]], fleet.seed) for n in range(fleet.devices)]
        carrier = sandbox.new_carrier(paths[0], {**UNLIMITED, **fleet.settings})
        initialise = partial(carrier.operate, "init")
        if fleet.store:
            carrier.config_path.chmod(0o600)  # The URL may have a password.
            carrier.configure({"store": fleet.store})
            await trio.to_thread.run_sync(stack.enter_context, borrowed(fleet.store, initialise))
            stack.callback(carrier.stop)  # before its store is taken away
        else:
            await trio.to_thread.run_sync(initialise)
        agents = [sandbox.new_agent() for _ in range(fleet.agents)]
        for agent in agents:
            agent.launch()
        await trio.to_thread.run_sync(carrier.start)
        invitations = await trio.to_thread.run_sync(carrier.invite, *(person.user for person in people))
        for agent in agents:
            await trio.to_thread.run_sync(agent.wait_until_ready)
        async with open_pool(threads=fleet.threads) as pool:
            devices: list[Device] = [
                AgentDevice(person, agents[n]) if n < len(agents) else SimulatedDevice(person, pool)
                for n, person in enumerate(people)
            ]

            async def enrol(number: int) -> None:
                await devices[number].enrol(invitations[number])
                enrolled()

            # A device keeps the policy that it enrolled under, so after the last reload all are served side by side.
            for turn, path in enumerate(paths):
                if turn:
                    carrier.configure({"policy": path})
                    await trio.to_thread.run_sync(carrier.reload)
                await a_few_at_a_time(enrol, range(turn, len(devices), len(paths)))
            yield Rig(carrier, agents, devices, pool)
