"""What the watch would see and decide for recorded typing, worked out in plaintext."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ppia.errors import BadInput
from ppia.features.policy import WATCH_AUDIENCE, Policy
from ppia.features.sets import SetShape
from ppia.lab.rhythm.keystrokes import Key, Typing, blocks_of, completed_blocks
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


def watch_checks(model: Model, policy: Policy, owner: Typing, then: Typing) -> list[Check]:
    """The checks for `owner.later + then.later` against the owner's learning, up to the first lock."""
    shape, watching = rhythm_shape(policy), policy.for_audience(WATCH_AUDIENCE)
    score_of = shape.scorer(shape.prepare(profile_of(model, owner.learning)))
    checks = []
    for window in windows(model, owner.later + then.later):
        score = score_of(shape.prepare(window.traits))
        checks.append(Check(window.keystrokes, window.events, score, not watching.accepts({FEATURE: score})))
        if checks[-1].locked:
            break
    return checks
