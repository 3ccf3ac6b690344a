"""Frames and messages, just below and just above each limit."""

import msgpack
import pytest

from ppia.errors import BadInput, ProtocolError
from ppia.features.policy import MAX_EVALUATIONS, MAX_FEATURES, MAX_SLOTS, PolicyShape
from ppia.features.policy_file import parse_policy
from ppia.features.sets import SetShape, SimilarityShape
from ppia.features.similarity import Table
from ppia.features.vector import VectorShape
from ppia.suites import suites_for
from ppia.wire import messages as m
from ppia.wire.budget import authentication_seconds, frame_limit, total_cost
from ppia.wire.frames import MAX_DEPTH, MAX_FRAME_BYTES, MAX_ITEMS, FrameBuffer, encode_frame
from ppia.wire.invitation import MAX_INVITATION_CHARS, Invitation, decode_invitation, encode_invitation


def decode(frame, limit=MAX_FRAME_BYTES):
    buffer = FrameBuffer(limit)
    buffer.feed(frame)
    return buffer.next_document()


def refusal(frame):
    with pytest.raises(ProtocolError) as raised:
        m.from_document(decode(frame), m.MESSAGE_TYPES)
    return raised.value.code


def test_frames_are_the_same_however_the_bytes_arrive():
    documents = [{"type": "probe"}, {"a": [1, b"\0" * 300, {"b": None}]}]
    buffer, received = FrameBuffer(), []
    for byte in b"".join(map(encode_frame, documents)):
        buffer.feed(bytes([byte]))
        received += filter(None, [buffer.next_document()])
    assert received == documents


def test_the_size_limit_is_exact_and_judged_from_the_header():
    largest = {"a": bytes(MAX_FRAME_BYTES - 8)}
    assert len(encode_frame(largest)) == 4 + MAX_FRAME_BYTES
    assert decode(encode_frame(largest)) == largest
    assert refusal((MAX_FRAME_BYTES + 1).to_bytes(4)) == "too-large"


def test_the_depth_limit_is_exact():
    nested = []
    for _ in range(MAX_DEPTH - 2):
        nested = [nested]
    assert decode(encode_frame({"a": nested}))
    assert refusal(encode_frame({"a": [nested]})) == "malformed"


def test_the_item_limit_is_exact():
    assert decode(encode_frame({"a": [0] * (MAX_ITEMS - 1)}))
    assert refusal(encode_frame({"a": [0] * MAX_ITEMS})) == "malformed"


@pytest.mark.parametrize(
    ("message", "field", "longest"),
    [
        ({"type": "begin", "nonce": "n"}, "audience", 255),
        ({"type": "begin", "audience": "a"}, "nonce", 255),
        ({"type": "accept"}, "token", 8192),
        ({"type": "reject"}, "blank", 8192),
        ({"type": "error", "detail": ""}, "code", 32),
        ({"type": "error", "code": "a"}, "detail", 1000),
    ],
)
def test_the_limits_of_texts_are_exact(message, field, longest):
    assert getattr(m.from_document(message | {field: "a" * longest}, m.MESSAGE_TYPES), field) == "a" * longest
    assert refusal(encode_frame(message | {field: "a" * (longest + 1)})) == "malformed"


def shape_of(features, **keys):
    return parse_policy({**keys, "features": {f"f{i:063}": each for i, each in enumerate(features)}}).shape


def a_set(size):
    return {"kind": "set", "size": size, "at_least": 1}


@pytest.mark.parametrize(
    ("shape", "widths"),
    [
        (
            shape_of([a_set(MAX_SLOTS // MAX_FEATURES)] * MAX_FEATURES),
            dict.fromkeys(["V", "C", "D", "sb", "sv"], 32 * 1024) | {"c": 32, "s": 128, "K": 32, "tags": 16 * 1024},
        ),
        (
            shape_of(
                [
                    {
                        "kind": "similarity",
                        "similarity": "radius",
                        "radius": 1,
                        "size": MAX_EVALUATIONS // 64,
                        "at_least": 1,
                    }
                ]
                * 16,
                suite="paillier",
                paillier_bits=3072,
            ),
            {"A": 128 * 768, "Y": 128 * 384, "C": 128 * 384},
        ),
    ],
)
def test_the_response_to_the_largest_legal_policy_fits_its_frame(shape, widths):
    response = m.Response({name: {field: bytes(width) for field, width in widths.items()} for name in shape.features})
    limit = frame_limit(total_cost(suites_for(shape)))
    assert m.from_document(decode(encode_frame(m.to_document(response)), limit), m.MESSAGE_TYPES) == response


def test_the_policy_with_the_most_items_fits_an_offer_and_one_more_is_refused():
    rows = tuple((f"{i:x}", f"{i:x}-", 1) for i in range(10_000))
    table = SimilarityShape(size=1, similarity=Table(rows, 1))
    ignoring = SetShape(size=1, ignore=tuple(row[0] for row in rows))
    vector = VectorShape(length=4090, max=1, low=(0.0,) * 4090, high=(1.0,) * 4090)
    features = {f"f{i}": shape for i, shape in enumerate([table] * 2 + [ignoring] * 5 + [vector] * 4)}
    offer = m.Offer(
        "user", bytes(500), "id", PolicyShape(suite="ristretto", features=features), {}, 1, 0, m.Terms({}, 1, {})
    )
    assert m.from_document(decode(encode_frame(m.to_document(offer))), m.MESSAGE_TYPES) == offer
    for extra in (SetShape(size=1, ignore=("a",)), SimilarityShape(size=1, similarity=Table(rows[:1], 1))):
        with pytest.raises(ValueError, match="past the limit"):
            PolicyShape(suite="ristretto", features=features | {"extra": extra})


def test_deadlines_grow_with_the_policy():
    small, large = (authentication_seconds(total_cost(suites_for(shape_of([a_set(n)])))) for n in (1, 4096))
    assert large > 3 * small


def test_an_integer_past_64_bits_travels_as_its_digits():
    assert msgpack.unpackb(encode_frame({"a": [2**64, 5]})[4:]) == {"a": [str(2**64), 5]}


INVITATION = Invitation("carrier.example:7443", b"\x01" * 400, bytes(range(32)))


def test_an_invitation_survives_mail():
    text = encode_invitation(INVITATION)
    wrapped = "\r\n".join(f"> {text[start : start + 70]}" for start in range(0, len(text), 70))
    assert decode_invitation(wrapped) == decode_invitation(f"\ufeff“{text}”\n") == INVITATION


def test_a_damaged_invitation_is_named_without_repeating_it():
    text = encode_invitation(INVITATION)
    for damaged in (text[:-1], text[:200], text[:300] + "x" + text[301:], text[6:], ""):
        with pytest.raises(BadInput) as raised:
            decode_invitation(damaged)
        assert raised.value.code == "bad-invitation"
        assert text[20:40] not in str(raised.value)


def test_the_invitation_limit_is_exact():
    text = encode_invitation(INVITATION)
    assert decode_invitation(text.ljust(MAX_INVITATION_CHARS)) == INVITATION
    with pytest.raises(BadInput, match="at most"):
        decode_invitation(text.ljust(MAX_INVITATION_CHARS + 1))


def test_the_longest_legal_probe_fits_the_first_frame():
    words, label = "𝄞" * 200, "𝄞" * 255
    news = [m.News(2**53, 2**40, "trouble", 2**40, "carrier", "requested", words)] * m.MOST_NEWS
    desk = m.DeskReport(words, words, True, "observing", True, 100, words)
    probe = m.Probe(news, desk, m.TicketRequest(label, label, bytes(32)))
    assert len(encode_frame(m.to_document(probe))) <= m.FIRST_FRAME_BYTES
