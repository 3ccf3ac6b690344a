"""Turns what the sources observe into samples and profiles.

Start at `sampler.py`, whose `Sampler` is what the rest of the agent uses. Each source at work is a `Feed`, as `feed.py`
defines it. `polled.py` has the feeds that look every so often, and `keyboard.py` the one that `reader.py` supplies.
`learning.py` is what a learning period has gathered. Only that reaches the disk, encrypted, by `saved_learning.py`.
`presence.py` decides what to withhold, so that a sample cannot pass with nobody there.
"""
