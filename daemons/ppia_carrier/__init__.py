"""The carrier: the server that holds the devices' encrypted profiles, scores their samples, and signs verdicts.

Start at `connections.py`, which takes one device's connection from its handshake to `enrolment.py` or
`authentication.py`. What the scores earn is decided in `ppia.decisions.judgement`.

`server.py` opens the ports, `carrier.py` holds what the sessions share, and `admission.py` turns away what is too much.
`store/` is the database, and `keys.py` the secrets that are kept apart from it. `web.py` serves applications and
monitoring. `operations/` is what an operator can do, `cli/` the commands for it, and `console/` the web pages.

`events.py` lists what the carrier tells others of, and `notify/` sends it. `periodic.py` notices what did not happen
in time.
"""
