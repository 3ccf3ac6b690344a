"""Which further profile `approve` takes, given what the device proposed and what operators did before."""

import pytest

from ppia.errors import BadInput
from ppia_carrier.operations.profiles import choose
from ppia_carrier.store.profiles import Further
from ppia_carrier.store.proposals import Proposal

A_ADMITTED = Further("a", waits=False, approved=False)
A_APPROVED = Further("a", waits=False, approved=True)
B_APPROVED = Further("b", waits=False, approved=True)
B_WAITS = Further("b", waits=True, approved=False)
OPEN = Proposal(1.0)


@pytest.mark.parametrize(
    ("further", "history"),
    [
        ([B_WAITS], {"b": OPEN}),
        ([A_ADMITTED], {"a": OPEN}),
        ([B_WAITS, A_APPROVED], {"a": Proposal(1.0, "approved", "olga"), "b": OPEN}),
        ([B_WAITS], {"a": Proposal(1.0, "denied", "olga"), "b": OPEN}),
    ],
)
def test_no_name_is_needed_where_the_operator_can_mean_no_other(further, history):
    assert choose(further, history, None, "olga") == further[0]


@pytest.mark.parametrize(
    ("further", "history"),
    [
        pytest.param([B_WAITS], {"a": OPEN, "b": OPEN}, id="it replaced another"),
        pytest.param([B_WAITS, A_ADMITTED], {"a": OPEN, "b": OPEN}, id="there are two"),
        pytest.param([B_WAITS], {"a": Proposal(1.0, "denied", "piet"), "b": OPEN}, id="a colleague denied the first"),
        pytest.param([A_ADMITTED, B_APPROVED], {"a": OPEN, "b": Proposal(2.0, "approved", "olga")}, id="run twice"),
        pytest.param([B_WAITS], {}, id="the audit log was pruned"),
    ],
)
def test_otherwise_the_profile_must_be_named(further, history):
    with pytest.raises(BadInput, match="give the profile's name"):
        choose(further, history, None, "olga")
    assert choose(further, history, further[0].name, "olga") == further[0]


@pytest.mark.parametrize(("name", "why"), [("a", "piet has already approved"), ("c", "no profile"), ("", "no profile")])
def test_a_name_takes_no_other_profile(name, why):
    with pytest.raises(BadInput, match=why):
        choose([B_WAITS, A_APPROVED], {"a": Proposal(1.0, "approved", "piet"), "b": OPEN}, name, "olga")
