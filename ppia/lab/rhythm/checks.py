"""What the watch would see and decide for recorded typing, worked out in plaintext."""

import copy
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ppia.decisions.judgement import Budgets, Outcome, Purpose, Tally, judge
from ppia.decisions.watch import Answer, Ask, Conduct, Watch
from ppia.errors import BadInput
from ppia.features.policy import Policy
from ppia.features.sets import SetShape
from ppia.lab.rhythm.keystrokes import Completed, Key, Typing, blocks_of, completed_blocks
from ppia.rhythm import FEATURE
from ppia.rhythm.blocks import BLOCK_KEYS, Block
from ppia.rhythm.model import Model


class Window(NamedTuple):
    traits: list[str]
    keystrokes: int
    events: int


class Check(NamedTuple):
    keystrokes: int  # the rows typed so far
    events: int  # the check follows this many of `events(keys)`
    score: int
    locked: bool

    def as_json(self) -> dict[str, Any]:
        """The line that `ppia rhythm replay --json` prints."""
        return {
            "keystrokes": self.keystrokes,
            "decision": "reject" if self.locked else "accept",
            "scores": {FEATURE: self.score},
            "locked": self.locked,
        }


def rhythm_shape(policy: Policy) -> SetShape:
    shape = policy.shape.features.get(FEATURE)
    if len(policy.shape.features) > 1 or not isinstance(shape, SetShape):
        raise BadInput(f"keystrokes alone can only be judged by a policy whose one feature is the set '{FEATURE}'")
    return shape


def windows(model: Model, keys: Iterable[Key]) -> Iterator[Window]:
    """Each full window of typing that starts empty and is never emptied."""
    history: deque[Block] = deque(maxlen=model.history_blocks)
    for block, keystrokes, events in completed_blocks(keys):
        history.append(block)
        if len(history) >= model.window_blocks:
            yield Window(model.traits(history), keystrokes, events)


def profile_of(model: Model, learning: Sequence[Key]) -> list[str]:
    blocks = blocks_of(learning)
    if len(blocks) < model.window_blocks:
        who = f"{learning[0].user}'s" if learning else "the"
        raise BadInput(
            f"{who} learning is too short for a profile, which takes {model.window_blocks * BLOCK_KEYS} keys of text"
        )
    return model.profile(blocks)


class PlainDesk:
    """The agent's watch and the carrier's judgement, with a count of shared traits in place of the protocol."""

    def __init__(self, model: Model, policy: Policy, profile: list[str]) -> None:
        self._model, self._policy, self._shape = model, policy, rhythm_shape(policy)
        self.profile = frozenset(self._kept(profile))
        self._watch, self._tally = Watch(Conduct()), Tally()

    def copy(self) -> "PlainDesk":
        return copy.deepcopy(self, {id(each): each for each in (self._model, self._policy, *self._watch.window)})

    def _kept(self, traits: list[str]) -> list[str]:
        """What `shape.prepare` keeps. It is far quicker, because traits need no normalising."""
        return [trait for trait in traits if trait not in self._shape.ignore][: self._shape.size]

    def score(self, traits: list[str]) -> int:
        return len(self.profile.intersection(self._kept(traits)))

    def checks(self, blocks: Iterable[Completed]) -> Iterator[Check]:
        for block, keystrokes, events in blocks:
            self._watch.typed(block, self._model)
            if isinstance(action := self._watch.next_action(), Ask):
                score = self.score(action.traits)
                judged = judge(self._tally, Purpose.WATCH, [{FEATURE: score}], self._policy, Budgets(attempts=0), 0)
                self._tally = judged.tally
                self._watch.answered(Answer.ACCEPT if judged.outcome is Outcome.ACCEPT else Answer.REJECT)
                yield Check(keystrokes, events, score, locked=self._watch.next_action() is not None)


def watch_checks(model: Model, policy: Policy, owner: Typing, then: Typing) -> list[Check]:
    """The checks for `owner.later + then.later` against the owner's learning, up to the first lock."""
    desk, checks = PlainDesk(model, policy, profile_of(model, owner.learning)), []
    for check in desk.checks(completed_blocks(owner.later + then.later)):
        checks.append(check)
        if check.locked:
            break
    return checks
