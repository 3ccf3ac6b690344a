"""Invitations, applications' secrets and console links are shown only once. None stays good that could not be shown."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from sqlalchemy import Connection

from ppia.common.output import CannotPrint
from ppia.errors import Unavailable, for_people
from ppia_carrier.operations.site import Site
from ppia_carrier.store.database import StoreError

T = TypeVar("T")


@dataclass(frozen=True)
class Display(Generic[T]):
    show: Callable[[T], None]
    disk: int | None = None  # the device number of the file system, if `show` writes to a file


def _shares_the_stores_disk(site: Site, display: Display[T]) -> bool:
    store = site.config.store
    return isinstance(store, Path) and store.stat().st_dev == display.disk


def _with_outcome(error: BaseException, outcome: str) -> Unavailable:
    if isinstance(error, CannotPrint):
        return CannotPrint(error.cause, outcome)
    explained = for_people(error)
    return Unavailable(f"{explained}; {outcome}", explained.code)


def issue(
    site: Site, create: Callable[[Connection], T], withdraw: Callable[[Connection, T], None], display: Display[T] | None
) -> T:
    """Create secrets and show them: all of them, or none stays good. Without a display, the caller shows them.

    They are committed first, so that a reader can use each at once, and a slow one keeps no writer waiting. A file on
    the store's own disk is the exception. It is no slower than the commit, and it could take the room for withdrawing.
    """
    void = "nothing that it issued is valid, so run the command again"
    with site.opened():
        with site.transaction(write=True) as connection:
            issued = create(connection)
            if display is None:
                return issued
            if _shares_the_stores_disk(site, display):
                try:
                    display.show(issued)
                except CannotPrint as error:
                    raise _with_outcome(error, void) from None
                return issued
        try:
            display.show(issued)
        except (Exception, KeyboardInterrupt) as error:
            try:
                with site.transaction(write=True) as connection:
                    withdraw(connection, issued)
            except StoreError as failure:
                raise _with_outcome(error, f"what it issued is STILL VALID, because {failure}") from None
            raise _with_outcome(error, void) from None
    return issued
