"""Changes one value inside a valid document. Mutating bytes mostly breaks the syntax, and gets no further."""

import json
import math
import tomllib

import msgpack

AWKWARD = [
    *(0, -1, 1, 2**31, 2**63, 2**64 - 1, -(2**63), 0.5, 1e308, -1e308, 5e-324, math.inf, math.nan, True),
    *("", " ", "\0", "\n", "~", "~nobody-here/x", "é" * 300, "9" * 5000, "1e999", "nan", "٣", "1,2", "9e99,9e99"),
    *("1d", "9" * 400 + "d", "[::]:1", "[1.2.3.4]:1", "[..]:1", "9999999d", "a:0", "'"),
    *([], [[]], [""], [math.nan, 0], [1e308, 1e308], {}, {"kind": []}),
]
ONLY_MSGPACK = [None, b"", b"\xff" * 32, [None], [b""], msgpack.Timestamp(1), msgpack.ExtType(1, b"")]


def _toml_value(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {_toml_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml_value, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value, default=str)


def _toml_bytes(document):
    return "".join(f"{json.dumps(key)} = {_toml_value(item)}\n" for key, item in document.items()).encode()


def _read(data):
    try:
        return tomllib.loads(data.decode()), _toml_bytes, AWKWARD
    except (ValueError, RecursionError):
        pass
    try:
        return msgpack.unpackb(data), msgpack.packb, AWKWARD + ONLY_MSGPACK
    except (ValueError, TypeError):
        return None, None, []


def _places(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from _places(node[key])


def _with(document, write, place, value):
    node, key = place
    original, node[key] = node[key], value
    data = write(document)
    node[key] = original
    return data


def every_variant(data):
    document, write, values = _read(data)
    for place in list(_places(document)):
        for value in values:
            yield _with(document, write, place, value)


def random_variant(data, rng):
    """None if `data` is no document."""
    try:
        document, write, values = _read(data)
        places = list(_places(document))
        return _with(document, write, rng.choice(places), rng.choice(values)) if places else None
    except RecursionError:
        return None
