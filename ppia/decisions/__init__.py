"""The carrier's decisions, without I/O. Start at `judgement.py`. `alarms.py` says what becomes of a refused check.

The carrier connects them to the store. The laboratory and the tests drive the very same code in plaintext, so what is
measured there is what a carrier does. The agent's decisions are in `ppia.watch`.
"""
