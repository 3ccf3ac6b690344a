"""The share of an owner's sign-ins that need the second factor, with one, three and five applications.

python -m benchmarks.second_factor KEYS.csv... [--models FOLDER] [--policy FILE] [--every KEYSTROKES]

Each owner whom the model never saw types at a watched desk, as in `ppia rhythm watch`, and signs in after every so many
keystrokes, at an application drawn at random. The code is needed if there is too little fresh typing, if the carrier
refuses, or if that application has not confirmed the stamp since the last refusal of any kind or the agent's restart.

Most recordings end before five applications have each asked for their code. So a set's owners follow each other in one
long history, where a refusal at the end of one is paid for by the next. The device has been refused before it begins.
"""

import itertools
import random
from dataclasses import replace
from typing import NamedTuple

from benchmarks.applications import Application, Device
from benchmarks.folds import command_line, folds_of, read_sets
from benchmarks.recordings import RecordedDesk, recordings_of
from ppia.decisions.judgement import Outcome, Purpose
from ppia.features.policy_file import load_policy
from ppia.rhythm import PAUSE_SECONDS
from ppia.watch.events import Reconfigured, SampleRefused, Tick

APPLICATIONS = (1, 3, 5)
SIGN_INS_A_DAY = 20
MOST_KEYS = 20_000  # of one owner, so that the few who typed for months do not decide the figure
HISTORY = 10_000  # sign-ins; the recorded ones are repeated, so that the draw of the applications evens out
FRESH_SECONDS = 5 * PAUSE_SECONDS  # the agent's default


class SignIn(NamedTuple):
    outcome: Outcome | None  # None if the agent had too little typing to ask
    new_epoch: bool  # since the sign-in before


class SigningInDesk(RecordedDesk):
    """A desk whose owner asks for a verdict after `every` so many keystrokes."""

    def __init__(self, model, policy, learnt, every):
        super().__init__(model, policy, learnt)
        self._send(Reconfigured(replace(self._watch.snapshot().settings, fresh_for=FRESH_SECONDS)))
        self._every = every
        self._refused = False
        self.sign_ins = []

    def with_sign_ins(self, steps, keystrokes):
        """The steps of the first so many keystrokes, for `play`. A sign-in comes before the step that it falls in."""
        due = self._every
        for step in steps:
            while due <= min(step.keystrokes, keystrokes):
                self._sign_in()
                due += self._every
            if step.keystrokes > keystrokes:
                return
            yield step

    def _sign_in(self):
        outcome = None
        self._send(Tick())
        if blocks := self._watch.snapshot().evidence(self._model):
            traits = self._model.traits(blocks)
            outcome = self._judge(Purpose.VERDICT, traits).outcome
            if outcome is Outcome.REJECT:
                self._send(SampleRefused(Purpose.VERDICT, traits))
        self.sign_ins.append(SignIn(outcome, self._refused))
        self._refused = False

    def _judge(self, purpose, traits):
        judged = super()._judge(purpose, traits)
        self._refused |= judged.is_refusal
        return judged

    def refused_since_the_last_sign_in(self):
        return self._refused


def recorded_sign_ins(folds, policy, every):
    sign_ins = []
    left_over = False  # a refusal after an owner's last sign-in
    for model, recordings in folds:
        for recording in recordings:
            desk = SigningInDesk(model, policy, recording.learnt, every)
            list(desk.play(desk.with_sign_ins(recording.later, MOST_KEYS)))
            for sign_in in desk.sign_ins:
                sign_ins.append(sign_in._replace(new_epoch=sign_in.new_epoch or left_over))
                left_over = False
            left_over |= desk.refused_since_the_last_sign_in()
    return sign_ins


def share_with_a_code(sign_ins, count, *, restarts_daily):
    """With `count` applications."""
    rng = random.Random(0)
    applications = [Application(f"application {number}") for number in range(count)]
    device = Device()
    device.refused()
    history = sign_ins * -(-HISTORY // len(sign_ins))
    codes = 0
    for number, sign_in in enumerate(history):
        if restarts_daily and number % SIGN_INS_A_DAY == 0:
            device.restart()
        if sign_in.new_epoch:
            device.refused()
        accepted = sign_in.outcome is Outcome.ACCEPT
        codes += not rng.choice(applications).skips_the_code(device, accepted=accepted, has_code=True)
    return codes / len(history)


def report(name, sign_ins):
    unasked = sum(each.outcome is None for each in sign_ins) / len(sign_ins)
    refused = sum(each.outcome not in (None, Outcome.ACCEPT) for each in sign_ins) / len(sign_ins)
    print(f"{name}: {len(sign_ins):,} sign-ins; too little typing for {unasked:.1%}, and {refused:.1%} refused")
    for restarts_daily, count in itertools.product((False, True), APPLICATIONS):
        restarts = f"a restart every {SIGN_INS_A_DAY} sign-ins" if restarts_daily else "no restart"
        share = share_with_a_code(sign_ins, count, restarts_daily=restarts_daily)
        print(f"  applications: {count}, {restarts:28} {share:6.1%} need the code", flush=True)


def main():
    parser = command_line(__doc__)
    parser.add_argument("--every", type=int, default=500, help="keystrokes from one sign-in to the next")
    options = parser.parse_args()

    policy = load_policy(options.policy)
    sets = read_sets(options.files)
    folds = folds_of(sets, options.models, options.most)
    for name in sets:
        report(name, recorded_sign_ins(recordings_of(folds, name, options.models), policy, options.every))


if __name__ == "__main__":
    main()
