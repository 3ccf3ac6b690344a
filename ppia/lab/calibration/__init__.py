"""`ppia calibrate`: how often a policy is wrong about some labelled records, and which rule would do better.

The records are scored in plaintext, on the operator's machine, by the same shapes that the daemons use.

Start at `study.py`, which works out all the figures. Before it, `records.py` and `table_records.py` read the files, and
`population.py` gathers them into profiles and samples. `attempts.py` scores those, `rates.py` has one feature's error
rates, `search.py` finds the best rule, and `takeovers.py` times a thief. `report.py` shows the study, and `advice.py`
writes the policy to save.
"""
