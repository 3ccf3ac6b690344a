"""`ppia soak`: load a real carrier for a long time, and check every answer against the plaintext one.

Start at `run.py`. `rig.py` starts the daemons and enrols the invented people of `population.py`, and `load.py` keeps
their sessions going. `checker.py` checks each answer and each audit row, while `gauges.py` records how the daemons
fare. `command.py` and `display.py` are the terminal's side. The benchmarks of load are built from the same parts.
"""
