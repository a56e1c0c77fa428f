"""One p-value from kernels that have unequal shares of α."""

import math

import torch
from torch import Tensor


class WeightedMinimum:
    """Gives the data and each replicate the least of its ranks, each over its kernel's weight.

    A rank cannot go below 1, so the largest value under each kernel would tie with those under
    the others. It gets the rank that an exponential tail would give its lead over the second
    largest. Every column is treated alike, so the p-value stays exact.
    """

    def __init__(self, values: Tensor, ranks: Tensor, weights: list[float]) -> None:
        """`values` and their `ranks` have shape (K, 1 + B), with the data in column 0."""
        self.weights = values.new_tensor(weights)
        descending = values.sort(1, descending=True).values
        size = values.shape[1]
        near = min(size // 50 + 1, size - 1)
        far = min(max(size // 5, near + 1), size - 1)
        # Over this distance the tail thins by a factor of e.
        decay = (descending[:, near] - descending[:, far]) / math.log((far + 1.01) / (near + 1))
        self.decay = decay.clamp_min(torch.finfo(values.dtype).tiny)
        lead = (descending[:, 0] - descending[:, 1]) / self.decay
        # As logarithms, since a long lead would underflow.
        log_ranks = torch.where(ranks == 1, math.log(2) - lead[:, None], ranks.double().log())
        self.by_kernel = (log_ranks - self.weights.log()[:, None]).round(decimals=11)  # keeps ties
        self.best = self.by_kernel.amin(0)

    def critical_value(self, null: Tensor, kernel: int, rivals: int) -> float:
        """Above this, the statistic of `kernel` is matched by at most `rivals` replicates."""
        if rivals < 0:
            return math.inf
        others = self.best[1:].sort().values
        log_rank = float(others[min(rivals, len(others) - 1)] + self.weights[kernel].log())
        descending = null.sort(descending=True).values
        if log_rank <= math.log(2):
            return float(descending[0] + self.decay[kernel] * (math.log(2) - log_rank))
        rank = math.ceil(math.exp(log_rank) - 1e-6) - 1
        return float(descending[min(rank, len(null)) - 1])
