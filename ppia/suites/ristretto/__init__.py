"""Diffie-Hellman set-intersection cardinality with a proof of shuffle, over ristretto255."""
