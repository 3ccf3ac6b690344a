"""Draws protocol_spec/vectors. Results are stated here or come from the oracle, never from the suites."""

import hmac
import json
from pathlib import Path

import msgpack
import msgspec

from ppia.features.policy import PolicyShape
from tests.support import forger, oracle
from tests.support.forger import ORDER, G, add, times
from tests.support.rounds import Round

FOLDER = Path(__file__).parents[3] / "protocol_spec" / "vectors"
CASES = {
    "set": ({"kind": "set", "size": 3}, ["a", "b", "c"], ["c", "a"]),
    "empty sample": ({"kind": "set", "size": 2}, ["a"], []),
    "radius": ({"kind": "similarity", "similarity": "radius", "radius": 1, "size": 1}, ["4"], ["5"]),
    "vector": ({"kind": "vector", "length": 2, "max": 2}, [2, 0], [1, 1]),
    "absent vector": ({"kind": "vector", "length": 1, "max": 2}, [0], []),
}


def first(value):
    return lambda run: value + run[len(value) :]


def swapped(width):
    return lambda run: run[width : 2 * width] + run[:width] + run[2 * width :]


def plus(amount):
    return lambda run: (int.from_bytes(run[:32], "little") + amount).to_bytes(32, "little") + run[32:]


def moved(run):
    return add(run[:32], G) + run[32:]


# name, field, change, result: each applies to the case "set".
BAD_CHALLENGES = {
    "ristretto": [
        ("a marked slot", "U", lambda U: times(2, U[:32]) + U[32:], "bad-seal"),
        ("swapped slots", "U", swapped(32), "bad-seal"),
        ("a dropped slot", "U", lambda U: U[32:], "bad-length"),
        ("the identity as seal", "Z", first(bytes(32)), "bad-value"),
    ],
    "paillier": [
        ("swapped coefficients", "E", swapped(256), "bad-seal"),
        ("swapped masks", "M", swapped(128), "bad-seal"),
        ("another modulus", "n", first((2**1024 - 105).to_bytes(128)), "bad-seal"),
        ("a dropped coefficient", "E", lambda E: E[256:], "bad-length"),
        ("a coefficient of zero", "E", first(bytes(256)), "bad-value"),
    ],
}
BAD_RESPONSES = {
    "ristretto": [
        *((f"{field} altered", field, moved, "bad-proof") for field in "VCDK"),
        *((f"{field} altered", field, plus(1), "bad-proof") for field in ("c", "s", "sb", "sv")),
        ("a copied slot", "V", lambda V: V[:32] * 2 + V[64:], "bad-proof"),
        ("the identity", "V", first(bytes(32)), "bad-value"),
        ("bit 255 set", "K", lambda K: K[:31] + bytes([K[31] | 128]), "bad-value"),
        ("a negative field element", "C", first((1).to_bytes(32, "little")), "bad-value"),
        ("a scalar of zero", "sb", first(bytes(32)), "bad-value"),
        ("a scalar plus the order", "sv", plus(ORDER), "bad-value"),
        ("tags out of order", "tags", swapped(16), "bad-value"),
        ("a repeated tag", "tags", lambda tags: tags[:16] * 3, "bad-value"),
        ("one tag too many", "tags", lambda tags: tags + b"\xff" * 16, "bad-length"),
    ],
    "paillier": [
        ("A is 1", "A", first((1).to_bytes(256)), "bad-value"),
        ("Y is 0", "Y", first(bytes(128)), "bad-value"),
        ("C is past the modulus", "C", first(b"\xff" * 128), "bad-value"),
        ("one value too many", "C", lambda C: C + C[:128], "bad-length"),
    ],
}


def suite_vectors(suite):
    step_2, step_3 = [], []
    for name, (table, profile, sample) in CASES.items():
        made = Round(suite, table, profile)
        shape = PolicyShape(suite=suite, paillier_bits=1024 * (suite == "paillier"), features={"f": made.suite.shape})
        common = {"name": name, "shape": msgspec.to_builtins(shape), "challenge": made.pending.challenge}
        step_2.append(common | {"key": made.key, "secrets": made.secrets, "result": "answered"})
        session = {"nonce": made.session.nonce, "fingerprint": made.session.device_key}
        answer = {"exponent": str(made.pending.exponent), "response": made.respond(sample)}
        step_3.append(common | session | answer | {"result": oracle.score(table, profile, sample)})
    for cases, part, changes in ((step_2, "challenge", BAD_CHALLENGES), (step_3, "response", BAD_RESPONSES)):
        for name, field, change, result in changes[suite]:
            cases.append({"name": name, "like": "set", part: {field: change(cases[0][part][field])}, "result": result})
    if suite == "ristretto":
        for key in ("nonce", "fingerprint"):
            step_3.append({"name": f"another {key}", "like": "set", key: bytes(32), "result": "bad-proof"})
    return {f"{suite}-step2": step_2, f"{suite}-step3": step_3}


def hash_vectors():
    key = bytes(range(32))
    keyed = {"key": key, "feature": "sites", "input": "bücher.example"}
    prf = hmac.digest(key, forger.framed("paillier/element", "sites", keyed["input"]), "sha512")
    cases = [
        ("ristretto/element", keyed, forger.element(key, "sites", keyed["input"])),
        *(("ristretto/generator", {"input": i}, forger.from_hash(forger.hashed("generator", i))) for i in (0, 1, 10)),
        ("ristretto/tag", {"input": G}, forger.tag(G)),
        ("paillier/element", keyed, str(2**65 + 2 * int.from_bytes(prf[:8]))),
    ]
    return [
        {"name": f"{name} {i}", "function": name, **given, "result": out} for i, (name, given, out) in enumerate(cases)
    ]


def frame_vectors():
    candidate = {"type": "candidate", "name": "a" * 16, "record": {}, "features": {}, "further": {}}
    pause = {"number": 1, "time": 0, "kind": "paused", "seconds": 60}
    pack, probe = msgpack.packb, msgpack.packb({"type": "probe"})
    payloads = [
        ("probe", probe, "probe"),
        ("begin", pack({"type": "begin", "audience": "shop", "nonce": "é"}), "begin"),
        ("locked", pack({"retry_after": 2**40, "type": "locked"}), "locked"),
        ("seconds past their range", pack({"type": "locked", "retry_after": 2**40 + 1}), "malformed"),
        ("empty", b"", "malformed"),
        ("not a map", pack(["probe"]), "malformed"),
        ("bytes after the map", probe + b"\0", "malformed"),
        ("a repeated key", b"\x82" + probe[1:] * 2, "malformed"),
        ("a key of bytes", pack({b"type": "probe"}), "malformed"),
        ("invalid UTF-8", probe[:-1] + b"\xff", "malformed"),
        ("an extension type", pack({"type": msgpack.ExtType(1, b"x")}), "malformed"),
        ("an array that claims four billion items", b"\x81\xa1a\xdd\xff\xff\xff\xff", "malformed"),
        ("an unknown key", pack({"type": "probe", "more": 1}), "malformed"),
        ("a missing key", pack({"type": "begin", "audience": "shop"}), "malformed"),
        ("a string for bytes", pack({"type": "invite", "token": "x" * 32, "request": b""}), "malformed"),
        ("a control character in a label", pack({"type": "enrolled", "device": "a\n"}), "malformed"),
        ("a check that adds up", pack({"type": "begin", "audience": "a", "nonce": "n", "adds_up": True}), "begin"),
        ("a proposal", pack({"type": "propose"}), "propose"),
        ("a renewal", pack({"type": "renew", "salt": bytes(32), "request": b"r"}), "renew"),
        ("a renewal with a short salt", pack({"type": "renew", "salt": bytes(31), "request": b"r"}), "malformed"),
        ("a renewal without a salt", pack({"type": "renew", "request": b"r"}), "malformed"),
        ("a probe with a salt", pack({"type": "probe", "salt": bytes(32)}), "probe"),
        ("a device that retires", pack({"type": "retire"}), "retire"),
        ("a retired device", pack({"type": "retired"}), "retired"),
        ("a candidate", pack(candidate), "candidate"),
        ("a profile's name in capitals", pack(candidate | {"name": "A" * 16}), "malformed"),
        ("a profile that waits", pack({"type": "considered", "added": False, "kept": ["a" * 16]}), "considered"),
        ("news", pack({"type": "probe", "news": [pause]}), "probe"),
        ("too much news", pack({"type": "probe", "news": [pause] * 7}), "malformed"),
        ("an unknown type", pack({"type": "hello"}), "unknown-message"),
        ("no type", pack({}), "unknown-message"),
    ]
    cases = [{"name": name, "frame": len(data).to_bytes(4) + data, "result": result} for name, data, result in payloads]
    return [*cases, {"name": "a length past the limit", "frame": (4 * 2**20 + 1).to_bytes(4), "result": "too-large"}]


if __name__ == "__main__":
    files = {
        "frames": frame_vectors(),
        "hashes": hash_vectors(),
        **suite_vectors("ristretto"),
        **suite_vectors("paillier"),
    }
    for name, cases in files.items():
        lines = (json.dumps(case, default=bytes.hex, ensure_ascii=False) for case in cases)
        (FOLDER / f"{name}.json").write_text("[\n" + ",\n".join(lines) + "\n]\n", encoding="utf-8")
