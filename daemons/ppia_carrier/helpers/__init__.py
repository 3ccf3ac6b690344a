"""Serving devices from more processes than one, since one Python process can fill only one core.

The carrier's first process owns every port, and does all that is not a device's session: events, rounds, HTTP and the
console. When sessions pile up it starts *helpers*, and passes each new connection to whichever process is the least
busy. A helper then does the handshake, the store and the arithmetic by itself. It comes back to the first process only
for the books (`books.py`), so limits and metrics are exact, and nothing is lost with a helper but its running sessions.

`keeper.py` is the first process's side: start there. `__main__.py` is the helper, and `line.py` is what the two say.
"""
