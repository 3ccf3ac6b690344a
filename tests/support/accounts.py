"""Acting as another user of this machine, which only root can."""

import os
from contextlib import contextmanager

NOBODY = 65534


@contextmanager
def acting_as(uid):
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)
