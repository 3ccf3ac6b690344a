"""The store as a whole: backing it up, restoring it, and moving it. Each returns the number of rows in each table."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ppia.errors import BadInput
from ppia.features.policy_file import load_policy
from ppia_carrier.config import Config, parse_store
from ppia_carrier.keys import SIGNING_FILE, Keys, Signer
from ppia_carrier.operations.site import Site, open_store
from ppia_carrier.store import audit, ledger_copy, restore_notice, restoring, transfer
from ppia_carrier.store.database import Database


def back_up(site: Site, file: Path) -> dict[str, int]:
    with open_store(site.config.store, if_older="keep") as database:
        counts = transfer.back_up(database, file)
    if not database.is_older:  # Otherwise the key folder too must stay as the older release can read it.
        site.copy_ledger()
    return counts


@contextmanager
def _store_to_fill(config: Config) -> Iterator[Database]:
    """A lost store is made anew, and removed if the restore fails: an empty one would serve, and know no device."""
    store = config.store
    if not isinstance(store, Path) or os.path.lexists(store):
        with open_store(store, create=True, if_older="keep") as database:
            yield database
        return
    made = [store] if store.parent.exists() else [store, store.parent]
    store.parent.mkdir(0o700, parents=True, exist_ok=True)
    # A carrier that still serves the deleted file would never see the new one, nor a revocation in it.
    with transfer.serving_lock(store, exclusive=True):
        try:
            with open_store(store, create=True) as database:
                yield database
        except BaseException:
            store.unlink(missing_ok=True)
            raise
    if os.geteuid() == 0:
        owner = config.keys.stat()
        for path in made:
            os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)


def restore(site: Site, file: Path, *, replace: bool) -> dict[str, int]:
    config = site.config
    if Signer.is_withdrawn(config.keys / SIGNING_FILE):
        Signer.renew(config.keys / SIGNING_FILE)
        site.warn("the key folder had signing keys from before 'rotate-key --compromised', so new ones were made")
    check_value, policy = Keys.load(config.keys).check_value, load_policy(config.policy)
    known = ledger_copy.read(config.keys)
    with (
        transfer.open_backup(file) as source,
        _store_to_fill(config) as database,
        restore_notice.announced(database),
        transfer.migrating(database) as target,
    ):
        audit.signed(target, site.operator, "command")
        was_empty = not transfer.in_use(target)
        counts = restoring.restore(target, source, check_value, policy, time.time(), replace=replace, also_known=known)
    site.copy_ledger()
    if was_empty:
        site.warn(
            "the store was empty, so of the revocations since this backup only those that "
            f"{config.keys} lists hold; if that whole folder came from a copy, repeat the later ones"
        )
    return counts


def move(site: Site, url: str) -> dict[str, int]:
    store, destination = site.config.store, parse_store(url, Path())
    if not isinstance(store, Path) or isinstance(destination, Path):
        raise BadInput("move-store goes from an SQLite store to a postgresql:// URL; otherwise use backup and restore")
    with (
        Database(store) as source,
        transfer.serving_lock(store, exclusive=True),
        Database(destination, create=True) as target,
    ):
        return transfer.move(source, target)
