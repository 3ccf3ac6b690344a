"""Recorded or invented typing, played through a real reader, agent and carrier.

The reader gets the keys through a FIFO, with their recorded times, so a replay need not wait for them. It does wait for
the watch after each block. The "lock" is a command that makes a file, and neither process can reach this machine's
logind, so no real screen is locked.
"""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ppia.decisions.judgement import WATCH_AUDIENCE
from ppia.errors import Unavailable
from ppia.features.policy_file import load_policy
from ppia.lab.rhythm.desk import Check
from ppia.lab.rhythm.keystrokes import Key, completed_blocks, events
from ppia.lab.trial.sandbox import UNLIMITED, Sandbox, TrialAgent, TrialCarrier, TrialReader, toml_text
from ppia.rhythm import FEATURE
from ppia.rhythm.blocks import BLOCK_KEYS, Block
from ppia.rhythm.model import load_model
from ppia.watch.evidence import Window

_PATIENCE_SECONDS = 120


class Desktop:
    """One person's machine: a keyboard, the reader, and an agent whose watch "locks" by making a file."""

    def __init__(
        self,
        sandbox: Sandbox,
        model: Path,
        settings: Mapping[str, Any] | None = None,
        reader: TrialReader | None = None,
    ) -> None:
        """`settings` are dotted keys of the agent's config. The processes are launched, and not yet ready."""
        self.reader = reader or sandbox.new_reader()
        self.agent: TrialAgent = sandbox.new_agent("", self.reader.environment)
        self.model = load_model(model)
        self.unasked = 0  # of the checks that `type_by_checks` has waited for
        self._locks = self.agent.folder / "locks"
        self._settings: dict[str, Any] = {
            f"sources.{FEATURE}.kind": "keyboard",
            f"sources.{FEATURE}.socket": self.reader.socket_path,
            f"sources.{FEATURE}.model": model.absolute(),
            "watch.action": ["sh", "-c", 'echo >> "$0"', self._locks],
        }
        self.configure(settings or {})
        self.reader.launch()
        self.agent.launch()

    def configure(self, settings: Mapping[str, Any]) -> None:
        """Change these dotted keys, or remove them with None. A running agent sees them on `reload`."""
        self._settings = {key: value for key, value in {**self._settings, **settings}.items() if value is not None}
        self.agent.config_path.write_text(toml_text(self._settings), encoding="utf-8")

    @property
    def locks(self) -> int:
        """How often the watch has run its command."""
        return len(self._locks.read_bytes()) if self._locks.exists() else 0

    def wait_for(self, what: str, condition: Callable[[dict[str, Any]], object]) -> dict[str, Any]:
        """Returns the first status of the agent that meets the condition."""
        give_up, pause = time.monotonic() + _PATIENCE_SECONDS, 0.03
        while not condition(status := self.agent.client.status()):
            if time.monotonic() > give_up or (status["learning"] or {}).get("state") == "failed":
                raise Unavailable(f"gave up waiting for {what}; the agent says: {'; '.join(status['next'])}")
            time.sleep(pause)
            pause = min(1.5 * pause, 0.5)  # each status costs both daemons a connection
        return status

    def wait_until_ready(self) -> None:
        self.reader.wait_until_ready()
        self.agent.wait_until_ready()
        self.wait_for("the reader", lambda status: status["sources"][-1]["ok"])

    def enrol(self, invitation: str, learning: Sequence[Key]) -> None:
        """Have the agent learn from exactly these keys, and wait until it has enrolled by itself."""
        ends = [played for block, _, played in completed_blocks(learning) if isinstance(block, Block)]
        self.configure({f"sources.{FEATURE}.enough": len(ends) * BLOCK_KEYS})
        self.agent.reload()
        self.agent.client.enroll(invitation)
        self.reader.play(list(events(learning))[: ends[-1]])
        self.wait_for("the enrolment", lambda status: not status["learning"] and status["watch"]["blocks"] == 0)

    def type_by_checks(self, keys: Sequence[Key], *, adds_up: bool = True) -> Iterator[int]:
        """Type into an empty window. After each check by the watch, yields how many keys have been typed."""
        timeline, played, window = list(events(keys)), 0, Window()
        checks = self.agent.client.status()["watch"]["checks"]
        for block, keystrokes, end in completed_blocks(keys):
            window.add(block, 0, self.model)
            if not isinstance(block, Block) or not (adds_up or len(window.blocks()) >= self.model.window_blocks):
                continue
            self.reader.play(timeline[played:end])
            played, checks = end, checks + 1
            self._wait_for_check(checks)
            yield keystrokes

    def _wait_for_check(self, number: int) -> None:
        self.unasked = self.wait_for("the watch", lambda now: now["watch"]["checks"] >= number)["watch"]["unasked"]


def _audited(carrier: TrialCarrier, checks: list[tuple[int, bool]], adds_up: bool) -> list[Check]:
    rows = [row for row in carrier.attempts() if row["audience"] == WATCH_AUDIENCE]
    if len(rows) != len(checks):
        raise Unavailable(f"the watch made {len(checks)} checks, but the carrier decided {len(rows)}")
    doubts = [(row.get("doubt") or {}).get(FEATURE, 0) if adds_up else None for row in rows]
    return [
        Check(keys, row["decision"], row["scores"][FEATURE], doubt, locked)
        for (keys, locked), row, doubt in zip(checks, rows, doubts, strict=True)
    ]


def replay(policy: Path, model: Path, learning: Sequence[Key], later: Sequence[Key]) -> list[Check]:
    """Enrol with `learning`, then type `later` until the first lock."""
    with Sandbox() as sandbox:
        desktop = Desktop(sandbox, model, {f"sources.{FEATURE}.pause": "1h"})
        carrier = sandbox.carrier(policy, UNLIMITED)
        desktop.wait_until_ready()
        desktop.enrol(carrier.invite("owner")[0], learning)
        checks, adds_up = list[tuple[int, bool]](), bool(load_policy(policy).rule.doubt)
        for number, keystrokes in enumerate(desktop.type_by_checks(later, adds_up=adds_up)):
            if number - desktop.unasked == len(checks):
                checks.append((keystrokes, desktop.locks > 0))
            if desktop.locks:
                break
        return _audited(carrier, checks, adds_up)


def describe(checks: Sequence[Check], takeover_at: int, owner: str, successor: str) -> Iterator[str]:
    """A line for each check, with a bar for its score, and how it ended."""
    width = max(len(owner), len(successor), len("typing"))
    yield f"  {'keystrokes':>10}  {'typing':<{width}}  score" + (
        f"{'doubt':>39}" if checks and checks[0].doubt is not None else ""
    )
    for check in checks:
        who, score = owner if check.keystrokes <= takeover_at else successor, check.score or 0
        outcome = "LOCKED" if check.locked else check.decision
        outcome = outcome if check.doubt is None else f"{check.doubt:>4}  {outcome}"
        yield f"  {check.keystrokes:>10}  {who:<{width}}  {score:>5}  {'#' * (score // 4):<32} {outcome}"
    late = checks[-1].keystrokes - takeover_at if checks else 0
    if not checks or not checks[-1].locked:
        yield "The watch never locked."
    elif late > 0:
        yield f"The watch locked {late} keystrokes after the takeover."
    else:
        yield "The watch locked the owner out: a false lock."
