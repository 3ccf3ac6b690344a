"""`ppia soak`: load a real carrier for a long time, and check every answer against the plaintext one.

Start at `run.py`. `population.py` invents people and knows the right answers for them. `rig.py` starts the daemons,
enrols those people and keeps their sessions going, while `gauges.py` records how the daemons fare. `command.py` and
`display.py` are the terminal's side. `remote.py` loads a carrier that is running already. The benchmarks of load are
built from the same parts.
"""
