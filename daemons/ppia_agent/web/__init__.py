"""Lets a web page ask for a verdict, over HTTP on loopback, since a page cannot open the agent's Unix socket.

Anyone on the machine can connect to a loopback port, and so can any page in their browser. A request therefore passes
four checks before the carrier hears of it:

1. The connection belongs to the person whom this agent serves. The kernel says so (`socket_owner.py`).
2. Its `Host` is loopback, and its `Origin` is listed in the config (`handler.py`).
3. Its body holds a nonce and nothing else. The audience is always the `Origin`, which a page cannot choose.
4. The device has attempts to spare, so that no page can lock the owner out (`allowance.py`).

Start at `listener.py`, which owns the port and is all that the rest of the agent uses. docs/web.md is the reference.
"""
