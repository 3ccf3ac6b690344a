"""The paper's authentication as printed, on one thread: 128-bit elements, full-length exponents, b^i in full.

Its set-up cannot be run as printed, so the untimed set-up here uses the closed form of protocol_spec/paillier.md.
"""

import math
import random
import time

from cryptography.hazmat.primitives.asymmetric import rsa
from gmpy2 import invert, mpz, powmod

draw = random.SystemRandom().randrange


def _set_up(profile, bits):
    n = mpz(rsa.generate_private_key(65537, bits).public_key().public_numbers().n)
    n2, p = n * n, [1]
    for a in profile:
        p = [lower - a * same for lower, same in zip([0, *p], [*p, 0], strict=True)]
    R, h, d = draw(2, n2), draw(2, n2), draw(2, n)
    r = [draw(2, n) for _ in p]
    encrypted = [(1 + p_i * n) * powmod(r_i, n, n2) % n2 for p_i, r_i in zip(p, r, strict=True)]
    r_prime = [powmod(h, p_i, n2) * (R if i == 0 else 1) for i, p_i in enumerate(p)]
    masks = [powmod(r_prime_i * invert(r_i, n2), d, n2) for r_prime_i, r_i in zip(r_prime, r, strict=True)]
    return n, encrypted, masks, d, R


def time_authentication(size, common, bits=1024):
    """Seconds for Steps 1 to 3, with `common` of the `size` elements on both sides."""
    profile = [draw(2**128) for _ in range(size)]
    sample = profile[:common] + [draw(2**128) for _ in range(size - common)]
    n, encrypted, masks, d, R = _set_up(profile, bits)
    n2 = n * n

    def at(b, coefficients):
        return math.prod(powmod(c, b**i, n2) for i, c in enumerate(coefficients)) % n2

    started = time.perf_counter()
    theta = draw(2, n)
    challenge = [powmod(each, theta, n2) for each in encrypted]
    triples = []
    for b in sample:
        r = draw(2, n2)
        triples.append((powmod(at(b, challenge), d * r, n2), powmod(at(b, masks), r, n2), powmod(R, r * d, n2)))
    count = sum(A * powmod(Y, n * theta, n2) % n2 == powmod(C, n * theta, n2) for A, Y, C in triples)
    seconds = time.perf_counter() - started
    if count != common:
        raise RuntimeError(f"the transcription counted {count} matches, not {common}")
    return seconds
