"""Sending events to the receivers that `[[notify]]` names.

Start at `dispatcher.py`, which empties each receiver's queue. `sending.py` makes the requests, and `formats.py` says
what is in them, for a webhook, for Slack and for CAEP. `signal_key.py` is the key that signs the last of these.
`answers.py` says what each answer means.
"""
