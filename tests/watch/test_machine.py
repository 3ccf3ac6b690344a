"""The agent's machine. A block here is only the name of whoever typed it."""

from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st

from ppia.decisions.watch import ACCEPTS_TO_FORGIVE, Answer, Ask, Conduct, Lock, Watch

MODEL = SimpleNamespace(window_blocks=4, history_blocks=9, traits=lambda blocks: [blocks[-1]])


def type_block(watch, who):
    """Whether the screen is locked for it."""
    watch.typed(who, MODEL)
    while action := watch.next_action():
        if isinstance(action, Ask):
            watch.answered(Answer.ACCEPT if action.traits == ["owner"] else Answer.REJECT)
        elif isinstance(action, Lock):
            watch.start_afresh()
            watch.reader_restarted()
            watch.lock_ended(failed=False)
            return True
    return False


def test_an_owner_who_is_never_recognised_is_locked_out_less_and_less():
    watch, minutes = Watch(Conduct()), []
    for minute in range(8 * 60):
        watch.advance(60 * minute)
        if any(type_block(watch, "bandaged") for _ in range(4)):
            minutes.append(minute)
    assert minutes == [0, 1, 17, 48, 109, 230, 471]


@given(st.lists(st.integers(ACCEPTS_TO_FORGIVE + 3, 20)))
def test_a_stranger_is_locked_out_every_time_if_the_owner_typed_in_between(stretches):
    watch = Watch(Conduct())
    for blocks in stretches:
        assert not any(type_block(watch, "owner") for _ in range(blocks))
        assert type_block(watch, "stranger")


def test_blocks_that_were_on_their_way_at_a_lock_are_dropped():
    watch = Watch(Conduct())
    watch.start_afresh()
    watch.typed("stranger", MODEL)
    watch.reader_restarted()
    watch.typed("owner", MODEL)
    assert watch.window == ("owner",)
