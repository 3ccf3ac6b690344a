"""How well a model and a policy tell people apart, measured on recorded typing.

`measure` puts one set of users through the daemons' own two machines, and finds three things:

- Takeovers: the owner types OWNER_KEYS of their later typing, and then another user types theirs, without a pause.
- False locks: each owner types all their later typing, as in `ppia rhythm watch`.
- Verdicts: each window of later typing is scored against its owner's profile and against other users'.
"""

import math
import statistics
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ppia.errors import BadInput
from ppia.features.policy import Policy
from ppia.lab.calibration.merging import typical
from ppia.lab.calibration.rates import Histograms
from ppia.lab.rhythm.desk import PlainDesk, rhythm_shape
from ppia.lab.rhythm.keystrokes import Key, Typing, blocks_of, completed_blocks
from ppia.rhythm import FEATURE
from ppia.rhythm.blocks import BLOCK_KEYS, Block
from ppia.rhythm.model import Model
from ppia.watch.evidence import Window

OWNER_KEYS = 500
SOON_KEYS = 500  # A takeover counts as noticed if it is locked within this many keystrokes.
FOLLOWED_KEYS = 1000
MOST_STRANGERS = 60  # for each owner
MOST_TAKEOVERS = 4000  # In a large set each owner meets fewer strangers, but at least one.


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


class Sample(NamedTuple):
    traits: list[str]
    keystrokes: int


def windows(model: Model, keys: Iterable[Key]) -> Iterator[Sample]:
    """Each full window of typing that starts empty and is never emptied."""
    window = Window()
    for block, keystrokes, _ in completed_blocks(keys):
        window.add(block, 0, model)
        if isinstance(block, Block) and len(window.blocks()) >= model.window_blocks:
            yield Sample(model.traits(window.blocks()), keystrokes)


class _User(NamedTuple):
    first_keys: list[Key]  # of the later typing
    desk: PlainDesk  # nobody has typed at it
    samples: list[frozenset[str]]


def _takeovers(owner: _User, strangers: Iterable[_User]) -> Iterator[float]:
    """The owner's part is worked out only once."""
    desk = owner.desk.copy()
    list(desk.type(owner.first_keys[:OWNER_KEYS], without_a_pause=True))
    for stranger in strangers:
        checks = desk.copy().type(stranger.first_keys, without_a_pause=True)
        yield next((check.keystrokes for check in checks if check.locked), math.inf)


def measure(
    model: Model,
    policy: Policy,
    typing: Mapping[str, Typing],
    common: Sequence[str] = (),
    *,
    offline: bool = False,
    most_takeovers: int = MOST_TAKEOVERS,
    progress: Callable[[float], None] = lambda fraction: None,
) -> tuple[Outcomes, list[str]]:
    """Also returns the users who typed too little.

    `common` is the guesser's traits. By default they are the most common ones in these users' own profiles.
    """
    users, left_out, scores, locks = list[_User](), [], Histograms(), list[float]()
    typed = false_locks = 0
    for number, (name, (learning, later)) in enumerate(typing.items()):
        progress(number / len(typing) / 2)
        learnt, samples = blocks_of(learning), [window.traits for window in windows(model, later)]
        if len(learnt) < model.window_blocks or not samples:
            left_out.append(name)
            continue
        desk = PlainDesk(model, policy, learnt, offline=offline)
        users.append(_User(later[:FOLLOWED_KEYS], desk, [desk.kept(map(sys.intern, each)) for each in samples]))
        typed, false_locks = typed + len(later), false_locks + sum(check.locked for check in desk.copy().type(later))
    if len(users) < 2:
        raise BadInput(
            f"a takeover needs two users with {model.window_blocks * BLOCK_KEYS} keys of text in both their learning "
            f"and their later typing, and there are {len(users)}; if each has one session, give --learn"
        )
    strangers = max(1, min(len(users) - 1, MOST_STRANGERS, most_takeovers // len(users)))
    for number, owner in enumerate(users):
        progress(0.5 + number / len(users) / 2)
        others, profile = [users[(number + 1 + step) % len(users)] for step in range(strangers)], owner.desk.profiles[0]
        scores.genuine.update(len(profile & sample) for sample in owner.samples)
        scores.impostor.update(len(profile & sample) for other in others for sample in other.samples)
        locks += _takeovers(owner, others)
    shape, at_least = rhythm_shape(policy), policy.rule.thresholds[FEATURE]
    profiles = [user.desk.profiles[0] for user in users]
    guess = users[0].desk.kept(map(str, common or typical(shape, [tuple(sorted(each)) for each in profiles])))
    verdicts = (
        sum(count for score, count in scores.genuine.items() if score < at_least),
        sum(count for score, count in scores.impostor.items() if score >= at_least),
        sum(len(profile & guess) >= at_least for profile in profiles),
    )
    return Outcomes(shape.size, scores, [verdicts], locks, len(users), typed, false_locks), left_out
