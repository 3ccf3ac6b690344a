"""What the audit log's scores say about the thresholds.

An operator who rolls out a watch first lets it observe, and then asks how often each threshold would have refused each
owner. Scores are small whole numbers, so a histogram answers that exactly for every threshold at once. The log is read
one device at a time, and memory does not grow with its length.

Watch checks and verdicts are kept apart. A watch checks all typing, while a verdict is asked for at chosen moments.
"""

import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate, groupby

from sqlalchemy import Connection

from ppia.decisions.judgement import PROFILE_AUDIENCE, Purpose, counts_apart
from ppia.features.shapes import Shape
from ppia_carrier.operations import names
from ppia_carrier.operations.site import Site
from ppia_carrier.store import audit, devices, policies

KINDS = (Purpose.WATCH.value, Purpose.VERDICT.value)
_LADDER_STEPS = 32


@dataclass
class FeatureScores:
    """The scores in one feature, of one device or of all devices that have this feature in this shape."""

    device: str | None
    user: str | None
    feature: str
    shape: Shape
    thresholds: dict[str, int]  # those in force, for each of KINDS
    histograms: dict[str, Counter[int]] = field(default_factory=lambda: {kind: Counter() for kind in KINDS})
    devices: int = 1

    @property
    def kinds(self) -> list[str]:
        return [kind for kind in KINDS if self.histograms[kind]]

    def is_same_feature(self, other: "FeatureScores") -> bool:
        return (self.feature, self.shape) == (other.feature, other.shape)

    def refused(self, kind: str, threshold: int) -> int:
        return sum(n for score, n in self.histograms[kind].items() if not self.shape.passes(score, threshold))

    def refused_share(self, kind: str, threshold: int) -> float:
        return self.refused(kind, threshold) / self.histograms[kind].total()

    def median(self, kind: str) -> int:
        histogram = self.histograms[kind]
        scores, total = sorted(histogram), histogram.total()
        return scores[bisect_left(list(accumulate(histogram[score] for score in scores)), total / 2)]

    def ladder(self) -> list[int]:
        """The thresholds in force, and a few on either side of them."""
        step, allowed = max(1, self.shape.highest_score // _LADDER_STEPS), self.shape.thresholds
        low, high = sorted(self.thresholds.values())
        between = [low + (high - low) * third // 3 for third in range(4)]
        return sorted(
            each for each in {low - 2 * step, low - step, *between, high + step, high + 2 * step} if each in allowed
        )


def _add_to_totals(totals: list[FeatureScores], scores: FeatureScores, thresholds: dict[str, int]) -> None:
    total = next(filter(scores.is_same_feature, totals), None)
    if total is None:
        totals.append(total := FeatureScores(None, None, scores.feature, scores.shape, thresholds, devices=0))
    total.devices += 1
    for kind in KINDS:
        total.histograms[kind].update(scores.histograms[kind])


def read_scores(site: Site, who: str | None, since: float | None) -> Iterator[FeatureScores]:
    retention = site.config.watch_audit_seconds
    with site.transaction(write=False) as connection:
        who = names.checked_selection(site, connection, who)
        yield from _read(connection, who, since, retention and time.time() - retention)


def _read(
    connection: Connection, who: str | None, since: float | None, watch_since: float | None
) -> Iterator[FeatureScores]:
    """Each device's features, and then the totals of each feature that several devices have.

    Passed watch checks before `watch_since` have been pruned. The refused ones are passed over too, or they would seem
    more common than they were. Scores from before a device's last enrolment belong to another profile.
    """
    stored = policies.load_all(connection)
    totals: list[FeatureScores] = []
    for device_id, rows in groupby(
        audit.attempts_by_device(connection, who=who, since=since), lambda row: row.device_id
    ):
        seen: Counter[tuple[str, str, int]] = Counter()
        if not (found := list(devices.matching(connection, device_id))):  # A restore can remove a device.
            continue
        device, shared = found[0], stored[found[0].policy_id]
        policy = device.policy(shared.shape)
        for row in rows:
            purpose = Purpose.of(row.details.get("audience", ""))
            if row.event == "replace":
                seen.clear()
            elif row.details.get("audience") == PROFILE_AUDIENCE:
                continue
            elif not (counts_apart(purpose, policy) and watch_since and row.at < watch_since):
                seen.update((name, purpose, score) for name, score in row.details.get("scores", {}).items())
        for name, shape in shared.shape.features.items():
            own, common = (
                {"watch": each.for_watch().rule.thresholds[name], "verdict": each.rule.thresholds[name]}
                for each in (policy, shared)
            )
            scores = FeatureScores(device.id, device.user, name, shape, own)
            for (feature, kind, score), count in seen.items():
                if feature == name:
                    scores.histograms[kind][score] = count
            if scores.kinds:
                _add_to_totals(totals, scores, common)
                yield scores
    yield from (each for each in totals if each.devices > 1)
