"""The protocol of the paper, repaired, on gmpy2."""
