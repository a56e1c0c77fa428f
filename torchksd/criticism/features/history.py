"""What goes with a step's past: its position, earlier errors, and earlier tokens.

Each feature is a step's error times a function of its past. Under the model these are martingale
differences, so the picks hold in the limit, though the steps are not independent.
"""

from functools import cached_property

import torch
from torch import Tensor

from ..._base import running_sum
from ..pool.points import Pool
from ..pool.scores import normal_scores

_LONGEST_LAG = 64
_WINDOWS = (1, 4, 16)  # how many steps make up the recent past
_EARLY = (0.0, 0.1, 0.25, 0.5, 0.75, 0.9)  # shares of the steps, at which positions are split


class History:
    """The pool's rows are steps, and its positions their sequences.

    For tokens, its one column is their surprise. `repeats` says of each point whether it came
    earlier in its sequence.
    """

    def __init__(
        self,
        pool: Pool,
        predicted: Tensor,
        step: Tensor,
        position: Tensor,
        tokens: Tensor | None = None,
        repeats: Tensor | None = None,
    ) -> None:
        self.pool = pool
        self.position = position
        self.tokens = tokens
        self.repeats = repeats
        centre, spread = predicted[:, :, None].unbind(1)
        standard = ((pool.x - centre) / spread).nan_to_num(0.0).flatten(0, 1)
        self.scores = normal_scores(standard.round(decimals=6)).view(pool.x.shape)
        self.sizes = self.scores.abs() if tokens is None else self.scores
        longest = min(_LONGEST_LAG, max(1, int(step.max() - step.min())))
        self.lags = torch.arange(1, longest + 1, device=pool.x.device)
        self.windows = [min(window, longest) for window in _WINDOWS]
        self._keys = pool.positions * (int(step.max()) + 1 + longest) + step

    def summary(self) -> Tensor:
        """(n, c): the position; for numbers, also the first column's last errors and their size."""
        parts = [self.position[:, None]]
        if self.tokens is None:
            scores, slices = self.centred[:, 0], self.pool.row_slices(len(self.lags))
            last = [self.earlier(scores, rows, 0.0)[:, :3].clone() for rows in slices]
            parts += [torch.cat(last), self.recent[:, 0, 1:2]]
        return torch.cat([part.double() for part in parts], 1)

    def earlier(
        self, values: Tensor, rows: slice, absent: float, lags: slice = slice(None)
    ) -> Tensor:
        """(rows, lags), from a value for each step. `absent` stands for one that does not count."""
        wanted = self._keys[rows, None] - self.lags[lags]
        places = torch.searchsorted(self._keys, wanted)
        return values[places].where(self._keys[places] == wanted, absent)

    @cached_property
    def centred(self) -> Tensor:
        """The data's scores, less their mean: a bias in all steps alike is no lag."""
        return self.scores[:, 0] - self.scores[:, 0].mean(0)

    def lagged(self, column: int, rows: slice, lags: slice = slice(None)) -> Tensor:
        """(rows, slots, lags): whether a token equals the one so far back; or errors' products."""
        if self.tokens is not None:
            before = self.earlier(self.tokens[:, 0], rows, -1, lags)
            return (self.tokens[rows, :, None] == before[:, None]).float()
        before = self.earlier(self.centred[:, column], rows, 0.0, lags)
        return self.scores[rows, :, column, None] * before[:, None]

    @cached_property
    def recent(self) -> Tensor:
        """(n, d, windows): the sum of the last few sizes, each less the mean size."""
        sizes = self.sizes[:, 0] - self.sizes[:, 0].mean(0)
        ends = [window - 1 for window in self.windows]
        slices = self.pool.row_slices(len(self.lags))
        sums = [
            torch.cat([running_sum(self.earlier(column, rows, 0.0), 1)[:, ends] for rows in slices])
            for column in sizes.T
        ]
        return torch.stack(sums, 1)

    def after_recent(self, column: int, rows: slice) -> Tensor:
        return self.sizes[rows, :, column, None] * self.recent[rows, None, column]

    def by_position(self, column: int, rows: slice) -> Tensor:
        responses = [self.scores, self.sizes] if self.tokens is None else [self.scores]
        early = self._earliness[rows, None]
        return torch.cat([each[rows, :, column, None] * early for each in responses], -1)

    @cached_property
    def _earliness(self) -> Tensor:
        """(n, splits)."""
        places = [int(share * len(self.position)) for share in _EARLY]
        is_early = (self.position[:, None] <= self.position.sort().values[places]).float()
        return is_early - is_early.mean(0)
