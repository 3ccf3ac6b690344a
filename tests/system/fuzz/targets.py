"""Each parser as a function of bytes, with valid inputs to start from. benchmarks/fuzz.py mutates them.

A target passes if it returns or raises a `PpiaError`; `check` says which.
"""

import base64
import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import msgpack
import msgspec

from ppia.device.key import new_key
from ppia.errors import PpiaError
from ppia.features.policy import PolicyShape
from ppia.features.policy_file import parse_policy
from ppia.features.shapes import prepare
from ppia.inputs.documents import parse_toml
from ppia.inputs.text import decode_text
from ppia.suites import suites_for
from ppia.wire import messages as m
from ppia.wire.address import parse_address
from ppia.wire.budget import total_cost
from ppia.wire.frames import FrameBuffer, decode_payload, encode_frame
from ppia.wire.invitation import Invitation, decode_invitation, encode_invitation
from ppia_agent import config as agent_config
from ppia_agent import requests
from ppia_carrier import config as carrier_config
from ppia_carrier.authority import Authority, key_fingerprint
from tests.support.devices import STANDING, TERMS

POLICY = b"""
version = 1
suite = "ristretto"
needed = 2
[features]
sites = {kind = "set", size = 5, at_least = 3, ignore = ["a.example", 7], weight = 2}
places = {kind = "similarity", similarity = "grid", size = 2, at_least = 2, ignore = ["1,2"]}
hours = {kind = "similarity", similarity = "radius", radius = 2, size = 2, at_least = 2}
towers = {kind = "similarity", similarity = "table", table = [["a", "b", 1]], same = 2, size = 2, at_least = 1}
cells = {kind = "similarity", similarity = "h3", resolution = 9, size = 2, at_least = 2}
typing = {kind = "vector", length = 2, max = 4, at_most = 2, low = 0.5, high = [9, "1e3"]}
"""
PAILLIER_POLICY = b"""
suite = "paillier"
paillier_bits = 1024
insecure = true
features.a = {kind = "set", size = 2, at_least = 1}
"""
CARRIER_CONFIG = b"""
version = 1
address = "carrier.example.org:7443"
listen = "[::]:7443"
api = "off"
names = ["10.0.0.1", "::1"]
store = "postgresql://ppia@db/ppia"
keys = "~/keys"
workers = 2
issuer = "ppia://carrier"
verdict_lifetime = "2m"
certificate_lifetime = "30d"
audit_retention = "90d"
lockout = {attempts = 5, first = 60, longest = "1d"}
limits = {sessions = 256, backlog_seconds = 1.5}
"""
AGENT_CONFIG = b"""
carrier = "localhost:7443"
workers = 1
[sources]
sites = {kind = "browser", path = "~/History", window = "7d", history = "90d"}
usb = {kind = "command", command = "lsusb -v 'a b'", every = "5m", timeout = 10}
hosts = {kind = "file", path = "a.csv", columns = ["host"], time_column = "at"}
meetings = {kind = "calendar", path = "a.ics"}
places = {kind = "gps"}
networks = {kind = "wifi"}
"""
SAMPLE = {
    "sites": ["a.example", 12],
    "places": ["3,4", [5, 6]],
    "hours": [3, "4"],
    "towers": ["a"],
    "cells": ["52.5,13.4", [52.5, 13.4]],
    "typing": [1.5, "2"],
}
_FOLDER = Path("/nonexistent")
_AUTHORITY = Authority.create()


def _toml(data):
    return parse_toml(decode_text(data, "input"), "input")


def frame(data):
    buffer = FrameBuffer()
    for piece in (data[:3], data[3:]):
        buffer.feed(piece)
        while (document := buffer.next_document()) is not None:
            again = encode_frame(document)
            assert encode_frame(decode_payload(again[4:])) == again


def message(data):
    parsed = m.from_document(decode_payload(data), m.MESSAGE_TYPES)
    assert m.from_document(decode_payload(_pack(parsed)), m.MESSAGE_TYPES) == parsed
    if isinstance(parsed, m.Offer):
        total_cost(suites_for(parsed.shape))


def certificate_request(data):
    key_fingerprint(_AUTHORITY.device_certificate(data))


def request(data):
    parsed = requests.parse_request(decode_payload(data))
    prepare(_SHAPE.features, getattr(parsed, "sample", None) or getattr(parsed, "profile", {}), "the sample")


def invitation(data):
    """Both as text, and as a payload under a right checksum, which mutation alone would never find."""
    wrapped = "ppia1_" + base64.urlsafe_b64encode(data + hashlib.sha256(data).digest()[:4]).decode()
    parsed = decode_invitation(data.decode(errors="surrogateescape") if b"ppia" in data[:8] else wrapped)
    assert decode_invitation(encode_invitation(parsed)) == parsed


def _names_a_file(document):
    features = document.get("features")
    tables = features.values() if isinstance(features, dict) else ()
    return any(isinstance(table, dict) and isinstance(table.get("table"), str) for table in tables)


def policy(data):
    document = _toml(data)
    if _names_a_file(document):  # a mutated path could be any file on this machine
        return
    parsed = parse_policy(document, "policy", _FOLDER)
    assert msgspec.json.decode(msgspec.json.encode(parsed.shape), type=PolicyShape) == parsed.shape
    total_cost(suites_for(parsed.shape))


def _is_address(text):
    try:
        return str(parse_address(text)) == text
    except PpiaError:
        return False


def carrier(data):
    """What the parser accepts must also fit an invitation, a certificate and a `locked` message."""
    config = carrier_config.parse_config(_toml(data), _FOLDER / "carrier.toml")
    assert _is_address(str(config.address))
    _AUTHORITY.server_identity(config.names, 2**31, config.certificate_seconds)
    msgspec.convert(math.ceil(config.lockout.longest), m.Seconds)


def agent(data):
    config = agent_config.parse_config(_toml(data), "config", _FOLDER)
    assert config.carrier is None or _is_address(config.carrier)


def _pack(struct):
    return msgpack.packb(m.to_document(struct))


_SHAPE = parse_policy(_toml(POLICY)).shape
_FIELDS = {"sites": {"a": b"\1" * 32}}
_MESSAGES = [
    m.Invite(bytes(32), b"request"),
    m.Offer("alice", b"certificate", "policy", _SHAPE, {"sites": 1}, 1, 60, TERMS),
    m.Renew(bytes(32), b"request"),
    m.Enrol(_FIELDS),
    m.Enrolled("d-1"),
    m.Begin("shop", "nonce"),
    m.Challenge(bytes(32), "paillier", "policy", _FIELDS),
    m.Response(_FIELDS),
    m.Accept("a.b.c"),
    m.Reject("000"),
    m.Locked(60),
    m.Probe(),
    STANDING,
    m.Error("busy", "try again"),
]
_REQUESTS = [
    requests.Authenticate(version=1, sample=SAMPLE, audience="shop", nonce="n"),
    requests.Enroll(version=1, invitation="ppia1_", profile=SAMPLE, learn=60.0),
    requests.Sample(version=1),
    requests.Status(version=1),
]
_INVITATION = Invitation("carrier.example.org:7443", b"certificate", bytes(32))


class Target(NamedTuple):
    parse: Callable[[bytes], None]
    seeds: list[bytes]

    def check(self, data):
        """Returns whether the input was accepted."""
        try:
            self.parse(data)
        except PpiaError as error:
            assert str(error) and str(error).isprintable()
            return False
        return True


TARGETS = {
    "frame": Target(frame, [encode_frame(m.to_document(each)) * 2 for each in _MESSAGES]),
    "message": Target(message, [*map(_pack, _MESSAGES)]),
    "certificate-request": Target(certificate_request, [new_key().request]),
    "request": Target(request, [*map(_pack, _REQUESTS)]),
    "invitation": Target(invitation, [_pack(_INVITATION), encode_invitation(_INVITATION).encode()]),
    "policy": Target(policy, [POLICY, PAILLIER_POLICY]),
    "carrier-config": Target(carrier, [CARRIER_CONFIG]),
    "agent-config": Target(agent, [AGENT_CONFIG]),
}
