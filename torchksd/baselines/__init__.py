"""The two MMD tests that the paper compares against. They need a sampler, not a score."""

from ._bfm import BFMTest
from ._key import MMDTest

__all__ = ["BFMTest", "MMDTest"]
