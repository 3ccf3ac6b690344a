"""The operator's web pages, rendered on the server. They have no script, and fetch nothing from elsewhere.

Start at `pages.py`, which has a function for each page, and `actions.py`, which has one for each form. An action only
calls the operation that the matching command calls. `gate.py` decides which requests get as far as those, `server.py`
joins them to Starlette and Hypercorn, and `chart.py` lays out the picture of a device's scores.
"""
