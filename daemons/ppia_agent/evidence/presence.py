"""Keeps evidence that needs nobody's presence from carrying the vote.

A calendar and the running programs are *unattended* sources: they go on giving the owner's values wherever the device
is taken, and whoever has it. The agent never learns which features passed, so it cannot discount such an accept
afterwards. It withholds enough of their values beforehand that every accept needs some other feature.
"""

from collections.abc import Sequence

from ppia.wire.messages import Terms


def to_withhold(terms: Terms, unattended: Sequence[str]) -> list[str]:
    """The features to send empty, so that the rest of the `unattended` weigh as much as they can without passing."""
    kept_by_weight: dict[int, list[str]] = {0: []}
    for name in unattended:
        for weight, kept in list(kept_by_weight.items()):
            heavier = weight + terms.weights[name]
            if heavier < terms.needed:
                kept_by_weight.setdefault(heavier, [*kept, name])
    heaviest = kept_by_weight[max(kept_by_weight)]
    return [name for name in unattended if name not in heaviest]


def explain_withheld(features: Sequence[str]) -> str:
    return (
        f"the values of {', '.join(features)} are withheld, as they need nobody's presence and the policy would let "
        "such values pass alone; ask the operator for a policy that also needs another feature"
    )
