"""Shorthand for the tests of sources. All their data is invented."""

from pathlib import Path

from ppia.features.sets import SetShape, SimilarityShape
from ppia.features.shapes import prepare
from ppia.features.similarity import H3
from ppia_agent.config import parse_config
from ppia_agent.evidence.learning import Learning
from ppia_agent.evidence.sampler import Sampler
from ppia_agent.requests import Enroll

SET = SetShape(size=20)
PLACES = SimilarityShape(size=5, similarity=H3(9))
PATIENT = 120  # a busy machine must not turn a source into a slow one


def sampler_of(folder=Path(), **keys):
    """A sampler with one source, for the feature "it"."""
    return Sampler(parse_config({"sources": {"it": keys}}, "agent.toml", folder).sources, timeout=PATIENT)


def start_learning(sampler, shapes):
    sampler.learn(learning := Learning(shapes, Enroll(version=1, invitation=""), expires_in=3600))
    return learning


async def values_of(sampler, shape=SET):
    sample = await sampler.sample({"it": shape})
    assert prepare({"it": shape}, sample, "sample").warnings == []
    return sample.get("it", [])


def detail_of(sampler):
    (health,) = sampler.health()
    assert health.ok, health.detail
    return health.detail


async def fault_of(sampler, shape=SET):
    assert await sampler.sample({"it": shape}) == {}
    (health,) = sampler.health()
    assert not health.ok
    return health.detail
