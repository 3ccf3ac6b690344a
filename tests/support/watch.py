"""The watch's machine against the carrier's judgement, without I/O. A block here only names whoever typed it."""

import functools
import random
from types import SimpleNamespace

from ppia.decisions.judgement import DAY, Budgets, Outcome, Purpose, Tally, after_password, judge
from ppia.features.policy_file import load_policy
from ppia.rhythm import PRESET
from ppia.rhythm.model import traits_at
from ppia.watch import events
from ppia.watch.actions import AskCarrier, AskStanding, LockScreen, ProposeProfile, RaiseAlarm
from ppia.watch.events import Reply
from ppia.watch.machine import Watch
from ppia.watch.settings import Settings

POLICY = load_policy(PRESET)
COMPARE = Settings("lock", "compare")
OBSERVE = Settings("observe")
SOON = 3  # blocks


@functools.cache
def embed(who):
    """`who` is a name, or a name and a score: somebody who shares that many of its 128 strongest traits."""
    if isinstance(who, str):
        rng = random.Random(who)
        return [rng.gauss(0, 1) for _ in range(256)]
    name, score = who
    bound = sorted(map(abs, embed(name)))[255 - score]
    return [each if abs(each) > bound else -each for each in embed(name)]


@functools.cache
def traits(who):
    return traits_at(embed(who))


MODEL = SimpleNamespace(
    digest="invented",
    window_blocks=4,
    history_blocks=7,
    alike_at_least=60,
    alike_doubt=20,
    embed=embed,
    **dict.fromkeys(("latest", "traits", "profile"), lambda blocks: traits(blocks[-1])),
)


class Desk:
    """`carrier` is "up", "down" or "revoked", or else the `Reply` that it always gives."""

    def __init__(self, settings=COMPARE):
        self.settings = settings
        self.carrier = "up"
        self.tally = Tally()
        self.now = 1000.0
        self.profiles = [traits("owner")]
        self.alarms = []
        self.questions = []
        self.restart()

    @property
    def watch(self):
        return self.machine.snapshot()

    def restart(self):
        self.machine = Watch(self.settings)
        self.wait(0)

    def reload(self, settings):
        self.settings = settings
        self.send(events.Reconfigured(settings))

    def send(self, event):
        """Do all that follows from the event, as the agent would. Returns why the screen was locked, if it was."""
        reason = None
        for action in self.machine.handle(event, self.now):
            match action:
                case LockScreen(reason):
                    self.send(events.LockFinished())
                case RaiseAlarm():
                    self.alarms.append(action.reason)
                case ProposeProfile(proposed):
                    self.profiles.append(proposed)
                    reason = self.send(events.ProposalFinished(stored=True))
                case AskCarrier() | AskStanding():
                    self.questions.append(action)
                    self.last_reply = self.answer(action)
                    reason = self.send(events.Replied(self.last_reply))
        if self.watch.awaits_restart:
            self.send(events.ReaderRestarted())
        return reason

    def wait(self, seconds):
        self.now += seconds
        self.send(events.Tick())

    def unlock(self, seconds=10, opening="unseen"):
        self.send(events.ScreenLocked())
        self.wait(seconds)
        return self.send(events.ScreenUnlocked(opening))

    def type(self, who, blocks=1, model=MODEL):
        """Returns why the screen was locked, if it was. The typing then stops."""
        for _ in range(blocks):
            self.wait(15)
            if reason := self.send(events.Typed(who, model)):
                return reason
        return None

    def spend_the_budget(self):
        while not self.tally.watch_strikes.locked_for(self.now) > DAY / 2:
            self.wait(self.tally.watch_strikes.locked_for(self.now))
            for _ in range(2):  # One block alone may stay within the limit of doubt.
                self.answer(AskCarrier(traits("another stranger"), True, False))
            self.answer(AskCarrier(traits("owner"), True, False))

    def answer(self, question):
        if self.carrier != "up":
            return {"revoked": Reply.REVOKED, "down": Reply.NONE}.get(self.carrier, self.carrier)
        if isinstance(question, AskStanding):
            return Reply.IN_GOOD_STANDING
        if question.after_password:
            self.tally = after_password(self.tally, self.now)
        scores = [{"rhythm": len(set(each[:128]) & set(question.traits[:128]))} for each in self.profiles]
        outcome = self._judge(Purpose.WATCH, scores)
        return Reply.BUDGET_SPENT if outcome is Outcome.LOCKED else Reply[outcome.name]

    def sudo(self, sample, score):
        """The carrier's outcome, or None if the agent did not ask."""
        if self.watch.already_refused(Purpose.VERDICT, sample):
            return None
        outcome = self._judge(Purpose.VERDICT, [{"rhythm": score}])
        if outcome is Outcome.REJECT:
            self.send(events.SampleRefused(Purpose.VERDICT, sample))
        return outcome

    def _judge(self, purpose, scores):
        judged = judge(self.tally, purpose, scores, POLICY, Budgets(), self.now)
        self.tally = judged.tally
        return judged.outcome
