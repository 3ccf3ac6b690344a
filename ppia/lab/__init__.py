"""The laboratory: what measures ppia, shows it off and puts it under load. No daemon imports any of it.

`rhythm/` works on recorded typing, and `calibration/` on labelled records, both in plaintext. `trial/` starts real
daemons in a temporary folder, and `soak/` keeps them busy.
"""
