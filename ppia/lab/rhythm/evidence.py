"""How well a model and a policy tell people apart, measured on recorded typing.

`measure` puts one set of users through the daemons' own two machines, and finds three things:

- Takeovers: the owner types OWNER_KEYS of their later typing, and then another user types theirs, without a pause.
- False locks: each owner types all their later typing. After a lock the reader and the window start empty.
- Verdicts: each window of later typing is scored against its owner's profile and against other users'.
"""

import copy
import math
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ppia.errors import BadInput
from ppia.features.policy import Policy
from ppia.lab.calibration.rates import Histograms
from ppia.lab.rhythm.checks import PlainDesk, rhythm_shape, windows
from ppia.lab.rhythm.keystrokes import Completed, Key, Typing, blocks_of, completed_blocks, events
from ppia.rhythm import FEATURE
from ppia.rhythm.blocks import BLOCK_KEYS, BlockMaker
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
    desk: PlainDesk  # nobody has typed at it
    samples: list[list[str]]


def _keys_until_a_lock(desk: PlainDesk, blocks: Iterable[Completed]) -> int | None:
    return next((check.keystrokes for check in desk.copy().checks(blocks) if check.locked), None)


def _takeovers(owner: _User, strangers: Iterable[_User]) -> Iterator[float]:
    """The owner's part is worked out only once."""
    desk, maker, lead = owner.desk.copy(), BlockMaker(), owner.later[:OWNER_KEYS]
    list(desk.checks(completed_blocks(lead, maker)))
    left_at = max(event.microseconds for event in events(lead))
    for stranger in strangers:
        blocks = completed_blocks(stranger.later[:FOLLOWED_KEYS], copy.deepcopy(maker), left_at)
        yield _keys_until_a_lock(desk, blocks) or math.inf


def _false_locks(owner: _User) -> int:
    locks = typed = 0
    while keys := _keys_until_a_lock(owner.desk, completed_blocks(owner.later[typed:])):
        locks, typed = locks + 1, typed + keys
    return locks


def measure(
    model: Model, policy: Policy, typing: Mapping[str, Typing], common: Sequence[str] = ()
) -> tuple[Outcomes, list[str]]:
    """Also returns the users who typed too little.

    `common` is the guesser's traits. By default they are the most common ones in these users' own profiles.
    """
    users, left_out, scores, locks = [], [], Histograms(), list[float]()
    for name, (learning, later) in typing.items():
        learnt, samples = blocks_of(learning), [window.traits for window in windows(model, later)]
        if len(learnt) < model.window_blocks or not samples:
            left_out.append(name)
        else:
            users.append(_User(later, PlainDesk(model, policy, model.profile(learnt)), samples))
    if len(users) < 2:
        raise BadInput(
            f"a takeover needs two users with {model.window_blocks * BLOCK_KEYS} keys of text in both halves of "
            f"their sessions, and there are {len(users)}"
        )
    for number, owner in enumerate(users):
        others = [users[(number + step) % len(users)] for step in range(1, min(len(users), MOST_STRANGERS + 1))]
        scores.genuine.update(map(owner.desk.score, owner.samples))
        scores.impostor.update(owner.desk.score(sample) for other in others for sample in other.samples)
        locks += _takeovers(owner, others)
    shape, at_least = rhythm_shape(policy), policy.rule.thresholds[FEATURE]
    guess = list(map(str, common or shape.typical([tuple(user.desk.profile) for user in users])))
    verdicts = (
        sum(count for score, count in scores.genuine.items() if score < at_least),
        sum(count for score, count in scores.impostor.items() if score >= at_least),
        sum(user.desk.score(guess) >= at_least for user in users),
    )
    typed, false_locks = sum(len(user.later) for user in users), sum(map(_false_locks, users))
    return Outcomes(shape.size, scores, [verdicts], locks, len(users), typed, false_locks), left_out
