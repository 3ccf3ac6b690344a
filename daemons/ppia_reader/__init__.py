"""The keyboard reader, `ppia-agent keyboard`: the only process that sees keys, and so a package of its own.

To audit it, read these files from `reader.py` on, and `ppia/rhythm/blocks.py`, which turns keys into sums. Beyond them
it loads only ppia's errors, clock, log and `ppia/service/process.py`. A test holds it to that.
"""
