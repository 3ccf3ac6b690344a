"""Throw-away deployments on loopback, for `ppia demo`, `ppia soak`, the tests and the benchmarks."""
