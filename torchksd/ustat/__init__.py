"""The bootstrap for any degenerate U-statistic with estimated parameters (Theorem 3)."""

from ._test import UStatisticTest

__all__ = ["UStatisticTest"]
