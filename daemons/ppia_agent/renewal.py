"""Enrolling again by itself, once an application has passed its second factor for a device that is due.

The application tells the carrier, and not us. So while the device is due, the agent asks for its standing around each
sign-in. When that shows a grant, it makes a profile from its own sources: the history of a recorded one, the window of
a live one, and new typing. Nothing of that is saved, as a restart loses the salt, and with it the grant. Through a
lock, the typing is kept sealed under a key that only the carrier has. Until the carrier has stored the new profile, the
old one serves.
"""

from collections.abc import Mapping
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import trio

from ppia.common.backoff import Backoff
from ppia.common.clock import boot_seconds
from ppia.common.tasks import open_nursery
from ppia.decisions.renewal import GRANT_SECONDS, TOKEN_SECONDS
from ppia.device.credentials import Credentials
from ppia.device.enrolment import Enroller, Renewal
from ppia.errors import BadInput, Denied, PpiaError, ProtocolError
from ppia.features.shapes import Values, prepare
from ppia.rhythm.model import Model
from ppia.service.logs import log, log_bug
from ppia.wire import messages as m
from ppia.wire.local import VERSION
from ppia.workers.pool import WorkerPool
from ppia_agent.enrolment import Enrolment
from ppia_agent.evidence import saved_learning
from ppia_agent.evidence.fitting import passes
from ppia_agent.evidence.learning import Learning
from ppia_agent.evidence.presence import to_withhold
from ppia_agent.evidence.sampler import Sampler
from ppia_agent.keyring import Keyring, NotEnrolled
from ppia_agent.requests import Enroll
from ppia_agent.runtime import WatchRuntime
from ppia_agent.standing import TICKET_SECONDS, StatusClient

RENEWAL_WAIT_SECONDS = 3.0  # The longest that a sign-in waits for a new profile. It then goes on with the old one.
DUE_ADVICE = (
    "this device is due to enrol again; it does so by itself after you pass the second factor at an application that "
    "renews devices, or else ask the operator for a new invitation"
)
_LONGEST_SLEEP = 60.0  # trio's clock stops while the machine is suspended, and a grant runs out meanwhile.


def check_offer(offer: m.Offer, present: Credentials) -> None:
    """Nobody looks at this offer, so it may not do what a person would be asked about, or weaken the suite."""
    if offer.user != present.identity.user or offer.terms.thresholds.keys() != offer.shape.features.keys():
        raise ProtocolError("the carrier's offer is for another user, or lacks its thresholds")
    if offer.shape.suite == "paillier" and present.profile.shape.suite != "paillier":
        raise BadInput("the policy now has the paillier suite, which hides less; that takes a new invitation")


class Renewer:
    def __init__(
        self,
        runtime: WatchRuntime,
        keyring: Keyring,
        sampler: Sampler,
        status_client: StatusClient,
        enrolment: Enrolment,
        pool: WorkerPool,
    ) -> None:
        self._runtime = runtime
        self._keyring = keyring
        self._sampler = sampler
        self._status_client = status_client
        self._enrolment = enrolment
        self._pool = pool
        self._is_due = False
        self._expects_a_grant = False  # from a sign-in, for as long as the carrier says that the device is due
        self._signed_in = trio.Event()
        self._grant_ends = 0.0  # on the boot clock
        self._learning: Learning | None = None
        self._key: bytes | None = None  # from the carrier's offer until the next lock
        self._sealed: saved_learning.Sealed | None = None  # what was learnt before that lock
        self._problem: str | None = None
        status_client.listeners.append(self._handle_standing)

    def _handle_standing(self, standing: m.Standing) -> None:
        self._is_due = standing.provisions.due
        self._expects_a_grant &= self._is_due
        self._grant_ends = boot_seconds() + standing.provisions.may_renew_for
        self._runtime.changed.notify_all()

    @property
    def _may_renew(self) -> bool:
        """An invitation that is being learnt with comes first, as a person asked for that."""
        return boot_seconds() < self._grant_ends and not self._runtime.snapshot().enrolling

    @property
    def needs_a_grant(self) -> bool:
        return self._is_due and not self._may_renew

    def _keys_left(self) -> int:
        if self._learning is None:
            return 0
        return sum(feed.keys_left(self._learning) for feed in self._sampler.feeds(self._learning.shapes))

    def report(self) -> dict[str, Any] | None:
        if self._may_renew:
            return {"state": "running", "keystrokes_left": self._keys_left(), "problem": self._problem}
        if self._is_due:
            return {"state": "due", "keystrokes_left": 0, "problem": None}
        return None

    # Hearing of a grant.

    def after_sign_in(self, *, was_rejected: bool) -> None:
        """An application may have a token now. Only the carrier can say whether a reject has made the device due."""
        if was_rejected or self._is_due:
            self._expects_a_grant = True
            self._signed_in.set()

    async def before_sign_in(self) -> None:
        with trio.move_on_after(RENEWAL_WAIT_SECONDS):
            if self._expects_a_grant and not self._may_renew:
                with trio.move_on_after(TICKET_SECONDS):
                    await self._ask()
            while self._may_renew and not self._problem and not self._keys_left():
                await self._runtime.changed.wait()

    async def _ask(self) -> None:
        with suppress(PpiaError):  # The next contact will do as well.
            await self._keyring.use(self._status_client.ask)

    async def _ask_after_sign_ins(self) -> None:
        while True:
            await self._signed_in.wait()
            self._signed_in = trio.Event()
            began = trio.current_time()
            while (waited := trio.current_time() - began) < TOKEN_SECONDS:
                # Most codes are given at once, and a new policy makes a whole fleet due. So the asking slows down.
                with trio.move_on_after(max(1.0, waited / 10)):
                    await self._signed_in.wait()
                    break
                await self._ask()
                if not self.needs_a_grant:
                    break

    # Using it.

    async def run(self) -> None:
        async with open_nursery() as nursery:
            nursery.start_soon(self._ask_after_sign_ins)
            while True:
                while not self._may_renew:
                    await self._runtime.changed.wait()
                await self._renew_while_granted()
                self._problem = None
                if self._learning and self._sampler.is_feeding(self._learning):
                    self._sampler.learn(None)
                self._learning = None
                self._key = None
                self._sealed = None
                self._runtime.changed.notify_all()

    async def _renew_while_granted(self) -> None:
        """A lock interrupts whatever is under way, the wait for the next try too."""
        while self._may_renew:
            with self._runtime.until_a_lock() if self._sampler.keyboard else nullcontext():
                while self._sealed and self._may_renew and self._runtime.snapshot().is_forgotten:
                    await self._runtime.changed.wait()
                await self._keep_trying()
                return
            self._put_typing_away()

    async def _keep_trying(self) -> None:
        backoff = Backoff(first=2.0, longest=600.0)
        while self._may_renew:
            try:
                await self._keyring.use(self._renew)
                return
            except (Denied, NotEnrolled):
                self._grant_ends = 0.0
                return
            except PpiaError as error:
                if self._problem is None:
                    log.warning("cannot renew the profile yet (%s); see 'ppia status'", error.code)
                self._problem = str(error)
            except Exception as error:
                log_bug(error)
                self._problem = "internal error; see the agent's log"
            self._runtime.changed.notify_all()
            await trio.sleep(backoff.next_delay())

    def _put_typing_away(self) -> None:
        """What was typed before the carrier gave the key back cannot be sealed, and is lost."""
        if self._learning:
            if self._key:
                self._sealed = saved_learning.seal(self._learning, self._key)
            self._learning.blocks.clear()
        self._key = None

    def _take_typing_out(self, learning: Learning, key: bytes | None) -> None:
        sealed = self._sealed
        self._sealed = None
        self._key = key
        if sealed and key:
            for feature, blocks in sealed.open(key).blocks.items():
                learning.blocks[feature] = blocks + learning.blocks.get(feature, [])

    async def _renew(self, present: Credentials) -> None:
        renewal = Renewal(present.identity, self._status_client.salt(present))
        model = None
        if keyboard := self._sampler.keyboard:
            offer = await Enroller(renewal, self._pool, address=self._keyring.address).preview()
            check_offer(offer, present)
            if keyboard.feature in offer.shape.features:
                if not await self._learn_typing(offer, keyboard.feature):
                    return
                model = keyboard.source.loaded_model
        await self._enrolment.renew(renewal, partial(self._profile_for, present, model), model)
        self._is_due = False
        self._expects_a_grant = False
        self._grant_ends = 0.0

    async def _learn_typing(self, offer: m.Offer, feature: str) -> bool:
        """Returns whether there is enough of it. What an earlier try has learnt is kept."""
        if self._learning is None or not self._sampler.is_feeding(self._learning):
            plain_request = Enroll(version=VERSION, invitation="")
            self._learning = Learning({feature: offer.shape.features[feature]}, plain_request, GRANT_SECONDS)
            self._sampler.learn(self._learning)
            log.info("learning the typing anew, for a renewal")
        self._take_typing_out(self._learning, offer.learning_key)
        self._problem = None
        self._runtime.changed.notify_all()
        while self._may_renew and self._sampler.is_feeding(self._learning):
            if not self._keys_left():
                return True
            with trio.move_on_after(_LONGEST_SLEEP):
                await self._runtime.changed.wait()
        return False

    async def _profile_for(self, present: Credentials, model: Model | None, offer: m.Offer) -> Mapping[str, Values]:
        """Raises `BadInput` unless today's sample passes it, so that the old profile stays."""
        check_offer(offer, present)
        shapes = offer.shape.features
        terms = offer.terms
        polled = {feed.feature: shapes[feed.feature] for feed in self._sampler.feeds(shapes) if not feed.always_learns}
        today = await self._sampler.sample(polled)
        if self._learning:
            today |= self._learning.profile(shapes, model)
        observed = today | await self._sampler.history(polled, terms.thresholds)
        for feed in self._sampler.feeds(polled):
            # The vote might pass without it, but the feature would then stay empty until the next enrolment.
            if feed.feature not in observed and not feed.health().ok:
                raise BadInput(f"the source of {feed.feature} has a fault, and a new profile would lose that feature")
        failing = [
            name
            for name, shape in shapes.items()
            if not passes(shape, terms.thresholds[name], observed.get(name, []), today.get(name, []))
        ]
        failing += to_withhold(terms, self._sampler.unattended(shapes.keys() - failing))
        if not terms.can_pass_without(failing):
            raise BadInput(
                f"a new profile would not pass today, as the sources give too little for {', '.join(failing)}"
            )
        return (await trio.to_thread.run_sync(prepare, shapes, observed, "the profile")).values
