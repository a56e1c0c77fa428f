"""The two MMD tests that the paper compares against. They need a sampler, not a score."""

from ._mmd import BFMTest, MMDTest

__all__ = ["BFMTest", "MMDTest"]
