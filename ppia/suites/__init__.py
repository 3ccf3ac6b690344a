"""The two cryptographic suites behind one interface. Arithmetic only: no I/O, and no choice of where it runs."""

from ppia.features.policy import PolicyShape
from ppia.suites.interface import Suite


def suites_for(policy: PolicyShape) -> dict[str, Suite]:
    """One suite object for each feature. Imported late, so that `paillier` works without libsodium."""
    if policy.suite == "paillier":
        from ppia.suites.paillier.suite import Paillier

        return {name: Paillier(name, shape, policy.paillier_bits) for name, shape in policy.features.items()}
    from ppia.suites.ristretto.suite import Ristretto

    return {name: Ristretto(name, shape) for name, shape in policy.features.items()}
