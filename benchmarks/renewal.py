"""Real users' weeks at the example shop, with and without renewal: codes saved, owners refused, and strangers let in.

python -m benchmarks.renewal DATA_FOLDER [--users N]

Each owner enrols her profile, and signs in five times in each later week, with that week's sample. A sample of sites is
1,000 requests, which count as a week here. A plaintext replay covers all users. N of each set, drawn at random, also go
through a real carrier, agent and shop, where every score and every way of signing in must be the replay's.

Time. No clock is changed. The agent reads a dated file, whose dates move back seven days for each new week. So its
window holds the present week, and a renewal finds the earlier ones in its history, where the first profile counts as
one week. The lock-outs and daily budgets are off, as one sign-in a day never reaches them. The agent keeps running,
except that a restart stands in for the expiry of a grant which a week with too few values could not use.

Strangers. In the replay, each sample of every other user is tried on the profile that ends each of the owner's weeks.
Through the daemons, five are tried on her own device after her last week, where their refusals cost her nothing. She
confirms her stamp before each, so each has the one guess that a thief has.
"""

import argparse
import functools
import json
import random
import sys
import time
import tomllib
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ppia.decisions.renewal import RENEW_AFTER
from ppia.features.policy_file import parse_policy
from ppia.lab.trial.sandbox import UNLIMITED, Sandbox, interrupt_on_termination, toml_text
from tests.support import attempts, eventually, invite, oracle, start_carrier, write_json
from tests.support.shop import Visitor, app_secret, running_shop
from tests.support.web import free_port

THRESHOLDS = {"sites": 9, "places": 7}
SIGN_INS_A_WEEK = 5
STRANGERS = 5
PASSWORD = "invented"
DAY = 86400
# The agent's default history, halved down to its default window.
HISTORY_DAYS = (90, 45, 22.5, 11.25, 7)


class SignIn(NamedTuple):
    score: int | None  # None if the agent had too few values to ask
    accepted: bool
    by: str  # "verdict" or "code"


@dataclass
class Story:
    """What happened to one owner."""

    sign_ins: list[SignIn] = field(default_factory=list)
    strangers: list[tuple[int, bool]] = field(default_factory=list)  # each one's score, and whether he got in


class DataSet:
    def __init__(self, folder, name):
        self.name = name
        self.table = tomllib.loads((folder / f"{name}.toml").read_text())["features"][name]
        self.table["at_least"] = THRESHOLDS[name]
        self.fewest = parse_policy({"features": {name: self.table}}).fewest_values()[name]
        self.weeks = defaultdict(list)  # of each user; the first is her profile
        for record in map(json.loads, (folder / f"{name}.jsonl").read_text().splitlines()):
            self.weeks[record["user"]].append(tuple(record[name]))
        self.score = functools.cache(functools.partial(oracle.score, self.table))

    def passes(self, profile, sample):
        return self.score(profile, sample) >= self.table["at_least"]

    def samples_of_others(self, user):
        return [sample for other, weeks in self.weeks.items() if other != user for sample in weeks[1:]]

    def strangers_of(self, user):
        return random.Random(user).sample(self.samples_of_others(user), STRANGERS)


def dated(weeks):
    """Pairs of an age in days and a value, newest first. The last week is today's."""
    for weeks_ago, values in enumerate(reversed(weeks)):
        for rank, value in enumerate(values):
            # Of values that are equally frequent, the agent prefers the newer. So the minutes keep the week's ranking.
            yield 7 * weeks_ago + 1 + rank / 1440, value


def renewed_profile(data, weeks):
    """The most frequent values of the longest history that today's sample passes, or None."""
    for days in HISTORY_DAYS:
        counts = Counter(value for age, value in dated(weeks) if age <= days)
        profile = tuple(value for value, _ in counts.most_common(data.table["size"]))
        if data.passes(weeks[-1], weeks[-1]) and data.passes(profile, weeks[-1]):
            return profile
    return None


def replay(data, user, *, renews):
    """In plaintext. Returns the owner's story, and the profile at the end of each week."""
    weeks = data.weeks[user]
    story = Story()
    profile = weeks[0]
    profiles = []
    refusals_in_a_row = 0
    is_confirmed = True
    for number, sample in enumerate(weeks[1:], 1):
        for _ in range(SIGN_INS_A_WEEK):
            score = data.score(profile, sample) if len(sample) >= data.fewest else None
            accepted = data.passes(profile, sample)
            story.sign_ins.append(SignIn(score, accepted, "verdict" if accepted and is_confirmed else "code"))
            is_confirmed = True
            if accepted:
                refusals_in_a_row = 0
            elif score is not None:
                refusals_in_a_row += 1
            is_due = refusals_in_a_row >= RENEW_AFTER
            if renews and is_due and (new := renewed_profile(data, weeks[: number + 1])):
                profile = new
                refusals_in_a_row = 0
                is_confirmed = False
        if renews and refusals_in_a_row >= RENEW_AFTER:  # The agent is restarted.
            is_confirmed = False
        profiles.append(profile)
    story.strangers = [(data.score(profile, each), data.passes(profile, each)) for each in data.strangers_of(user)]
    return story, profiles


def write_history(agent, weeks):
    now = time.time()
    lines = (f"{now - age * DAY:.0f} {value}\n" for age, value in dated(weeks))
    (agent.folder / "history.txt").write_text("".join(lines))


def finish_renewal(agent):
    """Gives the agent what a day would. Returns whether it is left with a grant that it cannot use."""

    def settled_status():
        status = agent.client.status()
        renewal = status["renewal"]
        if renewal is None or renewal["state"] == "due" or renewal["problem"]:
            return status
        return None

    renewal = eventually(settled_status)["renewal"]
    return bool(renewal and renewal["problem"])


def play(data, user, last_profile, carrier, agent, shop):
    """Through the daemons and the shop."""
    weeks = data.weeks[user]
    enrolled = agent.client.enroll(invite(carrier, user), {data.name: weeks[0]}, keep_user=False)

    def last_scores(count):
        return [row["scores"][data.name] for row in attempts(carrier, enrolled["device"])[-count:]]

    outcomes = []
    let_in = []
    with Visitor(shop, user, PASSWORD) as owner, Visitor(shop, user, PASSWORD) as thief:
        for number in range(1, len(weeks)):
            write_history(agent, weeks[: number + 1])
            for _ in range(SIGN_INS_A_WEEK):
                result, by = owner.sign_in(agent)
                outcomes.append((result, by))
                is_stuck = not result.accepted and finish_renewal(agent)
            if is_stuck:
                agent.stop()
                agent.start()
        scores = iter(last_scores(sum(not result.reason for result, _ in outcomes)))
        story = Story([SignIn(None if each.reason else next(scores), each.accepted, by) for each, by in outcomes])

        for sample in data.strangers_of(user):
            # She sends the profile itself. Its accept also keeps the strangers from making the device due.
            owner.sign_in(agent, {data.name: last_profile})
            answer = thief.offer_token(agent, {data.name: sample})[1]
            let_in.append("signed_in" in answer)
            if answer.get("next") == "/code":
                shop.sent_code()  # to the owner's phone
    story.strangers = list(zip(last_scores(2 * STRANGERS)[1::2], let_in, strict=True))
    return story


def through_the_daemons(data, users):
    """The users' stories, by whether the shop renews. One carrier and one agent serve them all, in turn."""
    stories = defaultdict(dict)
    with Sandbox() as sandbox:
        carrier = start_carrier(sandbox, f"[features.{data.name}]\n{toml_text(data.table)}", UNLIMITED)
        agent = sandbox.agent(f'workers = 1\nsources.{data.name} = {{ kind = "file", path = "history.txt" }}\n')
        port = free_port(sandbox)
        accounts = write_json(sandbox.folder / "users.json", dict.fromkeys(users, PASSWORD))
        secret = app_secret(carrier, f"http://127.0.0.1:{port}")
        for renews, options in {False: [], True: ["--app-secret", secret]}.items():
            with running_shop(carrier, "--port", port, "--users", accounts, *options) as shop:
                for user in users:
                    profiles = replay(data, user, renews=renews)[1]
                    stories[renews][user] = play(data, user, profiles[-1], carrier, agent, shop)
    return stories


def describe(stories, strangers_let_in, strangers):
    sign_ins = [each for story in stories for each in story.sign_ins]
    saved = sum(each.by == "verdict" for each in sign_ins) / len(sign_ins)
    refused = sum(not each.accepted for each in sign_ins) / len(sign_ins)
    firsts = sign_ins[::SIGN_INS_A_WEEK]
    refused_at_first = sum(not each.accepted for each in firsts) / len(firsts)
    return (
        f"{len(sign_ins):,} sign-ins; codes saved {saved:.1%}; owner refused {refused:.1%}, and at a week's first "
        f"{refused_at_first:.1%}; strangers let in {strangers_let_in / strangers:.2%} of {strangers:,}"
    )


def report_replay(data, *, renews):
    stories = []
    strangers = Counter()
    for user in data.weeks:
        story, profiles = replay(data, user, renews=renews)
        stories.append(story)
        others = data.samples_of_others(user)
        strangers.update(data.passes(profile, sample) for profile in profiles for sample in others)
    return describe(stories, strangers[True], strangers.total())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--users", type=int, default=10, help="of each set, through the daemons; 0 for none")
    options = parser.parse_args()
    interrupt_on_termination()
    words = {False: "without renewal", True: "with renewal"}
    different = []
    for name in THRESHOLDS:
        data = DataSet(options.data, name)
        print(f"{name}, at_least = {THRESHOLDS[name]}: all {len(data.weeks)} users in plaintext")
        for renews, label in words.items():
            print(f"  {label:16} {report_replay(data, renews=renews)}", flush=True)
        if options.users <= 0:
            continue
        users = random.Random(0).sample(sorted(data.weeks), min(options.users, len(data.weeks)))
        print(f"{name}: {len(users)} users through the daemons and the shop", flush=True)
        for renews, stories in through_the_daemons(data, users).items():
            let_in = [got_in for story in stories.values() for _, got_in in story.strangers]
            print(f"  {words[renews]:16} {describe(stories.values(), sum(let_in), len(let_in))}", flush=True)
            for user, story in stories.items():
                if story != replay(data, user, renews=renews)[0]:
                    different.append(f"{user} of {name}, {words[renews]}")
    if different:
        sys.exit(f"The daemons differ from the replay for {'; '.join(different)}")
    if options.users > 0:
        print("Every score and every sign-in is as in the replay.")


if __name__ == "__main__":
    main()
