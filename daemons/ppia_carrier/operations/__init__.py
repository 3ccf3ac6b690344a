"""What an operator can do, as plain functions that neither parse arguments nor print.

Most take a `Site`, from `site.py`: one carrier's config and its store. They do not talk to the running carrier, so they
work whether or not one is serving. The commands and the console call the same ones. `people.py` is about users and
their devices, `profiles.py` about further profiles, `fleet.py` about events, `scores.py` about thresholds,
`applications.py` about verdicts, `backups.py` about the store as a whole, and `setup.py` makes a new carrier.
`managing.py` offers a few of them to applications.
"""
