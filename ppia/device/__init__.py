"""The device's side of the protocol: what it says to the carrier, apart from where its values come from.

It is not part of the agent, so that `ppia soak` and the tests can run hundreds of devices in one process.

Start at `authentication.py`, which answers one challenge, and `enrolment.py`. Both reach the carrier through
`connection.py`, and through `proxy.py` if there is one; the watch's connection rests in `kept.py`. `credentials.py` is
what a device keeps after enrolling, and `key.py` makes its key.
"""
