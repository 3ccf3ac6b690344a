"""The paper's set-up and Steps 1 to 3 in one process, for its Cases A, B and C at once. The values are invented.

python examples/paper/steps.py [SAMPLE.json ...]
"""

import json
import sys
from pathlib import Path

from ppia.errors import PpiaError
from ppia.protocol import Carrier, Device, Policy

HERE = Path(__file__).parent


class Server:
    """The carrier, with the two duties that the library leaves to its caller."""

    def __init__(self, policy: Policy, enrolment: bytes) -> None:
        self._carrier = Carrier(policy)
        self._record = self._carrier.register(enrolment)
        self._state: bytes | None = None
        self._was_refused = False

    def challenge(self) -> bytes:
        challenge, self._state = self._carrier.challenge(self._record)
        return challenge

    def admits(self, response: bytes) -> bool:
        # Each state checks only one response.
        state = self._state
        self._state = None
        try:
            result = self._carrier.finish(state or b"", response)
        except PpiaError:
            self._was_refused = True
            return False
        print(f"  Step 3, the carrier learns: {result.scores}")
        # A device that was refused may be learning from its answers, so only a stronger factor clears it.
        if not result.accepted:
            self._was_refused = True
        return not self._was_refused

    def stronger_factor_passed(self) -> None:
        self._was_refused = False


def main(samples: list[Path]) -> None:
    policy = Policy.load(HERE / "policy.toml")
    device, enrolment = Device.enrol(policy, json.loads((HERE / "profile.json").read_text()))
    server = Server(policy, enrolment)
    print(f"Set-up, the device sends {len(enrolment)} bytes")
    for path in samples:
        print(path.name)
        challenge = server.challenge()
        response = device.respond(challenge, json.loads(path.read_text()))
        print(f"  Steps 1 and 2: {len(challenge)} and {len(response)} bytes")
        if server.admits(response):
            print("  Admitted.")
        elif path.stem == "owner":  # Only she would know the code.
            server.stronger_factor_passed()
            print("  Asked for a code, and admitted.")
        else:
            print("  Asked for a code, and turned away.")


if __name__ == "__main__":
    main([Path(name) for name in sys.argv[1:]] or [HERE / "owner.json"])
