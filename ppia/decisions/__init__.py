"""ppia's two decisions, each a machine without I/O: `judgement.py` is the carrier's, and `watch.py` the agent's.

The daemons connect them to the store, the keyboard and the screen. The laboratory and the tests drive the very same
machines in plaintext, so what is measured there is what a desk does.
"""
