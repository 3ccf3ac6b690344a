"""Typing rhythm as a set of traits, such that the same typist gives mostly the same traits.

A set is what ppia's protocol compares in private, so rhythm needs no cryptography of its own. The way there:

    key events --blocks.py--> sums and counts --model.py--> ranked traits --the carrier--> how many match the profile

`blocks` runs in the keyboard reader, the only process that sees keys. `model` runs in the agent. Neither needs numpy.
`ppia.lab.rhythm` fits models and measures them on recorded typing.
"""

from pathlib import Path

FEATURE = "rhythm"
DIRECTIONS = 256  # of every model that `ppia rhythm fit` makes
PAUSE_SECONDS = 120.0  # After a longer silence, somebody else may be at the desk. A config can change it.
PRESET = Path(__file__).with_name("preset.toml")
