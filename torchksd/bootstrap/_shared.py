"""On a large sample, blocks of rows share a sign, so that a replicate costs nothing per row.

The pairs within a block then add the same amount to the statistic and to every replicate. So the
statistic stays as it is, and the test is a wild bootstrap of the blocks' totals.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base import Workspace, derive, generator
from ..estimators import Refits
from ..stein import Quadratics, RowBlocks, SteinForm
from ._draws import Draws
from ._loop import Replicates

MOST_UNSHARED_ROWS = 2000
_BLOCKS = 256  # with this many, sharing costs no power that can be measured


def suits_blocks(forms: Sequence[SteinForm], draws: Draws) -> bool:
    """Whether low rank is found depends on the memory budget, so this asks only if it is likely."""
    own_rows = draws.indices is not None or draws.flip_probability is not None
    own_rows |= forms[0].weights is not None  # the blocks' totals are not weighted
    large = draws.n > MOST_UNSHARED_ROWS
    return large and not own_rows and all(form.is_likely_linear for form in forms)


class SharedDraws(Draws):
    """Signs for blocks of rows; and counts of 1 + sign, so that a block is in twice or not at all.

    `balanced` signs are positive on exactly half of the blocks, for a scheme that centres its
    multipliers. Centring independent signs, or drawing blocks with replacement, would make the
    multipliers' mean square vary. That noise drowns a statistic that has many degrees of freedom.
    """

    def __init__(self, draws: Draws, workspace: Workspace, *, balanced: bool) -> None:
        super().__init__(draws.n, draws.total, draws.seed, draws.device)
        self.row_blocks = RowBlocks(draws.n, _BLOCKS, derive(draws.seed, "blocks"), workspace)
        self._of_blocks = Draws(_BLOCKS, draws.total, draws.seed, draws.device)
        self._balanced = balanced

    def signs(self, part: slice) -> Tensor:
        """Each block's sign, as small integers of shape (b, G)."""
        if self._balanced:
            return self._of_blocks.in_batches("halves", self._halves, part)
        return self._of_blocks.multipliers(part)

    def multipliers(self, part: slice) -> Tensor:
        return self.signs(part).index_select(1, self.row_blocks.of_row)

    def counts(self, part: slice) -> Tensor:
        return self.multipliers(part).add_(1)

    def _halves(self, size: int, seed: int) -> Tensor:
        source = generator(seed, self.device)
        keys = torch.rand(size, _BLOCKS, generator=source, dtype=torch.float64, device=self.device)
        return (keys.argsort(1) % 2 * 2 - 1).to(torch.int8)


@dataclass(frozen=True)
class Shortcut:
    """A scheme's replicates from the blocks' signs alone. They equal those from the rows."""

    draws: SharedDraws
    evaluate: Callable[[Tensor], Replicates]  # of (b, G) signs in float64
    bytes_each: int

    def replicates(self, draws: Draws, part: slice) -> Replicates:
        return self.evaluate(self.draws.signs(part).double())

    def bytes_per_replicate(self) -> int:
        return 32 * _BLOCKS + self.bytes_each


def after_ones(signs: Tensor) -> Tensor:
    """The signs, after a first row of ones, which gives the statistic."""
    return torch.cat([torch.ones_like(signs[:1]), signs])


def after_zeros(values: Tensor) -> Tensor:
    return torch.cat([torch.zeros_like(values[:1]), values])


def statistic_first(found: Quadratics, refits: Refits | None = None) -> Replicates:
    values, v_form = found
    return Replicates(values[:, 0], values[:, 1:], refits, v_form[:, 0], v_form[:, 1:])
