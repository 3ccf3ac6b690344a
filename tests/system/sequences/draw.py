"""Sequences drawn from a seed: single steps in any order, and thefts among them.

Single steps seldom line up to put a stamp to the test, since one more refusal hides a missing one. So each sequence
also has a theft for every kind of refusal, and for all that a thief might hope will make the carrier forget it.
"""

from tests.system.sequences.attempts import FAILING, OWN_TYPING, PASSING
from tests.system.sequences.model import BANK, DAY, RENEW_AFTER, SHOP, WATCH, Feature, Policy, Who

REFUSALS = ["verdict", "watch check", "proposal", "broken response"]
HOPES = ["move_clock", "unlock", "rotate_key", "restore", "lose_store", "upgrade"]
# What `World.reached` holds after every drawn sequence.
CASES = {
    *(f"denied for nothing but: {kind}" for kind in [*REFUSALS, "denied profile", "renewal"]),
    *(f"denied after: {hope}" for hope in HOPES),
    *(f"denied where the owner is confirmed: {who.value}" for who in (Who.COPIED_KEYS, Who.COPIED_KEYS_NO_SALT)),
    *(f"{outcome} at: {audience}" for outcome in ("taken", "denied") for audience in (SHOP, BANK)),
    "denied though confirmed at another application",
    "taken after one code",
    "taken and never refused",
    "rejected with a self-admitted profile",
}


def draw_policy(chance, present):
    """Mostly a small change to the present one, as operators make."""
    features = dict(present.features)
    names = chance.choice(["ab", "ab", "abc", "a"]) if chance.random() < 0.15 else features
    for name in names:
        size = features[name].size if name in features and chance.random() < 0.75 else chance.choice([3, 4])
        watch = chance.choice([None, None, 1, 2])
        features[name] = Feature(size, chance.randint(1, 3), chance.choice([1, 1, 2]), watch)
    features = {name: features[name] for name in names}
    return Policy(features, chance.randint(1, sum(feature.weight for feature in features.values())))


def draw_step(chance, world):
    """An operation's name and arguments. What still works is likelier to be chosen, but the rest is tried too."""

    def choose(things, works):
        likelier = list(filter(works, things)) if chance.random() < 0.75 else None
        return chance.choice(likelier or things[-4:]) if things else None

    key, invitation = choose(world.keys, lambda key: key.works), choose(world.invitations, lambda each: each.usable)
    backup = chance.choice(world.backups[-4:]) if world.backups else None
    user, application = chance.choice(["ana", "bo"]), chance.choice([SHOP, BANK])
    policy, audience = draw_policy(chance, world.policies[-1]), chance.choice([SHOP, WATCH])
    scores = tuple(chance.randint(0, 3) for _ in range(3))
    sample = chance.choice([PASSING, PASSING, scores, OWN_TYPING, None])
    steps = [
        (9, "invite", user),
        (5, "reload", policy),
        (1, "bad_reload", policy),
        (1, "restart", policy),
        (2, "failed_start", policy),
        (2, "add_application", application),
        (2, "remove_application", application),
        (3, "backup"),
        (1, "rotate_key", chance.random() < 0.5),
        (1, "revoke", user),
        (3, "move_clock", chance.choice([61, 3600, DAY - 1, DAY, -3600])),
    ]
    if invitation:
        steps += [(4, "enrol", invitation), (4, "enrol", invitation, key)]
    if key:
        steps += [(15, "authenticate", key, scores, audience), (3, "guess", key, scores, audience, 6)]
        steps += [(8, "sign_in", key, Who.OWNER, application, sample)]
        steps += [(8, "sign_in", key, chance.choice(list(Who)), application, sample)]
        steps += [(3, "propose", key, chance.choice([scores, PASSING])), (2, "approve", key), (1, "deny", key)]
        steps += [(2, "authenticate", key, OWN_TYPING, audience), (1, "break_response", key, audience)]
        steps += [(1, "restart_agent", key)]
        steps += [(4, "grant", key, chance.choice(list(Who)), application, chance.random() < 0.25)]
        steps += [(4, "renew", key, chance.choice([None, None, Who.OWNER, Who.COPIED_KEYS]))]
        steps += [(3, "revoke", key), (1, "unlock", key)]
        steps += [(2, "thresholds", key, chance.choice([None, 1, 2, 3]), chance.random() < 0.3)]
    if backup:
        steps += [(2, "restore", backup), (2, "restore", backup, policy), (1, "lose_store", backup)]
    return chance.choices(steps, [step[0] for step in steps])[0][1:]


def draw_thefts(chance):
    """Pairs of a refusal and a hope, in which each of either kind comes up."""
    refusals = REFUSALS + chance.choices(REFUSALS, k=len(HOPES) - len(REFUSALS))
    chance.shuffle(refusals)
    return list(zip(refusals, chance.sample(HOPES, len(HOPES)), strict=True))


async def play_theft(chance, world, refusal, hope):
    """The owner signs in. A thief is refused, and then knows a sample that passes."""
    key = chance.choice([key for key in world.keys if key.works])
    here, elsewhere = chance.sample([SHOP, BANK], 2)
    refused = {
        "verdict": ("sign_in", key, chance.choice([Who.AT_THE_AGENT, Who.COPIED_KEYS]), elsewhere, FAILING),
        "watch check": ("authenticate", key, FAILING, WATCH),
        "proposal": ("propose", key, FAILING),
        "broken response": ("break_response", key, chance.choice([here, elsewhere, WATCH])),
    }
    arguments = {"move_clock": [DAY], "unlock": [key], "rotate_key": [chance.random() < 0.5], "upgrade": []}

    await world.do("unlock", key)
    await world.do("sign_in", key, Who.OWNER, here)
    if hope in ("restore", "lose_store"):
        arguments[hope] = [await world.do("backup")]
    await world.do(*refused[refusal])
    await world.do("sign_in", key, Who.AT_THE_AGENT, here)
    await world.do(hope, *arguments[hope])
    await world.do("sign_in", key, Who.AT_THE_AGENT, here)


async def play_new_device(chance, world, key):
    """From an enrolment to the first refusal and its code, which is good for one agent at one application."""
    here, elsewhere = chance.sample([SHOP, BANK], 2)
    await world.do("propose", key, PASSING)
    await world.do("sign_in", key, Who.OWNER, here)
    await world.do("sign_in", key, Who.OWNER, here, OWN_TYPING)
    await world.do("sign_in", key, Who.COPIED_KEYS, here)
    await world.do("sign_in", key, Who.COPIED_KEYS_NO_SALT, here)
    await world.do("sign_in", key, Who.AT_THE_AGENT, elsewhere)
    await world.do("sign_in", key, Who.OWNER, here)
    await world.do("sign_in", key, Who.OWNER, elsewhere, None)
    await world.do("sign_in", key, Who.OWNER, elsewhere)
    await world.do("deny", key)
    await world.do("sign_in", key, Who.AT_THE_AGENT, here)


async def play_renewal_by_a_thief(chance, world, key):
    """He passes one application's weak second factor, and enrols himself. The owner was confirmed at both."""
    weak, other = chance.sample([SHOP, BANK], 2)
    await world.do("unlock", key)
    for _ in range(RENEW_AFTER):
        await world.do("authenticate", key, FAILING)
    await world.do("sign_in", key, Who.OWNER, other, None)
    assert await world.do("grant", key, Who.AT_THE_AGENT, weak)
    renewed = await world.do("renew", key)
    renewed.salt = key.salt  # His modified agent keeps the salt that the owner's stamps were made with.
    await world.do("sign_in", renewed, Who.OWNER, weak)
    assert [await world.do("sign_in", renewed, Who.AT_THE_AGENT, each) for each in (weak, other)] == ["in", "out"]
