"""`ppia calibrate`: how often a policy is wrong about some labelled records, and which thresholds would do better.

The records are scored in plaintext, on the operator's machine, by the same shapes that the daemons use.

Start at `study.py`, which works out all the figures. Before it, `records.py` and `table_records.py` read the file, and
`population.py` gathers it into profiles and samples. It uses `rates.py` for error rates, and `report.py` shows it.
"""
