"""Typing rhythm on recorded keystrokes, in plaintext.

`keystrokes` reads typing and `invented` makes it up. `fitting` makes a model from it. `checks` tells what the daemons
would do with it, and `evidence` turns that into error rates, which `report` shows.
"""
