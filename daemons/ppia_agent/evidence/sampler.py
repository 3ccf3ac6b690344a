"""The `Sampler` keeps a feed running for each source, and asks them all for a sample or a profile."""

from collections.abc import Awaitable, Callable, Collection, Mapping
from functools import partial
from typing import Any

import trio

from ppia.common.clock import boot_seconds
from ppia.common.tasks import gather
from ppia.features.shapes import Shape
from ppia_agent.evidence.feed import Feed, SourceHealth
from ppia_agent.evidence.keyboard import TypingFeed
from ppia_agent.evidence.learning import Learning
from ppia_agent.evidence.polled import Clock, LiveFeed, RecordedFeed
from ppia_agent.sources.base import LiveSource, RecordedSource, Source
from ppia_agent.sources.keyboard import Keyboard
from ppia_agent.sources.names import SPELLING

SAMPLE_TIMEOUT = 3.0  # the most seconds that a sample waits for its sources, which it asks side by side


def left_to_sources(shapes: Mapping[str, Shape], given: Mapping[str, Any]) -> dict[str, Any]:
    """Values that come with a request take the place of that feature's source."""
    return {name: shape for name, shape in shapes.items() if given.get(name) is None}


async def _run(feed: Feed) -> None:
    with feed.running:
        await feed.run()


async def _gather(reads: Mapping[str, Callable[[], Awaitable[list[Any]]]]) -> dict[str, list[Any]]:
    return {name: values for name, values in zip(reads, await gather(*reads.values()), strict=True) if values}


class Sampler:
    def __init__(
        self,
        sources: Mapping[str, Source],
        typing_feed: Callable[[str, Keyboard], TypingFeed] | None = None,
        *,
        clock: Clock = boot_seconds,
        timeout: float = SAMPLE_TIMEOUT,
    ) -> None:
        """`typing_feed` makes the feed of a keyboard source, if there can be one."""
        self._typing_feed = typing_feed
        self._clock = clock
        self._timeout = timeout
        self._feeds: dict[str, Feed] = {}
        self._learning: Learning | None = None
        self._nursery: trio.Nursery | None = None
        self.reconfigure(sources)

    def feeds(self, features: Collection[str] | None = None) -> list[Feed]:
        """Those of these features, or all."""
        return [feed for name, feed in self._feeds.items() if features is None or name in features]

    @property
    def keyboard(self) -> TypingFeed | None:
        """The feed of typing. A config has one at most."""
        return next((feed for feed in self.feeds() if isinstance(feed, TypingFeed)), None)

    def unattended(self, features: Collection[str]) -> list[str]:
        """Those of these features whose sources need nobody's presence."""
        return [feed.feature for feed in self.feeds(features) if feed.source.is_unattended]

    def too_slow(self, features: Collection[str]) -> list[str]:
        """Those of these features whose sources were too slow for the latest sample."""
        return [feed.feature for feed in self.feeds(features) if feed.was_too_slow]

    async def run(self) -> None:
        try:
            async with trio.open_nursery() as self._nursery:
                for feed in self.feeds():
                    self._nursery.start_soon(_run, feed)
                await trio.sleep_forever()
        finally:
            self._nursery = None

    def reconfigure(self, sources: Mapping[str, Source]) -> None:
        """Change the sources. What a changed or removed one saw is dropped, also from a learning period."""
        for name, feed in list(self._feeds.items()):
            if name not in sources or not feed.adopt(sources[name]):
                self._feeds.pop(name).running.cancel()
                feed.learn(None)
                if self._learning:
                    self._learning.drop(name)
        self._feeds = {name: self._feeds.get(name) or self._start(name, source) for name, source in sources.items()}

    def _start(self, name: str, source: Source) -> Feed:
        feed: Feed
        if isinstance(source, RecordedSource):
            feed = RecordedFeed(name, source, self._clock, self._timeout)
        elif isinstance(source, LiveSource):
            feed = LiveFeed(name, source, self._clock, self._timeout)
        else:
            assert isinstance(source, Keyboard) and self._typing_feed
            feed = self._typing_feed(name, source)
        if self._learning and name in self._learning.shapes:
            feed.learn(self._learning)
        if self._nursery is not None:
            self._nursery.start_soon(_run, feed)
        return feed

    async def sample(self, shapes: Mapping[str, Shape] | None, spelling: int = SPELLING) -> dict[str, list[Any]]:
        """Each feature's values as of now, most important first. Without `shapes`, every source's top values."""
        feeds = self.feeds(shapes)
        return await _gather({f.feature: partial(f.values, (shapes or {}).get(f.feature), spelling) for f in feeds})

    async def history(
        self, shapes: Mapping[str, Shape], thresholds: Mapping[str, int] | None = None
    ) -> dict[str, list[Any]]:
        """A profile from the sources that keep their own past, of as much of it as passes today's sample.

        It may take longer than a source's timeout.
        """
        reads = {
            feed.feature: partial(feed.history, shapes[feed.feature], (thresholds or {}).get(feed.feature))
            for feed in self.feeds(shapes)
        }
        return await _gather(reads)

    def is_feeding(self, learning: Learning) -> bool:
        """False once another learning period has taken this one's place."""
        return self._learning is learning

    def learn(self, learning: Learning | None) -> None:
        """From now on add what is observed to this learning period, starting with a poll of every source."""
        self._learning = learning
        for feed in self.feeds():
            feed.learn(learning if learning and feed.feature in learning.shapes else None)

    def health(self) -> list[SourceHealth]:
        return [feed.health() for feed in self.feeds()]
