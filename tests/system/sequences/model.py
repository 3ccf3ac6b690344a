"""What the documentation promises, as a few plain records. Nothing here imports the carrier."""

import enum
import secrets
from dataclasses import dataclass, field
from typing import Any, NamedTuple

DAY = 86400
WATCH = "ppia:watch"
SHOP = "shop"  # verifies a token's signature
BANK = "bank"  # redeems it at a carrier
# The guesses in any 24 hours that docs/security.md states for the defaults.
BUDGETS = {"verdict": 15, "watch": 20, "near miss": 50}
LOCK_SECONDS = 60
PROFILE_AT_LEAST = 3  # for every feature of every policy
FURTHER_IN_USE = 2
RENEW_AFTER = 3


class Who(enum.Enum):
    """Who signs in with a device's keys. Only the owner can pass a second factor."""

    OWNER = "the owner"
    AT_THE_AGENT = "a thief at the running agent"
    COPIED_KEYS = "a thief with copied keys"
    COPIED_KEYS_NO_SALT = "a thief with copied keys and no salt"

    def __repr__(self):
        return str(self)


def new_salt():
    return secrets.token_bytes(32)


class Feature(NamedTuple):
    size: int
    at_least: int
    weight: int = 1
    watch_at_least: int | None = None


class Policy(NamedTuple):
    features: dict[str, Feature]
    needed: int

    @property
    def shape(self):
        return {name: feature.size for name, feature in self.features.items()}

    def __repr__(self):
        return f"{ {name: tuple(feature) for name, feature in self.features.items()} } needing {self.needed}"

    @property
    def text(self):
        lines = [f"needed = {self.needed}"]
        for name, feature in self.features.items():
            lines += [f"[features.{name}]", 'kind = "set"', f"profile_at_least = {PROFILE_AT_LEAST}"]
            lines += [f"{key} = {value}" for key, value in feature._asdict().items() if value]
        return "\n".join(lines)

    def threshold(self, name, own, own_watch, audience):
        feature = self.features[name]
        if audience != WATCH:
            return own.get(name, feature.at_least)
        if feature.watch_at_least:
            return own_watch.get(name, min(feature.watch_at_least, own.get(name, feature.size)))
        return own_watch.get(name, own.get(name, feature.at_least))

    def accepts(self, key, scores, audience):
        """A feature that the key did not enrol in this very shape fails."""
        passed = 0
        for name, feature in self.features.items():
            threshold = self.threshold(name, key.thresholds, key.watch_thresholds, audience)
            if key.shape.get(name) == feature.size and scores[name] >= threshold:
                passed += feature.weight
        return passed >= self.needed


@dataclass(eq=False)
class Key:
    """One enrolment. A device that enrols again has a new one."""

    device: Any
    shape: dict[str, int]
    enrolled_under: list[Policy]  # one, until a migration has to take another of that shape for it
    thresholds: dict[str, int] = field(default_factory=dict)
    watch_thresholds: dict[str, int] = field(default_factory=dict)
    dead: bool = False  # revoked or replaced, which is for good
    present: bool = True  # it can be lost with a store, and a restore can bring it back
    guesses: dict[str, list[float]] = field(default_factory=lambda: {kind: [] for kind in BUDGETS})
    # After a restore or a step back in time, the carrier may remember more failures than the model does.
    counted_exactly: bool = True
    # Each further profile by its name, the oldest first: "waiting", "added" by its scores alone, or "approved".
    further: dict[str, str] = field(default_factory=dict)
    salt: bytes = field(default_factory=new_salt)  # of the running agent
    # The kind of each refusal, and of whatever else calls for the second factor again. No restore shortens this.
    refusals: list[str] = field(default_factory=list)
    # For an audience and a salt, how many of those came before the second factor last passed.
    answered: dict[tuple[str, bytes], int] = field(default_factory=dict)
    outlasted: set[str] = field(default_factory=set)  # the operations since the last refusal
    refused_in_a_row: int | None = 0  # of verdicts. It is None after a lost store, until the next accept
    grant: tuple[bytes, float] | None = None  # the salt that may enrol again, and since when

    @property
    def works(self):
        return self.present and not self.dead

    def guesses_today(self, kind, now):
        return sum(time > now - DAY for time in self.guesses[kind])

    def forget_guesses(self):
        self.guesses = {kind: [] for kind in BUDGETS}

    def salt_of(self, who):
        if who is Who.COPIED_KEYS_NO_SALT:
            return None
        if who is Who.COPIED_KEYS:
            return new_salt()
        return self.salt

    def refuse(self, kind):
        self.refusals.append(kind)
        self.outlasted.clear()

    def count_verdict(self, outcome):
        if outcome == "accept":
            self.refused_in_a_row = 0
        elif outcome == "reject" and self.refused_in_a_row is not None:
            self.refused_in_a_row += 1

    def may_renew(self, salt, now):
        return self.works and self.grant is not None and self.grant[0] == salt and -60 <= now - self.grant[1] < DAY

    def renewed(self, device, policy):
        def lasting(thresholds):
            return {name: each for name, each in thresholds.items() if policy.shape.get(name) == self.shape[name]}

        own = lasting(self.thresholds), lasting(self.watch_thresholds)
        return Key(device, policy.shape, [policy], *own, refusals=["renewal"])

    def pass_second_factor(self, audience):
        self.answered[audience, self.salt] = len(self.refusals)

    def unanswered(self, audience, salt):
        """The refusals since this application's second factor. It takes a verdict exactly when there are none."""
        return self.refusals[self.answered.get((audience, salt), 0) :]

    def further_counts_for(self, audience):
        if audience == WATCH and "added" in self.further.values():
            return True
        return "approved" in self.further.values()

    @property
    def newest_unapproved(self):
        return next((name for name in reversed(self.further) if self.further[name] != "approved"), None)

    def store_proposal(self, name, *, added):
        self.further = {each: state for each, state in self.further.items() if state != "waiting"}
        self.further[name] = "waiting"
        if added:
            self.put_in_use(name, "added")

    def put_in_use(self, name, state):
        self.further[name] = state
        in_use = [each for each in self.further if self.further[each] != "waiting"]
        for each in in_use[:-FURTHER_IN_USE]:
            del self.further[each]

    def backed_up(self):
        """The attributes that come back with a device that was lost."""
        return {name: dict(getattr(self, name)) for name in ("thresholds", "watch_thresholds", "further")}

    def go_back_to(self, backed_up):
        for name, value in backed_up.items():
            setattr(self, name, dict(value))

    def take_the_stricter(self, backed_up, policy):
        """A restore beside the living device."""
        then = backed_up["thresholds"], backed_up["watch_thresholds"]
        for audience, own, theirs in ((SHOP, self.thresholds, then[0]), (WATCH, self.watch_thresholds, then[1])):
            for name in self.shape:
                now = policy.threshold(name, self.thresholds, self.watch_thresholds, audience)
                if (was := policy.threshold(name, *then, audience)) <= now:
                    continue
                if name in theirs:
                    own[name] = was
                else:
                    own.pop(name, None)


@dataclass(eq=False)
class Invitation:
    text: str
    user: str
    expires: float
    usable: bool = True


@dataclass(eq=False)
class Secret:
    text: str
    audience: str
    dead: bool = False
    present: bool = True

    @property
    def works(self):
        return self.present and not self.dead


class Backup(NamedTuple):
    path: Any
    keys: dict[Key, dict[str, dict]]  # each with what `Key.backed_up` gave at the time
    secrets: set[Secret]
