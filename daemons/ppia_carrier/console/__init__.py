"""The operator's web pages, rendered on the server. They have no script, and fetch nothing from elsewhere.

Start at `pages.py`, which has a function for each page, and `actions.py`, which has one for each form. An action only
calls the operation that the matching command calls. `gate.py` decides which requests get as far as those,
`application.py` joins them to Starlette, and `chart.py` lays out the picture of a device's scores.

All that runs in a process of its own, `__main__.py`. The carrier itself imports only `activation.py`, to start it.
"""
