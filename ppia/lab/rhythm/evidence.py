"""How well a model and a policy tell people apart, measured on recorded typing.

A `Trial` scores one set of users once, and can then give the figures for any thresholds. It measures three things:

- Takeovers: the owner types OWNER_KEYS of their later typing, and then another user types theirs, without a pause.
- False locks: each owner types all their later typing. After a lock the reader and the window start empty.
- Verdicts: each window of later typing is scored against its owner's profile and against other users'.
"""

import copy
import itertools
import math
import statistics
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ppia.errors import BadInput
from ppia.features.sets import SetShape
from ppia.lab.calibration.rates import Histograms
from ppia.lab.rhythm.checks import windows
from ppia.lab.rhythm.keystrokes import Key, Typing, blocks_of, completed_blocks, events
from ppia.rhythm.blocks import BLOCK_KEYS, Block, BlockMaker
from ppia.rhythm.model import Model

OWNER_KEYS = 500
SOON_KEYS = 500  # A takeover counts as noticed if it is locked within this many keystrokes.
FOLLOWED_KEYS = 1000
MOST_STRANGERS = 60  # for each owner, so that time grows linearly with the number of users


class Figures(NamedTuple):
    """Rates are fractions. The median is None if half of the takeovers are not locked within FOLLOWED_KEYS."""

    users: int
    takeovers: int
    locked_within_500: float
    median_keystrokes: float | None
    owner_keystrokes: int
    false_locks: int
    false_locks_per_10000: float
    owner_windows: int
    owner_refused: float
    others_accepted: float
    common_traits_accepted: float
    eer: float


@dataclass
class Outcomes:
    """What happened at one pair of thresholds. Those of several trials add up."""

    size: int
    scores: Histograms
    verdicts: list[tuple[int, int, int]]  # for each trial: owners' windows refused, others' and guesses accepted
    locks: list[float]  # for each takeover: the stranger's keystrokes until the lock, or infinity
    users: int
    owner_keystrokes: int
    false_locks: int

    def __add__(self, other: "Outcomes") -> "Outcomes":
        return Outcomes(
            self.size,
            Histograms(self.scores.genuine + other.scores.genuine, self.scores.impostor + other.scores.impostor),
            self.verdicts + other.verdicts,
            self.locks + other.locks,
            self.users + other.users,
            self.owner_keystrokes + other.owner_keystrokes,
            self.false_locks + other.false_locks,
        )

    def figures(self) -> Figures:
        refused, accepted, guessed = map(sum, zip(*self.verdicts, strict=True))
        median = statistics.median(self.locks)
        return Figures(
            users=self.users,
            takeovers=len(self.locks),
            locked_within_500=sum(keys <= SOON_KEYS for keys in self.locks) / len(self.locks),
            median_keystrokes=median if median < math.inf else None,
            owner_keystrokes=self.owner_keystrokes,
            false_locks=self.false_locks,
            false_locks_per_10000=10_000 * self.false_locks / self.owner_keystrokes,
            owner_windows=self.scores.genuine.total(),
            owner_refused=refused / self.scores.genuine.total(),
            others_accepted=accepted / self.scores.impostor.total(),
            common_traits_accepted=guessed / self.users,
            eer=self.scores.curve(range(self.size + 1, 0, -1)).equal_error_rate(),
        )


class _User(NamedTuple):
    later: Sequence[Key]
    profile: frozenset[str]
    own_scores: list[int]


class Trial:
    def __init__(
        self, model: Model, shape: SetShape, users: Mapping[str, Typing], lowest: int, common: Sequence[str] = ()
    ) -> None:
        """Takeovers are followed until a score is below `lowest`, the lowest watch threshold to be asked about.

        `common` is the guesser's traits. By default they are the most common ones in these users' own profiles.
        """
        self._model, self._shape = model, shape
        self._ignored = frozenset(shape.ignore)
        self.left_out: list[str] = []
        self._users: list[_User] = []
        self._scores = Histograms()
        samples = []
        for name, typing in users.items():
            learnt, own = blocks_of(typing.learning), [self._kept(w.traits) for w in windows(model, typing.later)]
            if len(learnt) < model.window_blocks or not own:
                self.left_out.append(name)
                continue
            profile = frozenset(self._kept(model.profile(learnt)))
            self._users.append(_User(typing.later, profile, [len(profile.intersection(each)) for each in own]))
            samples.append(own)
        if len(self._users) < 2:
            raise BadInput(
                f"a takeover needs two users with {model.window_blocks * BLOCK_KEYS} keys of text in both halves of "
                f"their sessions, and there are {len(self._users)}"
            )

        guess = common or shape.typical([tuple(user.profile) for user in self._users])
        self._guesses = [len(user.profile.intersection(guess)) for user in self._users]
        self._takeovers: list[list[tuple[int, int]]] = []
        for number, owner in enumerate(self._users):
            others = [(number + step) % len(samples) for step in range(1, min(len(samples), MOST_STRANGERS + 1))]
            self._scores.genuine.update(owner.own_scores)
            self._scores.impostor.update(len(owner.profile.intersection(w)) for other in others for w in samples[other])
            self._takeovers += self._taken_over(owner, [self._users[other] for other in others], lowest)

    def _kept(self, traits: list[str]) -> list[str]:
        """What `shape.prepare` keeps. It is far quicker, because traits need no normalising."""
        return list(itertools.islice(itertools.filterfalse(self._ignored.__contains__, traits), self._shape.size))

    def _score(self, owner: _User, traits: list[str]) -> int:
        return len(owner.profile.intersection(self._kept(traits)))

    def _taken_over(self, owner: _User, strangers: Iterable[_User], lowest: int) -> Iterator[list[tuple[int, int]]]:
        """For each stranger, the (keystrokes, score) of each check. The owner's part is worked out only once."""
        model, maker, lead = self._model, BlockMaker(), owner.later[:OWNER_KEYS]
        before = [each.block for each in completed_blocks(lead, maker)]
        left_at = max(event.microseconds for event in events(lead))
        for stranger in strangers:
            history: deque[Block] = deque(before, maxlen=model.history_blocks)
            checks = []
            for block, keystrokes, _ in completed_blocks(stranger.later[:FOLLOWED_KEYS], copy.deepcopy(maker), left_at):
                history.append(block)
                if len(history) >= model.window_blocks:
                    checks.append((keystrokes, self._score(owner, model.traits(history))))
                    if checks[-1][1] < lowest:
                        break
            yield checks

    def _false_locks(self, owner: _User, watch_at_least: int) -> int:
        if min(owner.own_scores) >= watch_at_least:
            return 0
        locks = typed = 0
        while True:
            rest = (owner.later[row] for row in range(typed, len(owner.later)))
            lock = next((w for w in windows(self._model, rest) if self._score(owner, w.traits) < watch_at_least), None)
            if lock is None:
                return locks
            locks, typed = locks + 1, typed + lock.keystrokes

    def outcomes(self, at_least: int, watch_at_least: int) -> Outcomes:
        refused = sum(count for score, count in self._scores.genuine.items() if score < at_least)
        accepted = sum(count for score, count in self._scores.impostor.items() if score >= at_least)
        return Outcomes(
            self._shape.size,
            self._scores,
            [(refused, accepted, sum(score >= at_least for score in self._guesses))],
            [next((keys for keys, score in checks if score < watch_at_least), math.inf) for checks in self._takeovers],
            len(self._users),
            sum(len(user.later) for user in self._users),
            sum(self._false_locks(user, watch_at_least) for user in self._users),
        )
