"""The watch decides when typing vouches for somebody, when to ask the carrier about it, and when to lock the screen.

It reads no clock and does no I/O. The agent, `ppia rhythm` and the tests all drive this one machine:

    watch = Watch(Settings(mode="lock"))
    watch.handle(events.Typed(block, model), now)       # [AskCarrier(...)]
    watch.handle(events.Replied(Reply.REJECT), now)     # [LockScreen(LockReason.NOT_RECOGNISED)]
    watch.deadline()                                    # when to hand it a `Tick`
    watch.snapshot()                                    # how things stand

Start at `machine.py`. `events.py`, `actions.py`, `settings.py` and `snapshot.py` are its interface. Its state is in:

    session.py    whether the screen is locked or the watch paused, and when somebody last moved
    evidence.py   the latest blocks, which a verdict rests on
    baseline.py   whoever has been at the desk, for when the carrier gives no answer
    trust.py      whoever gave the password after one of the watch's own locks, and until when they are trusted
    checks.py     the blocks that wait for the carrier

A verdict and a lock ask different questions. A verdict asks whether this is the enrolled owner, and only the carrier
answers that. A lock asks whether this is who last gave the password, and the agent may answer that alone. For that,
the baseline and the trust each compare every block with a reference, of the kind in `reference.py`.
"""
