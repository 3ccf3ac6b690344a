"""A second `ristretto` device, written from protocol_spec/ristretto.md without ppia's suites, that can cheat.

Left honest it earns the plaintext score, so a refusal in a test is due to that test's one change.
"""

import functools
import hashlib
import hmac
import random
import secrets

import pysodium

ORDER = 2**252 + 27742317777372353535851937790883648493
add = pysodium.crypto_core_ristretto255_add
subtract = pysodium.crypto_core_ristretto255_sub
from_hash = pysodium.crypto_core_ristretto255_from_hash


def scalar(number):
    return (number % ORDER).to_bytes(32, "little")


def times(number, point):
    return pysodium.crypto_scalarmult_ristretto255(scalar(number), point)


G = pysodium.crypto_scalarmult_ristretto255_base(scalar(1))


def draw():
    return 1 + secrets.randbelow(ORDER - 1)


def combination(numbers, points):
    return functools.reduce(add, map(times, numbers, points))


def pieces(run, width=32):
    return [run[start : start + width] for start in range(0, len(run), width)]


def framed(label, *parts):
    parts = [part if isinstance(part, bytes) else str(part).encode() for part in (f"ppia/1/{label}", *parts)]
    return b"".join(len(part).to_bytes(4, "big") + part for part in parts)


def hashed(label, *parts):
    return hashlib.sha512(framed(f"ristretto/{label}", *parts)).digest()


def hashed_scalar(label, *parts):
    return int.from_bytes(hashed(label, *parts), "little") % ORDER


def element(key, feature, text):
    return from_hash(hmac.digest(key, framed("ristretto/element", feature, text), "sha512"))


def tag(point):
    return hashed("tag", point)[:16]


def prove(context, U, r, K, change=lambda V: V):
    """The prover's steps, followed faithfully for a V that `change` may have altered."""
    N = len(U)
    H = [from_hash(hashed("generator", i)) for i in range(N + 1)]
    pi = random.sample(range(N), N)
    V = change([times(r, U[j]) for j in pi])
    a, b, wb, wv = ([draw() for _ in range(N)] for _ in range(4))
    w = [draw() for _ in range(4)]
    C = [add(times(a[j], G), H[pi.index(j) + 1]) for j in range(N)]
    seed = hashed("seed", context, b"".join(U), b"".join(V), K, b"".join(C))
    u = [hashed_scalar("weight", seed, j + 1) for j in range(N)]
    v = [u[j] for j in pi]
    D, beta = [H[0]], 0
    for i in range(N):
        D.append(combination([b[i], v[i]], [G, D[i]]))
        beta = b[i] + v[i] * beta
    F = [combination([wb[i], wv[i]], [G, D[i]]) for i in range(N)]
    t3 = combination([w[2], *wv], [G, *H[1:]])
    t4 = subtract(combination(wv, V), times(w[3], combination(u, U)))
    t = [times(w[0], G), times(w[1], G), t3, t4, times(w[3], G)]
    c = hashed_scalar("challenge", seed, b"".join(D[1:]), b"".join(F), *t)
    known = [sum(a), beta, sum(x * y for x, y in zip(a, u, strict=True)), r]

    def answers(masks, values):
        return b"".join(scalar(mask - c * value) for mask, value in zip(masks, values, strict=True))

    points = {"V": b"".join(V), "C": b"".join(C), "D": b"".join(D[1:])}
    return points | {"c": scalar(c), "s": answers(w, known), "sb": answers(wb, b), "sv": answers(wv, v)}


def answer(binding, U, lengths, guesses, tag_count, *, change=lambda V: V, r_of_list=lambda r, weight: r):
    """One feature's response. `binding` is (nonce, device key, feature); `guesses` are points to make tags of."""
    r, slots, proofs = draw(), pieces(U), []
    K = times(r, G)
    for weight, length in enumerate(lengths, 1):
        context = hashed("context", *binding, weight)
        proofs.append(prove(context, slots[:length], r_of_list(r, weight), K, change))
        slots = slots[length:]
    tags = [tag(times(r, guess)) for guess in guesses]
    tags += [secrets.token_bytes(16) for _ in range(tag_count - len(tags))]
    return {name: b"".join(proof[name] for proof in proofs) for name in proofs[0]} | {
        "K": K,
        "tags": b"".join(sorted(tags)),
    }
