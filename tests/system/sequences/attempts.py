"""What devices do: attempts, proposals and sign-ins, each done to a real carrier and checked against the model."""

import secrets
from functools import partial

import trio
from msgspec.structs import replace

from ppia.device.authentication import ask_standing, propose
from ppia.device.enrolment import set_up_profile
from ppia.errors import Denied, PpiaError
from ppia.verdict import verify
from ppia.wire import messages as m
from tests.support import grant_renewal
from tests.support.devices import Inline
from tests.system.sequences.model import (
    BUDGETS,
    LOCK_SECONDS,
    PROFILE_AT_LEAST,
    RENEW_AFTER,
    SHOP,
    WATCH,
    Who,
    new_salt,
)

PROFILE = ["one.example", "two.example", "three.example"]
FURTHER_PROFILE = ["four.example", "five.example", "six.example"]
# A sample is named by the score that it gets for each feature.
PASSING = (3, 3, 3)
FAILING = (0, 0, 0)
OWN_TYPING = "own typing"  # matches every further profile, and nothing of the first


def _sample(key, wanted, audience):
    """The values to send, and the scores that they should get."""
    if wanted == OWN_TYPING:
        score = len(FURTHER_PROFILE) if key.further_counts_for(audience) else 0
        return dict.fromkeys(key.shape, FURTHER_PROFILE), dict.fromkeys(key.shape, score)
    scores = dict(zip(sorted(key.shape), wanted, strict=False))
    return {name: PROFILE[:score] for name, score in scores.items()}, scores


class Attempts:
    """A part of `World`, whose records it uses. An attempt ends as "accept", "reject", "locked" or "denied"."""

    def _next_session(self):
        """A new nonce, and a carrier's address. The carriers take turns."""
        self._attempts += 1
        return str(self._attempts), self.carriers[self._attempts % len(self.carriers)].address

    async def _if_heard(self, key, session):
        """The session's result, or None if the carrier does not serve this key."""
        try:
            result = await session
        except Denied:
            self.check(not key.works, "an enrolled device is heard")
            return None
        self.check(not key.dead, "what is revoked or replaced never works again")
        self.check(key.present, "a restore forgets later enrolments")
        return result

    async def _converse(self, key, address, begin, respond):
        """The carrier's last message."""
        async with key.device.connect(address) as channel:
            await channel.send(begin)
            message = await channel.receive()
            if isinstance(message, m.Challenge):
                await channel.send(await respond(message))
                message = await channel.receive()
        return message

    async def _attempt(self, key, wanted, address, begin, meanwhile=None):
        """The outcome, and the token that came with it. `meanwhile` runs between the challenge and the response."""
        sample, scores = _sample(key, wanted, begin.audience)

        async def respond(challenge):
            if meanwhile:
                await meanwhile()
            return await key.device.respond(challenge, sample)

        answer = await self._if_heard(key, self._converse(key, address, begin, respond))
        if answer is None:
            return "denied", None
        outcome = type(answer).__name__.lower()
        if wanted == OWN_TYPING and not key.further_counts_for(begin.audience):
            self.check(outcome != "accept", "a profile that no operator approved earns no verdict")
            if outcome == "reject" and "added" in key.further.values():
                self.reached.add("rejected with a self-admitted profile")
        self._account_for(key, "watch check" if begin.audience == WATCH else "verdict", outcome, scores, begin.audience)
        match answer:
            case m.Accept(token) | m.Reject(token):
                return outcome, token
        return outcome, None

    async def authenticate(self, key, wanted, audience=SHOP):
        """An attempt whose token nobody reads."""
        nonce, address = self._next_session()
        begin = m.Begin(audience, nonce, stands_alone=audience == WATCH, salt=key.salt)
        outcome, _ = await self._attempt(key, wanted, address, begin)
        return outcome

    async def guess(self, key, wrong_scores, audience, rounds):
        """Four wrong guesses and then a right one, again and again."""
        for scores in [*[wrong_scores] * 4, PASSING] * rounds:
            if (outcome := await self.authenticate(key, scores, audience)) in ("locked", "denied"):
                break
        return outcome

    async def break_response(self, key, audience):
        nonce, address = self._next_session()

        async def respond(challenge):
            return m.Response({})

        async def session():
            try:
                answer = await self._converse(key, address, m.Begin(audience, nonce, salt=key.salt), respond)
            except PpiaError as error:
                if error.code != "bad-length":
                    raise
                return "reject"
            return type(answer).__name__.lower()

        if outcome := await self._if_heard(key, session()):
            self._account_for(key, "broken response", outcome, dict.fromkeys(key.shape, 0), audience)

    async def propose(self, key, shown):
        """Offers `FURTHER_PROFILE`, but answers the challenge with the sample `shown`, as a modified device can."""
        device = key.device
        first = device.credentials.profile
        name = secrets.token_hex(8)
        _, address = self._next_session()
        values = device.values(dict.fromkeys(key.shape, FURTHER_PROFILE))
        prf_key, own, record = await set_up_profile(first.shape, values, Inline())
        sample, scores = _sample(key, shown, SHOP)
        session = propose(device.credentials, name, record, device.values(sample), Inline(), address)
        answer = await self._if_heard(key, session)
        if isinstance(answer, m.Considered):
            further = device.credentials.further | {name: replace(first, prf_key=prf_key, secrets=own)}
            device.credentials = replace(device.credentials, further=further)
            key.store_proposal(name, added=answer.added)
            self._account_for(key, "proposal", "accept" if answer.added else "reject", scores, SHOP)
        elif answer:
            # Once the day's near misses are spent, a proposal is refused with `Locked`, though no lock-out runs.
            is_locked = (await ask_standing(device.credentials, address)).locked_for
            self._account_for(key, "proposal", "locked" if is_locked else "reject", scores, SHOP)

    # The rule and the budgets

    def _account_for(self, key, kind, outcome, scores, audience):
        """Every kind of attempt ends here, with what the device was told."""

        def passes(policy):
            is_close_enough = kind != "proposal" or min(scores.values()) >= PROFILE_AT_LEAST
            return is_close_enough and policy.accepts(key, scores, audience)

        present = self.policies[-1]
        if outcome == "reject":
            key.refuse(kind)
        if audience != WATCH and kind != "proposal":
            key.count_verdict(outcome)
        if key.shape == present.shape:
            is_near_miss = present.accepts(key, scores, WATCH)
            self._check_against_the_present_policy(key, audience, outcome, passes(present), is_near_miss)
            return
        if outcome == "accept":
            self.check(any(map(passes, [*key.enrolled_under, present])), "an accept is one that a whole policy gave")
        key.counted_exactly = False  # The model does not say which of those judges it, nor so what is a near miss.

    def _check_against_the_present_policy(self, key, audience, outcome, passes, is_near_miss):
        now = self.clock.now
        features = self.policies[-1].features.values()
        watched = bool(key.watch_thresholds) or any(each.watch_at_least for each in features)
        account = "watch" if watched and audience == WATCH else "verdict"
        if outcome == "locked":
            earned = key.guesses_today(account, now) >= BUDGETS[account] or (
                len(key.guesses[account]) >= 5 and now - key.guesses[account][-1] < LOCK_SECONDS
            )
            self.check(earned or not key.counted_exactly, "only failures of its own kind lock an attempt out")
            return
        self.check(key.guesses_today(account, now) < BUDGETS[account], "guesses never exceed the budget")
        accepted = outcome == "accept"
        if watched and account == "verdict" and key.guesses_today("near miss", now) >= BUDGETS["near miss"]:
            self.check(not accepted, "guesses never exceed the budget")
        elif accepted or key.counted_exactly or self._was_scored():
            self.check(accepted == passes, "the policy in force decides")
            if not accepted:
                key.guesses["near miss" if watched and is_near_miss else account].append(now)

    def _was_scored(self):
        """Whether the last attempt was judged. One that is not may get no row, and leave an older one as the last."""
        [row] = self._last_audit_rows(1)
        return "scores" in row and row["nonce"] == str(self._attempts)

    # Sign-ins

    async def restart_agent(self, key):
        key.salt = new_salt()

    async def sign_in(self, key, who, audience, wanted=PASSING, meanwhile=None):
        """Returns "in" for a verdict that was taken, "code" for the owner's second factor, and otherwise "out".

        With no sample `wanted`, the agent refuses by itself. Like one that is locked out, it then asks for a ticket.
        """
        salt = key.salt_of(who)
        nonce, address = self._next_session()
        outcome = token = None
        if wanted:
            outcome, token = await self._attempt(key, wanted, address, m.Begin(audience, nonce, salt=salt), meanwhile)
        if token is None and salt:
            request = m.TicketRequest(audience, nonce, salt)
            if standing := await self._if_heard(key, ask_standing(key.device.credentials, address, ticket=request)):
                token = standing.provisions.ticket
        if token is None:
            self.check(not (key.works and salt), "a sign-in that gets no verdict gets a ticket")
            return "out"

        denial = await self._denial(key.device.user, audience, nonce, token)
        if outcome == "accept":
            self._check_verdict(key, who, audience, salt, taken=denial is None)
        else:
            self.check(denial, "a ticket is worth no sign-in")
        if denial is None:
            return "in"
        self.check(denial.stamp, f"the denial of a good token has a stamp, unlike '{denial}'")
        if who is not Who.OWNER:
            return "out"
        key.pass_second_factor(audience)
        self.stamps[key.device.user].append(denial.stamp)
        return "code"

    async def grant(self, key, who, audience, refusal_between=False):
        """The application's second factor passes, for a thief too, and it asks for a renewal."""
        salt = key.salt_of(who) or new_salt()
        nonce, address = self._next_session()
        request = m.TicketRequest(audience, nonce, salt)
        standing = await self._if_heard(key, ask_standing(key.device.credentials, address, ticket=request))
        if standing is None:
            return False
        is_void = refusal_between and await self.authenticate(key, FAILING, WATCH) == "reject"
        try:
            granted = grant_renewal(self.files, standing.provisions.ticket, audience)
        except Denied:
            self.check(is_void, "a fresh token is heard")
            return False
        self.check(not is_void, "a refusal in between voids the token")
        if key.refused_in_a_row is not None:
            is_due = key.refused_in_a_row >= RENEW_AFTER or key.shape != self.policies[-1].shape
            self.check(granted == is_due, "exactly the devices that are due may renew")
        if granted:
            key.grant = salt, self.clock.now
        return granted

    async def renew(self, key, who=None):
        """Tries to enrol again, by default as whoever the grant was for. Returns the new key, if that worked."""
        salt = key.salt_of(who) or new_salt()
        if who is None and key.grant:
            salt = key.grant[0]
        policy = self.policies[-1]
        is_allowed = key.may_renew(salt, self.clock.now)
        try:
            device = await key.device.renewed(salt, dict.fromkeys(policy.shape, PROFILE), self._next_session()[1])
        except Denied:
            self.check(not is_allowed, "a grant lets its agent enrol again")
            return None
        self.check(is_allowed, "a grant is good once, within a day, for one running agent, and no restore keeps it")
        self.check(device.id == key.device.id, "a renewed device keeps its id")
        self._kill(lambda each: each.device.id == device.id)
        self.keys.append(key.renewed(device, policy))
        return self.keys[-1]

    async def _denial(self, user, audience, nonce, token):
        """Why the application refuses the token, if it does. It asks another carrier than the device just did."""
        api = self.carriers[(int(nonce) + 1) % len(self.carriers)].api
        expected = {"audience": audience, "nonce": nonce, "user": user, "stamps": self.stamps[user]}
        try:
            if audience == SHOP:
                verify(token, await trio.to_thread.run_sync(api.keys), now=self.clock.now, **expected)
            else:
                secret = await self._secret_of(audience)
                await trio.to_thread.run_sync(partial(api.redeem, token, secret=secret, **expected))
        except Denied as denial:
            return denial
        return None

    def _check_verdict(self, key, who, audience, salt, *, taken):
        unanswered = key.unanswered(audience, salt)
        if unanswered:
            self.check(not taken, "after a refusal, no verdict is taken until that application's second factor passes")
            self._note_denial(key, who, audience, unanswered)
        elif key.refusals:
            self.check(taken, "a refusal costs one code")
            self.reached |= {"taken after one code", f"taken at: {audience}"}
        else:
            self.check(taken, "a device that was never refused needs no code")
            self.reached.add("taken and never refused")

    def _note_denial(self, key, who, audience, unanswered):
        self.reached.add(f"denied at: {audience}")
        if not key.unanswered(audience, key.salt):
            self.reached.add(f"denied where the owner is confirmed: {who.value}")
        if who is not Who.AT_THE_AGENT:
            return
        self.reached |= {f"denied after: {name}" for name in key.outlasted}
        if len(set(unanswered)) == 1:
            self.reached.add(f"denied for nothing but: {unanswered[0]}")
        if any(not key.unanswered(*confirmed) for confirmed in key.answered if confirmed[1] == key.salt):
            self.reached.add("denied though confirmed at another application")
