"""The agent: the daemon on a person's device. It observes their behaviour, and proves to the carrier that it fits.

Start at `server.py`, which builds the parts and hands each what it needs. docs/architecture.md shows their layers.
"""
