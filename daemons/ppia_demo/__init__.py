"""Invented data for `ppia demo --fleet`. It writes to a carrier's store, so it cannot live in the library."""
