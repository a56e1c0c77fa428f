"""What each way of evaluating a radial kernel costs, in the flops of a float64 matrix product.

The constants only choose between ways that agree, so an error in them costs time and nothing else.
"""

import bisect
import math

import torch

from .._base import Workspace
from ._values import Load

_PAIR = 300  # building one entry of the n×n matrices
_SEARCH = 1e8  # the fixed cost of a search for pivots
_WORTHWHILE = 0.8  # low rank must cost at most this share of visiting every pair
_MOST_PIVOTS = 3000


class Costs:
    """For n rows in d dimensions. `dtype` is that of the n×n work; low rank is always float64."""

    def __init__(
        self, n: int, dim: int, load: Load, dtype: torch.dtype, workspace: Workspace
    ) -> None:
        self.n = n
        self.dim = dim
        self.entry = 100 * (1 + dim)  # building one element and its gradient at one row
        self.product = 2 * load.fields * (dim if load.multiplied else 2 * dim)
        pair = _PAIR + 2 * load.fields * (1 if load.multiplied else dim + 3)
        self.limit = _WORTHWHILE * n * n / 2 * pair * dtype.itemsize / 8
        # The Gram matrix of twice as many candidates must fit in half of the budget.
        self.room = min(_MOST_PIVOTS, math.isqrt(workspace.max_memory // 64))
        self.most_columns = 4 * self.room
        if n > workspace.max_exact_rows:  # the alternative is a refusal, so any real saving will do
            self.limit = math.inf
            self.most_columns = min(self.most_columns, n // 3)
        ranks = range(1, self.room + 1)
        self.most_pivots = bisect.bisect(ranks, False, key=lambda rank: not self.pays(rank, 0))

    def pays(self, rank: int, loose: int) -> bool:
        """Whether this many pivots and loose rows are cheaper than visiting every pair."""
        columns = rank + loose * (1 + self.dim)
        total = _SEARCH + 2 * self._round(rank) + self._evaluation(columns)
        return rank <= self.room and columns <= self.most_columns and total <= self.limit

    def may_pay(self, rank: int, loose: int, accepted: float) -> bool:
        """The same for a search under way, which has far to go if it accepts most candidates."""
        growth = 1 if self.limit == math.inf else 1 + 1.5 * accepted
        return self.pays(round(rank * growth), loose)

    def worth_another_round(self, rank: int, missed: int) -> bool:
        """Whether to seek pivots for these rows. That would save about half of their cost."""
        saving = self._evaluation(missed * (1 + self.dim)) / 2
        return saving > self._round(rank) + _SEARCH / 4

    def _round(self, rank: int) -> float:
        """Choosing the pivots, and checking every row."""
        return 6 * rank**3 + self.n * rank * (self.entry + (1 + self.dim) * rank)

    def _evaluation(self, columns: int) -> float:
        return self.n * columns * (self.entry + self.product)
