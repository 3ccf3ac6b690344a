"""The watch's hands. `ppia.decisions.watch` decides, and `watcher.py` does what it says.

`locking.py` locks the screen, `further.py` adds a further profile, and `wishes.py` takes the person's own requests: to
learn, to pause and to resume.
"""
