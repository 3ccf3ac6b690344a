"""Inputs that once broke a target of tests/system/fuzz/targets.py."""

import pytest

from ppia.errors import BadInput
from tests.system.fuzz.targets import TARGETS

FINDINGS = [
    # Brackets around no IPv6 address passed, and made invitations that no device could read.
    ("carrier-config", b'address = "[..]:1"\nlisten = "localhost:1"', "is not an address"),
    ("agent-config", b'carrier = "[..]:1"', "is not an address"),
]


@pytest.mark.parametrize(("target", "data", "words"), FINDINGS)
def test_a_finding_is_now_refused_with_its_cause(target, data, words):
    with pytest.raises(BadInput, match=words):
        TARGETS[target].parse(data)
