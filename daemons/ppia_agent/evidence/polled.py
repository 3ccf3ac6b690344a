"""The feeds that poll a source, remember what they found, and know whether it is healthy.

A source is polled on its schedule, and also when a sample is wanted. A sample cannot wait long, so a source that proves
slow is served from its latest scheduled poll instead. For a large file, the lines that it has gained since are added.
"""

import logging
from abc import abstractmethod
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

import msgspec
import trio

from ppia.common.clock import describe_duration
from ppia.errors import PpiaError, printable
from ppia.features.shapes import Shape
from ppia_agent.evidence.counts import SLICES, Window, parse_counts, preview
from ppia_agent.evidence.feed import Feed, SourceHealth
from ppia_agent.evidence.fitting import longest_history_that_passes
from ppia_agent.evidence.learning import Learning
from ppia_agent.evidence.values import summarise
from ppia_agent.sources.base import (
    MAX_TALLY_BYTES,
    Bookmark,
    LiveSource,
    Observation,
    PolledSource,
    RecordedSource,
    SourceFault,
    bounded,
    explain,
    file_stamp,
    skipped,
)
from ppia_agent.sources.names import respelt
from ppia_agent.sources.process import output_of
from ppia_agent.sources.read_recorded import Answer, command_line

log = logging.getLogger(__name__)

Clock = Callable[[], float]
Stamp = list[tuple[object, ...]]
Result = TypeVar("Result")


class PolledFeed(Feed):
    """`timeout` is how many seconds a sample waits for this source."""

    source: PolledSource

    def __init__(self, feature: str, source: PolledSource, clock: Clock, timeout: float) -> None:
        super().__init__(feature, source)
        self._clock = clock
        self._timeout = timeout
        self._lock = trio.Lock()
        self._wake_up = trio.Event()
        self._fault: str | None = None
        self._detail = "not read yet"
        self._slow = False
        self._overdue = False  # from a wait that was given up, until a reading ends
        self._missed_sample = False
        self._refused = 0
        self._all_refused = False

    @abstractmethod
    async def _read(self, *, scheduled: bool) -> Observation:
        """Read the source and remember what it gave. Returns what to add to any learning period."""

    @abstractmethod
    def _counts(self) -> Counter[str]: ...

    @abstractmethod
    async def current(self) -> Counter[str]:
        """The counts for a sample. They are empty if the source is broken, or has nothing to give in time."""

    async def run(self) -> None:
        while True:
            self._wake_up = trio.Event()
            await self._poll(scheduled=True)
            with trio.move_on_after(self.source.period):
                await self._wake_up.wait()

    def learn(self, learning: Learning | None) -> None:
        super().learn(learning)
        if learning:
            self._wake_up.set()

    async def values(self, shape: Shape | None, spelling: int) -> list[Any]:
        counts = await self.current()
        self._missed_sample = self._overdue and not counts
        return await self._top(shape, respelt(counts, spelling) if self.source.gives_names else counts)

    @property
    def was_too_slow(self) -> bool:
        return self._missed_sample

    async def _top(self, shape: Shape | None, counts: Counter[str]) -> list[Any]:
        if not counts:
            return []
        if shape is None:
            return await trio.to_thread.run_sync(preview, counts)
        return await trio.to_thread.run_sync(summarise, shape, await self.parsed(shape, counts))

    @asynccontextmanager
    async def _recording_faults(self) -> AsyncIterator[None]:
        """Keep a timeout or an error for `health`, and log it once. It must not stop the agent or other sources."""
        try:
            with trio.move_on_after(self.source.timeout) as deadline:
                yield
            self._overdue = deadline.cancelled_caught
            if deadline.cancelled_caught:
                waited = describe_duration(self.source.timeout)
                raise SourceFault(f"gave no answer in {waited}; check that it works, or raise its timeout")
        except Exception as error:
            self._overdue = deadline.cancelled_caught
            fault = explain(error)
            if fault != self._fault:
                log.warning("source %s: %s", self.feature, fault)
            self._fault = fault

    async def _poll(self, *, scheduled: bool) -> None:
        async with self._lock:
            learning, started = self.learning, trio.current_time()
            async with self._recording_faults():
                counts, self._detail = await self._read(scheduled=scheduled)
                self._fault = None
                # The next poll leaves out what this one has counted, so a cancellation here would lose those values.
                with trio.CancelScope(shield=True):
                    if learning:
                        await self._add_to_learning(learning, counts)
            if scheduled:
                self._slow = trio.current_time() - started > self._timeout

    async def _add_to_learning(self, learning: Learning, counts: Counter[str]) -> None:
        parsed = await self.parsed(learning.shapes[self.feature], counts)
        if learning is self.learning:
            learning.add_counts(self.feature, parsed, overlapping=self.has_history)

    async def _in_time(self, poll: Callable[[], Awaitable[Result]]) -> Result | None:
        """Poll for a sample that is waiting. Returns None if the poll does not end in time."""
        with trio.move_on_after(self._timeout):
            return await poll()
        self._slow = True
        self._overdue = True
        self._wake_up.set()  # A scheduled poll has the whole timeout, so its result can serve the next sample.
        return None

    async def parsed(self, shape: Shape, counts: Counter[str]) -> Counter[str]:
        if not counts:
            return counts
        try:
            parsed, self._refused = await trio.to_thread.run_sync(parse_counts, shape, counts)
        except Exception as error:
            # Errors that quote a value never leave `parse_counts`. A PpiaError here only names a missing library.
            self._fault = str(error) if isinstance(error, PpiaError) else explain(error)
            return Counter()
        self._all_refused = self._refused == len(counts)
        return parsed

    def health(self) -> SourceHealth:
        values = len(self._counts())
        fault, detail = self._fault, self._detail
        if values:
            detail += skipped(self._refused, "values that do not fit the policy")
        if values and self._all_refused and not fault:
            fault = f"{self._detail}: no value fits the policy's feature; compare their form with its kind and length"
        if self._slow:
            detail += f"; slow: a sample waits {describe_duration(self._timeout)} at most"
        return SourceHealth(self.feature, self.source.kind, not fault, printable(fault or detail), values)


class LiveFeed(PolledFeed):
    """Adds each poll to a window."""

    source: LiveSource

    def __init__(self, feature: str, source: LiveSource, clock: Clock, timeout: float) -> None:
        super().__init__(feature, source, clock, timeout)
        self._window = Window(source.window, clock)
        self._counted: Counter[str] = Counter()
        self._counted_since = clock()

    async def _read(self, *, scheduled: bool) -> Observation:
        self._window.expire()
        counts, detail = await self.source.observe()
        # A value counts once a period, so that asking often does not outweigh the rest of the window.
        longest = min(self.source.period, self.source.window * (1 - 1 / SLICES))
        if scheduled or self._clock() - self._counted_since >= longest:
            self._counted, self._counted_since = Counter(), self._clock()
        new = bounded(counts) - self._counted
        self._counted = bounded(new + self._counted)
        self._window.add(new)
        return Observation(new, detail)

    def _counts(self) -> Counter[str]:
        return self._window.counts()

    async def current(self) -> Counter[str]:
        if not self._slow:
            await self._in_time(partial(self._poll, scheduled=False))
        return Counter() if self._fault else self._counts()


def stamp(source: RecordedSource) -> Stamp:
    """Differs whenever one of the source's files has changed. Blocks."""
    return [file_stamp(path) for path in source.files()]


class Reading(NamedTuple):
    counts: Counter[str]
    detail: str
    bookmark: Bookmark | None


async def read_in_process(source: RecordedSource, span: float, after: Bookmark | None = None) -> Reading:
    """The last `span` seconds of a source, or only what was added `after` a bookmark."""
    output = await output_of(
        command_line(source, span, after), f"the process that reads the {source.kind}", 5 * MAX_TALLY_BYTES
    )
    answer = msgspec.msgpack.decode(output, type=Answer)
    if answer.counts is None:
        raise SourceFault(answer.detail)
    return Reading(Counter(answer.counts), answer.detail, answer.bookmark)


class RecordedFeed(PolledFeed):
    """Keeps only the latest reading, and reads again when the files have changed."""

    source: RecordedSource
    has_history = True

    def __init__(self, feature: str, source: RecordedSource, clock: Clock, timeout: float) -> None:
        super().__init__(feature, source, clock, timeout)
        # With one thread at a time, a dead network mount cannot use up all of the agent's threads.
        self._thread = trio.CapacityLimiter(1)
        self._latest: Counter[str] = Counter()
        self._bookmark: Bookmark | None = None
        self._stamp: Stamp | None = None
        self._read_at = clock()

    async def _files(self) -> Stamp:
        return await trio.to_thread.run_sync(stamp, self.source, abandon_on_cancel=True, limiter=self._thread)

    def _is_recent(self) -> bool:
        # Entries leave the window as time passes, so even unchanged files are read again.
        keeps = 2 * self.source.period if self._slow else min(self.source.period, self.source.window / SLICES)
        return self._clock() - self._read_at < keeps and not self._fault

    def _is_fresh(self, files: Stamp) -> bool:
        return files == self._stamp and self._is_recent()

    async def _read(self, *, scheduled: bool) -> Observation:
        files, started = await self._files(), self._clock()
        # A reading with a bookmark is kept meanwhile, so that samples can add to it.
        if files != self._stamp and not self._bookmark:
            self._forget()
        if scheduled or not self._is_fresh(files):
            try:
                self._latest, self._detail, self._bookmark = await read_in_process(self.source, self.source.window)
            except SourceFault:
                self._forget()
                raise
            self._stamp, self._read_at = files, started
        return Observation(self._latest, self._detail)

    def _forget(self) -> None:
        self._latest = Counter()
        self._bookmark = None
        self._stamp = None

    def _counts(self) -> Counter[str]:
        return self._latest

    async def _up_to_date(self) -> Counter[str]:
        # The quick ways do not take the lock, so a sample need not wait for a scheduled poll.
        with suppress(Exception):  # The poll reads the whole source, and reports any fault that remains.
            if self._is_fresh(await self._files()):
                return self._latest
            if self._bookmark and self._is_recent():
                earlier = self._latest  # A poll may replace it while the additions are read.
                added = await read_in_process(self.source, self.source.window, self._bookmark)
                return added.counts + earlier
        await self._poll(scheduled=False)
        return Counter() if self._fault else self._latest

    async def current(self) -> Counter[str]:
        return await self._in_time(self._up_to_date) or Counter()

    async def history(self, shape: Shape, threshold: int | None) -> list[Any]:
        read = partial(self._values_of_span, shape)
        if threshold is None:
            return await read(self.source.history_span)
        return await longest_history_that_passes(read, self.source.history_span, self.source.window, shape, threshold)

    async def _values_of_span(self, shape: Shape, span: float) -> list[Any]:
        counts: Counter[str] = Counter()
        async with self._recording_faults():
            counts, self._detail, _ = await read_in_process(self.source, span)
            self._fault = None
        return await self._top(shape, counts)
