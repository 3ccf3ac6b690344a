"""The paper's set-up and Steps 1 to 3 in one process, showing what each side sends. The values are invented.

    python examples/paper/steps.py [FEATURE] [SAMPLE.json]

FEATURE is one of policy.toml: sites (Case A), towers (Case B) or typing (Case C). This is for reading beside the paper,
so it calls ppia's internal modules, which an application should not.
"""

import json
import secrets
import sys
from functools import partial
from pathlib import Path

from ppia.features.policy_file import load_policy
from ppia.suites import suites_for
from ppia.suites.interface import Fields, Session
from ppia.workers.inline import run_inline

HERE = Path(__file__).parent


def show(what: str, fields: Fields) -> None:
    print(f"{what}:", ", ".join(f"{name} ({len(value)} bytes)" for name, value in fields.items()))


def main(feature: str = "sites", sample_path: str | Path = HERE / "owner.json") -> None:
    suite = suites_for(load_policy(HERE / "policy.toml").shape)[feature]
    profile, sample = (
        suite.shape.prepare(json.loads(Path(path).read_text())[feature])
        for path in (HERE / "profile.json", sample_path)
    )
    print(f"The profile is {list(profile)}, and the sample {list(sample)}.")
    device_key, carrier_key = secrets.token_bytes(32), secrets.token_bytes(64)
    session = Session(nonce=secrets.token_bytes(32), device_key=secrets.token_bytes(32))

    kept, record = suite.set_up(device_key, profile, lambda progress: None)
    show("Set-up, the device keeps", kept)
    show("Set-up, the device sends", record)
    stored = run_inline(partial(suite.blind, record, carrier_key))

    pending = run_inline(partial(suite.challenge, stored, carrier_key))
    show("Step 1, the carrier sends", pending.challenge)

    response = run_inline(partial(suite.respond, device_key, kept, session, pending.challenge, sample))
    show("Step 2, the device sends", response)

    score = run_inline(partial(suite.score, pending, session, response))
    print(f"Step 3, the carrier learns: score {score}, dissimilarity {suite.shape.dissimilarity(score):.3g}")


if __name__ == "__main__":
    main(*sys.argv[1:])
