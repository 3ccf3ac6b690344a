"""Waiting for what other processes do, without blocking the test's own tasks."""

import trio

from ppia.soak.gauges import metric_samples


async def until(condition):
    with trio.fail_after(60):
        while not (result := condition()):
            await trio.sleep(0.02)
    return result


def gauge(carrier, name):
    return next(sample.value for sample in metric_samples(carrier) if sample.name == name)
