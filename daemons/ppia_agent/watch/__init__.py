"""The watch's hands. `ppia.decisions.watch` decides; `watcher.py` does what it says, and `locking.py` the locking."""
