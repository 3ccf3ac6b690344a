"""Keeping a fixed number of sessions open."""

from collections.abc import Sequence

import trio

from ppia.errors import PpiaError
from ppia.soak.devices import Device
from ppia.soak.ledger import Ledger
from ppia.tasks import gather

_PAUSE_AFTER_ERROR = 0.1


async def run_session(devices: Sequence[Device], ledger: Ledger) -> None:
    number, attempt = ledger.begin()
    began = trio.current_time()
    try:
        decision = await devices[number % len(devices)].authenticate(attempt, str(number))
    except PpiaError as error:
        ledger.failed(number, error)
        await trio.sleep(_PAUSE_AFTER_ERROR)
    else:
        ledger.answered(number, attempt, decision, trio.current_time() - began)


async def drive(devices: Sequence[Device], ledger: Ledger, concurrency: int, seconds: float) -> None:
    """Sessions that are open when the time is up run to their end."""
    end = trio.current_time() + seconds

    async def lane() -> None:
        await run_session(devices, ledger)
        while trio.current_time() < end:
            await run_session(devices, ledger)

    await gather(*[lane] * concurrency)
