"""From sources to samples and profiles, in memory only."""

from ppia_agent.sampling.feeds import SourceHealth
from ppia_agent.sampling.learning import Learning
from ppia_agent.sampling.sampler import Sampler

__all__ = ["Learning", "Sampler", "SourceHealth"]
