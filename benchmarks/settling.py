"""How many alarms settle by themselves: the false ones, which should, and those of takeovers, which should not.

python -m benchmarks.settling KEYS.csv... [--models FOLDER]

The watch, the judgement and the alarms' machine are the daemons' own. The password opens each lock after ten seconds.

An owner types as recorded. Pauses keep their length, and the end of a session is a break of half an hour, so either may
end a trial. After each lock the owner runs `ppia learn`, and an operator approves the profile an hour later. An alarm
that has fewer than four blocks after it in the recording cannot be judged. Any other that has not settled by the end
counts as escalated. Two more rows are for owners who never pause, and for owners who never run `ppia learn`. The number
that is left for an operator includes the alarms that cannot be judged.

A stranger takes over in mid-sentence and never pauses. Once locked out he gives the password and types on, repeating
his recording if need be, until the trial is over. His takeover has settled if its first alarm has.

The first table measures each fold at the `settle_at_least` that was chosen on the other folds' users. The others
measure everybody at the policy's, and at some more.
"""

import itertools
import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from benchmarks.folds import FOLDS, command_line, folds_of, read_sets
from benchmarks.recordings import Embedded, RecordedDesk, recordings_of
from ppia.decisions import alarms
from ppia.decisions.judgement import MOST_PROFILES, Outcome, Purpose, best_scores
from ppia.features.policy_file import load_policy
from ppia.lab.calibration.rates import interval
from ppia.lab.rhythm.desk import UNLOCKING_SECONDS
from ppia.lab.rhythm.evidence import SOON_KEYS
from ppia.rhythm import FEATURE
from ppia.watch import events

CANDIDATES = range(60, 81)  # of settle_at_least
MOST_TAKEOVERS_SETTLED = 0.03
PEOPLE = 300
KEYS_A_DAY = 10_000
_ALSO_SHOWN = (66, 70)
_APPROVAL_SECONDS = 3600
_MOST_KEYS_UNNOTICED = 5000  # A stranger who gets this far has raised no alarm, so there is none to settle.


class Habits(NamedTuple):
    pauses: bool
    learns: bool


HABITS = {
    "as recorded": Habits(pauses=True, learns=True),
    "without pauses": Habits(pauses=False, learns=True),
    "without learning": Habits(pauses=True, learns=False),
}


class Scored(NamedTuple):
    """A watch check that the carrier judged."""

    at: float
    accepted: bool
    left_doubt: bool
    after_password: bool
    scores: dict[str, int]  # against the approved profiles


class Locked(NamedTuple):
    at: float


class ReportingDesk(RecordedDesk):
    """Keeps all that the alarms' machine would be told. The watch does not depend on what that machine makes of it."""

    def __init__(self, model, policy, learnt, *, learns):
        self.reports = []
        self.block_times = []
        self._learns = learns
        self._after_password = False
        self._proposed_at = {}
        self._waiting = None
        super().__init__(model, policy, learnt)

    @property
    def now(self):
        return self._now

    def _take(self, block, pressed):
        if isinstance(block, Embedded):
            self.block_times.append(self._now)
        if self._waiting and self._is_approved(self._waiting):
            self._put_in_use(self._waiting)
            self._waiting = None
            self._send(events.ProfilesChanged())
        return super()._take(block, pressed)

    def _is_approved(self, profile):
        return self._now - self._proposed_at.get(profile, -math.inf) >= _APPROVAL_SECONDS

    def _put_in_use(self, profile):
        self.profiles[1:] = [*self.profiles[1:], profile][1 - MOST_PROFILES :]

    def _propose(self, traits):
        outcome = self._judge(Purpose.PROFILE, traits).outcome
        profile = self.kept(traits)
        self._proposed_at[profile] = self._now
        if outcome is Outcome.ACCEPT:
            self._put_in_use(profile)
            self._waiting = None
        elif outcome is Outcome.REJECT:
            self._waiting = profile
        self._send(events.ProposalFinished(outcome in (Outcome.ACCEPT, Outcome.REJECT)))

    def _answer(self, question):
        reply, attempt = super()._answer(question)
        if attempt and attempt.scores:
            sample = self.kept(question.traits)
            by_profile = [{FEATURE: len(each & sample)} for each in self.profiles if self._is_approved(each)]
            scores = best_scores(by_profile, self._policy)
            accepted = attempt.outcome is Outcome.ACCEPT
            self.reports.append(Scored(self._now, accepted, bool(attempt.doubt), question.after_password, scores))
        return reply, attempt

    def _lock_and_learn(self):
        self.reports.append(Locked(self._now))
        self._send(events.LockFinished())
        self.lock_and_open()
        if self._learns:
            self._send(events.LearnRequested())
        self._send(events.ReaderRestarted())


class Incidents:
    """One device's alarms. It calls the machine as `ppia_carrier.store.alarms` does, with a dict for a store."""

    def __init__(self, policy):
        self._policy = policy
        self._all = {}
        self._trail = alarms.Trail()

    def of(self, reports):
        """Every alarm that these reports raise, as it ends."""
        for report in reports:
            if isinstance(report, Locked):
                self._take_lock(report.at)
                continue
            if self._trail.on_trial:
                self._follow_trial(report)
            if report.accepted:
                self._trail = alarms.after_pass(self._trail, (report.at, None), left_doubt=report.left_doubt)
            else:
                self._take_refusal(report.at)
        return [alarms.after_time(each, math.inf) for each in self._all.values()]

    def _save(self, incident, *, is_new):
        name = self._trail.incident
        if is_new:
            name = str(len(self._all))
        self._all[name] = incident
        return name

    def _follow_trial(self, report):
        name = self._trail.on_trial
        check = alarms.check_of(report.scores, self._policy, accepted=report.accepted)
        incident = alarms.after_time(self._all[name], report.at)
        self._all[name] = alarms.after_check(incident, check, report.at, after_password=report.after_password)
        if not self._all[name].is_on_trial:
            self._trail = replace(self._trail, on_trial=None)

    def _take_refusal(self, now):
        incident, is_new = alarms.after_refusal(self._all.get(self._trail.incident), self._trail, now)
        self._trail = alarms.Trail(self._save(incident, is_new=is_new), on_trial=self._trail.on_trial)

    def _take_lock(self, now):
        current = self._all.get(self._trail.incident)
        word = alarms.Word(now, "carrier", "locked", tells_opening=True)
        incident, is_new = alarms.after_news(current, word, now, is_current=current is not None)
        incident = alarms.after_opening(incident, UNLOCKING_SECONDS, now + UNLOCKING_SECONDS)
        name = self._save(incident, is_new=is_new)
        self._trail = alarms.Trail(name, on_trial=name)


class FalseAlarms(NamedTuple):
    raised: int
    judged: int
    settled: int


class Owner(NamedTuple):
    """What happened at one desk, at one `settle_at_least`."""

    keystrokes: int
    false_alarms: dict[str, FalseAlarms]  # by the name of the habits
    takeovers: dict[str, bool]  # for each stranger who was locked out, whether the alarm settled
    unnoticed: int  # the other strangers


def without_pauses(steps):
    return [step for step in steps if not isinstance(step.end, float)]


def count_false_alarms(desk, policy):
    incidents = Incidents(policy).of(desk.reports)
    last_chance = desk.block_times[-alarms.CHECKS_TO_SETTLE]
    judged = [each for each in incidents if each.began_at < last_chance]
    return FalseAlarms(len(incidents), len(judged), sum(each.state == "settled" for each in judged))


def take_over(desk, first_steps, later):
    """The stranger types until his trial is over. Returns whether he was locked out at all."""
    typing = without_pauses(later)
    steps = iter(first_steps + [step for step in typing if step.keystrokes > SOON_KEYS])
    before_the_lock = itertools.takewhile(lambda step: step.keystrokes <= _MOST_KEYS_UNNOTICED, steps)
    if not any(check.locked for check in desk.play(before_the_lock)):
        return False
    reported = len(desk.reports)
    for step in itertools.chain(steps, itertools.cycle(typing)):
        locked_again = any(check.locked for check in desk.play([step]))
        timed_out = desk.now - desk.reports[-1].at > alarms.TRIAL_GAP_SECONDS
        if locked_again or timed_out or len(desk.reports) - reported >= alarms.TRIAL_CHECKS:
            break
    return True


def measure_owner(model, policy, recording, later_by_user):
    """An `Owner` for each candidate."""
    own_desks = {}
    for name, habits in HABITS.items():
        own_desks[name] = ReportingDesk(model, policy, recording.learnt, learns=habits.learns)
        list(own_desks[name].play(recording.later if habits.pauses else without_pauses(recording.later)))

    # A stranger's own profile would not be approved, so he has nothing to gain from `ppia learn`.
    left_open = ReportingDesk(model, policy, recording.learnt, learns=False)
    list(left_open.play(recording.before_takeover))
    left_open.reports.clear()
    reports = {}
    for stranger, steps in recording.takeovers.items():
        desk = left_open.copy()
        if take_over(desk, steps, later_by_user[stranger]):
            reports[stranger] = desk.reports

    by_candidate = {}
    for candidate in CANDIDATES:
        trying = replace(policy, rule=replace(policy.rule, settle={FEATURE: candidate}))
        false_alarms = {name: count_false_alarms(desk, trying) for name, desk in own_desks.items()}
        takeovers = {name: Incidents(trying).of(each)[0].state == "settled" for name, each in reports.items()}
        unnoticed = len(recording.takeovers) - len(takeovers)
        by_candidate[candidate] = Owner(recording.keystrokes, false_alarms, takeovers, unnoticed)
    return by_candidate


def measure_fold(model, policy, recordings):
    later_by_user = {each.user: each.later for each in recordings}
    return {each.user: measure_owner(model, policy, each, later_by_user) for each in recordings}


def owners_at(folds, thresholds):
    """One set's owners by name. `thresholds` has the `settle_at_least` of each fold that is wanted, by its number."""
    return {user: each[threshold] for number, threshold in thresholds.items() for user, each in folds[number].items()}


def choose(measured, numbers):
    """The lowest candidate at which few enough takeovers settle in every set, among the users of these folds."""
    for candidate in CANDIDATES:
        shares = []
        for folds in measured.values():
            owners = owners_at(folds, dict.fromkeys(numbers, candidate)).values()
            shares.append(np.mean([settled for each in owners for settled in each.takeovers.values()]))
        if max(shares) <= MOST_TAKEOVERS_SETTLED:
            return candidate
    raise SystemExit(f"too many takeovers settle, even at {CANDIDATES[-1]}")


def share_settled(cases):
    """Each case is the users who had a part in an alarm, and whether it settled."""
    if not cases:
        return "0 of 0"
    count = sum(settled for _, settled in cases)
    successes = Counter(user for users, settled in cases if settled for user in users)
    tries = Counter(user for users, _ in cases for user in users)
    low, high = interval(count / len(cases), successes, tries, len(cases), len({users for users, _ in cases}))
    return f"{count} of {len(cases):,}, {count / len(cases):.1%} ({low:.1%} to {high:.1%})"


def false_alarm_figures(owners, habits):
    counts = {user: owner.false_alarms[habits] for user, owner in owners.items()}
    cases = [((user,), number < each.settled) for user, each in counts.items() for number in range(each.judged)]
    raised = sum(each.raised for each in counts.values())
    escalated = raised - sum(each.settled for each in counts.values())
    days = sum(owner.keystrokes for owner in owners.values()) / (PEOPLE * KEYS_A_DAY)
    return (
        f"{share_settled(cases)}, and {raised - len(cases)} cannot be judged; "
        f"{PEOPLE} people raise {raised / days:.0f} a day, and leave {escalated / days:.0f}"
    )


def print_table(title, measured, thresholds):
    print(f"\n{title}")
    by_set = {name: owners_at(folds, thresholds) for name, folds in measured.items()}
    everybody = {}
    for name, owners in by_set.items():
        for user, owner in owners.items():  # Two sets may have users of the same name.
            takeovers = {(name, stranger): settled for stranger, settled in owner.takeovers.items()}
            everybody[name, user] = owner._replace(takeovers=takeovers)
    for name, owners in {**by_set, "all sets": everybody}.items():
        cases = [
            ((user, stranger), settled)
            for user, owner in owners.items()
            for stranger, settled in owner.takeovers.items()
        ]
        unnoticed = sum(owner.unnoticed for owner in owners.values())
        print(f"{name}: takeovers that settle: {share_settled(cases)}, and {unnoticed} raise no alarm")
        for habits in HABITS:
            print(f"  false alarms that settle, {habits}: {false_alarm_figures(owners, habits)}")


def print_tables(measured, policy):
    numbers = range(FOLDS)
    print(f"settle_at_least, chosen on all users: {choose(measured, numbers)}")
    chosen = {number: choose(measured, set(numbers) - {number}) for number in numbers}
    print_table(f"chosen on the other folds: {list(chosen.values())}", measured, chosen)
    for threshold in sorted({*policy.rule.settle.values(), *_ALSO_SHOWN} & set(CANDIDATES)):
        print_table(f"settle_at_least = {threshold}", measured, dict.fromkeys(numbers, threshold))


def main():
    options = command_line(__doc__).parse_args()
    policy = load_policy(options.policy)
    sets = read_sets(options.files)
    folds = folds_of(sets, options.models, options.most)
    measured = {}
    for name in sets:
        recorded = recordings_of(folds, name, options.models)
        measured[name] = [measure_fold(model, policy, recordings) for model, recordings in recorded]
    print_tables(measured, policy)


if __name__ == "__main__":
    main()
