"""An invented owner at a desktop with the real reader and agent."""

import itertools

from ppia.decisions.judgement import WATCH_AUDIENCE
from ppia.lab.rhythm import invented
from ppia.lab.rhythm.keystrokes import completed_blocks, events
from ppia.lab.trial.replay import Desktop
from ppia.rhythm.blocks import BLOCK_KEYS
from ppia.rhythm.model import SHIPPED_MODEL, load_model
from tests.support import attempts, invite, new_user

MODEL = load_model(SHIPPED_MODEL)
# A day's typing takes seconds here, far faster than a carrier lets a device ask.
NO_RATE_LIMIT = {"limits.per_device_per_minute": 0}
# Less than an agent asks for by default. It is enough for this steady typist, and every desk here has to type it.
LEARNING = invented.Typist(invented.OWNER).keys(1500)


class Office(Desktop):
    def __init__(self, sandbox, carrier, settings=None, reader=None, model=SHIPPED_MODEL, enrol=True):
        super().__init__(sandbox, model, settings, reader)
        self.carrier, self.user, self.client = carrier, new_user(), self.agent.client
        self.owner, self.stranger = invented.Typist(invented.OWNER), invented.Typist(invented.STRANGER)
        self.owner.keys(len(LEARNING))
        self.wait_until_ready()
        if enrol:
            self.enrol(invite(carrier, self.user), LEARNING)

    def type_blocks(self, typist, count):
        """Type into an empty window, up to the key that completes this many blocks."""
        keys = typist.keys(2 * (count + 1) * BLOCK_KEYS)
        self.reader.play(list(events(keys))[: list(completed_blocks(keys))[count - 1].events])

    def type_and_wait(self, typist, blocks):
        """Type block by block, until that many are checked or the screen is locked. Returns the watch's report."""
        before = self.wait_for("the reader", lambda now: now["watch"]["blocks"] is not None)["watch"]["last_lock"]
        for _ in itertools.islice(self.type_by_checks(typist.keys(2 * (blocks + 1) * BLOCK_KEYS)), blocks):
            if (watch := self.client.status()["watch"])["last_lock"] != before or not watch["blocks"]:
                break
        return watch

    def fill_window(self, typist):
        self.wait_for_blocks(0)
        return self.type_and_wait(typist, MODEL.window_blocks)

    def wait_for_blocks(self, count):
        return self.wait_for(f"{count} blocks", lambda status: status["watch"]["blocks"] == count)["watch"]

    def decisions(self, watch):
        rows = attempts(self.carrier, self.user)
        return [row["decision"] for row in rows if (row["audience"] == WATCH_AUDIENCE) == watch]

    def advice(self):
        return " ".join(self.client.status()["next"])
