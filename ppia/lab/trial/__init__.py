"""Throw-away deployments on loopback, for `ppia demo`, `ppia soak`, the tests and the benchmarks.

They run the real daemons, as processes in a temporary folder. Start at `sandbox.py`, which makes carriers, agents and
keyboard readers, and cleans them up. `daemon.py` starts and stops one process. `replay.py` types recorded or invented
keys through all three, and `demo.py` is what `ppia demo` shows.
"""
