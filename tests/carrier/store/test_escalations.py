"""Whatever else happens, each alarm that does not settle reaches each working receiver as an escalation.

The store and its queue are the real ones, under a clock that the test moves. The model is only the true story of each
desk, with the rules as the manual gives them. It knows an alarm as a receiver does, by its device and its time.
"""

import itertools
import sqlite3
import time
import tomllib
from contextlib import closing
from dataclasses import dataclass, field

from hypothesis import Phase
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

from ppia.decisions.judgement import WATCH_AUDIENCE, Purpose
from ppia.features.policy_file import parse_policy
from ppia.wire import messages as m
from ppia_carrier.config import parse_config
from ppia_carrier.events import TYPES
from ppia_carrier.notify import answers
from ppia_carrier.store import alarms, attempts, deliveries, desks, events, policies, restoring
from ppia_carrier.store.database import Database
from tests.support.clerk import OWN_KEYS, Clerk
from tests.support.events import WATCHED_POLICY

POLICY = parse_policy(tomllib.loads(WATCHED_POLICY + "settle_at_least = 4\n"))
OWNER, MIMIC, STRANGER = 5, 3, 0  # their scores. The mimic passes the watch, and falls short of settling
RECEIVERS = {"webhook": TYPES, "chat": ("alarm-escalated", "trouble")}
# A receiver's status for an escalation, and for any other event. With None, the carrier dies before the answer.
MOODS = {"well": (204, 204), "choosy": (204, 404), "down": (503, 503), "set up wrongly": (422, 422), "cut off": None}
LOCKS = ("locked", "requested")
MINUTE, HOUR = 60, 3600


@dataclass
class Episode:
    """One time that typing was not recognised."""

    device: str
    at: int
    lock: str
    typing_counts_until: float = 0
    may_settle: bool = False
    is_marked: bool = False
    heard_in: int | None = None  # the number of backups that had been made when the carrier got its news
    is_lost: bool = False  # with a store, and in no backup


@dataclass
class Desk:
    id: str
    key: bytes
    is_online: bool = True
    is_losing_network: bool = False  # between the next refusal and its news
    is_locked: bool = False
    after_password: bool = False
    outbox: list = field(default_factory=list)
    episodes: list = field(default_factory=list)


class Store:
    """An open store whose content can be replaced. Opening a new one each time would take most of the test's time."""

    def __init__(self, database, path):
        self.database = database
        self.path = path

    def save(self, name):
        self._copy(self.path, self.path.with_name(name))

    def load(self, name):
        self._copy(self.path.with_name(name), self.path)

    def _copy(self, source, target):
        with closing(sqlite3.connect(source)) as read, closing(sqlite3.connect(target)) as written:
            read.backup(written)


class Fleet(RuleBasedStateMachine):
    def __init__(self, live, scratch, enrolled, budgets, clock):
        super().__init__()
        self.live = live
        self.scratch = scratch
        self.budgets = budgets
        self.clock = clock
        clock.now = clock.start
        live.load("first")
        self.desks = [Desk(device.id, device.key_fingerprint) for device in enrolled]
        self.numbers = itertools.count(1)
        self.backups = 0
        self.escalations = {name: set() for name in RECEIVERS}

    def write(self, operation, *arguments, **options):
        with self.live.database.transaction(write=True) as connection:
            return operation(connection, *arguments, **options)

    def episodes(self):
        return [episode for desk in self.desks for episode in desk.episodes]

    # What an agent does.

    def check(self, desk, score):
        """Returns whether the carrier accepted it."""
        if not desk.is_online:
            return False
        begin = m.Begin(WATCH_AUDIENCE, "nonce", after_password=desk.after_password)
        desk.after_password = False
        attempt = attempts.Attempt(desk.key, POLICY.shape, begin, Purpose.WATCH)
        decision = self.write(attempts.decide, self.budgets, lambda *_: ({}, "0"), attempt, [{"sites": score}])
        return isinstance(decision.answer, m.Accept)

    def note(self, desk, kind, **fields):
        desk.outbox.append(m.News(next(self.numbers), self.clock.now, kind, **fields))

    def send_news(self, desk):
        if desk.is_online and desk.outbox:
            self.write(desks.record, desk.key, None, desk.outbox, self.clock.now)
            desk.outbox = []
            for episode in desk.episodes:
                if episode.heard_in is None:
                    episode.heard_in = self.backups

    def give_password(self, desk):
        if desk.is_locked:
            episode = desk.episodes[-1]
            self.note(desk, "opened", seconds=self.clock.now - episode.at)
            desk.is_locked = False
            desk.after_password = True
            if self.clock.now - episode.at <= 2 * MINUTE:
                episode.typing_counts_until = self.clock.now + 20 * MINUTE

    def refuse(self, desk, lock):
        """The clock first moves on as far as the manual says that it must, for this to be an alarm of its own."""
        if desk.episodes:
            last = desk.episodes[-1]
            is_apart_soon = lock in LOCKS or last.lock in LOCKS or last.is_marked
            self.clock.now = max(self.clock.now, last.at + (3 if is_apart_soon else 31) * MINUTE)
        self.give_password(desk)
        self.clock.now += 1
        self.check(desk, STRANGER)
        decided_by = "carrier" if desk.is_online else "agent"
        self.note(desk, "alarm", decided_by=decided_by, lock=lock, tells_opening=True)
        episode = Episode(desk.id, self.clock.now, lock)
        if lock == "none":
            episode.typing_counts_until = self.clock.now + 20 * MINUTE
        desk.episodes.append(episode)
        desk.is_locked = lock in LOCKS
        desk.is_online &= not desk.is_losing_network
        self.send_news(desk)
        return episode

    def type_on(self, desk, score):
        """Returns whether all four checks were accepted."""
        self.clock.now += 10
        self.give_password(desk)
        self.send_news(desk)
        if desk.is_online and desk.episodes and self.clock.now <= desk.episodes[-1].typing_counts_until:
            desk.episodes[-1].typing_counts_until = self.clock.now + 21 * MINUTE
            desk.episodes[-1].may_settle |= score == OWNER
        accepted = []
        for _ in range(4):
            accepted.append(self.check(desk, score))
            self.clock.now += 15
        return all(accepted)

    def false_lock(self, desk):
        """This one must settle, or a carrier that escalated everything would pass."""
        episode = self.refuse(desk, "locked")
        if self.type_on(desk, OWNER):
            self.review()
            assert (desk.id, episode.at) in self.settled()

    # What an operator does.

    def mark_latest(self, desk, whose):
        for alarm in self.write(alarms.of_device, desk.id)[:1]:
            self.write(alarms.mark, alarm.event_id, whose, "olga", self.clock.now)
            [episode] = (each for each in desk.episodes if each.at == alarm.incident.began_at)
            episode.is_marked = True
            episode.may_settle |= whose == "owner"

    def back_up(self):
        self.live.save("backup")
        self.backups += 1

    def lose_store(self):
        self.live.load("empty")
        for episode in self.episodes():
            episode.is_marked = False
            episode.is_lost |= episode.heard_in == self.backups

    def restore(self):
        self.scratch.load("backup")
        self.write(restoring.restore, self.scratch.database, OWN_KEYS, POLICY, self.clock.now, replace=True)
        self.write(deliveries.register, RECEIVERS)

    # There is one rule, because Hypothesis leaves some rules out of each run, and few runs would then mix them all.

    @rule(
        number=st.sampled_from([0, 0, 1]),
        network=st.sampled_from(["up", "up", "up", "drops", "down"]),
        story=st.sampled_from(["takeover", "takeover", "takeover with the password", "false lock", "owner types"]),
        lock=st.sampled_from(["locked", "none", "requested", "failed"]),
        mark=st.sampled_from([None, None, "owner", "stranger"]),
        store=st.sampled_from([None, None, None, None, "backed up", "backed up", "restored", "lost"]),
        seconds=st.sampled_from([15, 3 * MINUTE, 25 * MINUTE, 4 * HOUR]),
        moods=st.none() | st.fixed_dictionaries(dict.fromkeys(RECEIVERS, st.sampled_from(list(MOODS)))),
    )
    def turn(self, number, network, story, lock, mark, store, seconds, moods):
        """Without `moods`, the carrier is too busy for its periodic jobs and its queues."""
        desk = self.desks[number]
        desk.is_online = network != "down"
        desk.is_losing_network = network == "drops"
        if story == "false lock":
            self.false_lock(desk)
        elif story == "owner types":
            self.type_on(desk, OWNER)
        else:
            self.refuse(desk, lock)
        if story == "takeover with the password":
            self.type_on(desk, MIMIC)
        if mark:
            self.mark_latest(desk, mark)
        if store == "backed up":
            self.back_up()
        elif store and self.backups:
            if store == "lost":
                self.lose_store()
            self.restore()
        self.clock.now += seconds
        if moods:
            self.review()
            self.deliver(moods)

    # What the carrier and its receivers do.

    def review(self):
        self.write(alarms.tell_due, self.clock.now)
        self.write(alarms.review, self.clock.now)

    def deliver(self, moods):
        for name, mood in moods.items():
            self.write(self.work_off_queue, name, mood)

    def work_off_queue(self, connection, name, mood):
        now = self.clock.now
        while event := deliveries.take(connection, name, RECEIVERS[name], now).event:
            if mood == "cut off":
                return
            is_escalation = event.type == "alarm-escalated"
            status = MOODS[mood][0 if is_escalation else 1]
            if is_escalation and status == 204:
                self.escalations[name].add((event.device, event.happened_at))
            if answers.fate(event.type, (), {event.type: answers.read(status, "", b"", (), now)}).waiting:
                deliveries.put_back(connection, name, event.id, now)
            else:
                deliveries.finish(connection, name, event.id)

    def settled(self):
        return {(event.device, event.happened_at) for event in self.write(events.after, 0, ["alarm-settled"], 1000)}

    def teardown(self):
        """The outages end, an hour passes, and the receivers take escalations, though one takes nothing else."""
        for desk in self.desks:
            desk.is_online = True
            self.send_news(desk)
        self.clock.now += HOUR + 1
        self.review()
        self.deliver({"webhook": "choosy", "chat": "well"})
        settled = self.settled()
        for episode in self.episodes():
            key = episode.device, episode.at
            if key in settled:
                assert episode.may_settle, episode
            elif not episode.is_lost:
                assert all(key in told for told in self.escalations.values()), episode


class Clock:
    start = now = int(time.time())


def test_no_takeover_is_lost(tmp_path, monkeypatch):
    clock = Clock()
    monkeypatch.setattr(time, "time", lambda: float(clock.now))
    budgets = parse_config({"address": "localhost:1", "listen": "localhost:1"}, tmp_path / "carrier.toml").lockout
    with Database(tmp_path / "live.db", create=True) as first, Database(tmp_path / "scratch.db", create=True) as second:
        live = Store(first, tmp_path / "live.db")
        scratch = Store(second, tmp_path / "scratch.db")
        live.save("empty")
        clerk = Clerk(first, tmp_path)
        clerk.policy_id = clerk.write(policies.put_in_force, POLICY)
        enrolled = [clerk.enrol(clerk.invite(user)) for user in ("alice", "bob")]
        clerk.write(deliveries.register, RECEIVERS)
        live.save("first")
        # Shrinking a failure would take minutes.
        quick = hypothesis_settings(max_examples=20, stateful_step_count=10, phases=[Phase.generate])
        run_state_machine_as_test(lambda: Fleet(live, scratch, enrolled, budgets, clock), settings=quick)
