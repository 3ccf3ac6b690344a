"""The watch's I/O. `ppia.watch` decides, and the runtime in `ppia_agent.runtime` owns that machine.

Start at `service.py`, which hands each of the machine's actions to the part that does it: `carrier.py` has a check
made, `locking.py` locks the screen, and `further.py` offers a further profile. `commands.py` takes the person's own
requests, and `status.py` puts how things stand into words.
"""
