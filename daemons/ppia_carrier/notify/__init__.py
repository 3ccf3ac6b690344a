"""Sending events to the receivers that `[[notify]]` names.

Start at `courier.py`, which works each receiver's queue off. `sending.py` makes one request, and `formats.py` says what
is in it, for a webhook, for Slack and for CAEP. `signal_key.py` is the key that signs the last of these.
"""
