"""The test of one fixed model."""

from typing import Any

from .._base import DEFAULT_MAX_MEMORY, one_of, probability
from ..families import as_family
from ._cost import DEFAULT_MAX_EXACT_ROWS
from ._kernels import KernelChoice
from ._stein_test import SteinTest


class KSDTest(SteinTest):
    """Could this one model have produced the data?

    It ranks n·KSD² = Σ_{i≠j} h(xᵢ, xⱼ)/(n − 1) among the same sums with random signs εᵢεⱼ: the
    wild bootstrap (Chwialkowski, Strathmann and Gretton, ICML 2016). The model may be of any size,
    but must not have been fitted to these rows.

    Args:
        model: a `Family`, a `Distribution`, or a module with `log_prob` or whose call returns a
            `Distribution`.
        flip_probability: for correlated rows in order, such as one MCMC chain: the chance that
            a resample's sign changes from one row to the next, or "auto" to set it from the
            rows' autocorrelation. None is for independent rows.
        chains: x holds independent chains, with shape (chains, draws, *event) as in ArviZ.
            `flip_probability` is then "auto" unless it is given.

    The other arguments are those of `CompositeKSDTest`.

    >>> import torch
    >>> x = torch.randn(200, generator=torch.Generator().manual_seed(0))
    >>> KSDTest(torch.distributions.Normal(1.0, 1.0))(x, rng=0).reject
    True
    """

    chains = False

    def __init__(
        self,
        model: Any,
        kernel: KernelChoice = None,
        *,
        statistic: str = "u",
        n_resamples: int = 999,
        alpha: float = 0.05,
        flip_probability: float | str | None = None,
        nan_policy: str = "raise",
        progress: bool = True,
        max_memory: float | str = DEFAULT_MAX_MEMORY,
        max_exact_rows: int = DEFAULT_MAX_EXACT_ROWS,
        process_group: Any = None,
        resolution: Any = None,
        rounding: str = "nearest",
        chains: bool = False,
    ) -> None:
        super().__init__(n_resamples, alpha, nan_policy, progress, max_memory)
        self.family = as_family(model)
        self._configure(kernel, False, statistic, max_exact_rows, process_group)
        self._set_grid(resolution, rounding)
        if isinstance(flip_probability, str):
            one_of("flip_probability", flip_probability, ("auto",))
        elif flip_probability is not None:
            flip_probability = probability("flip_probability", flip_probability)
        self.flip_probability = flip_probability
        self.chains = bool(chains)

    def _own_options(self) -> dict[str, Any]:
        return {"flip_probability": self.flip_probability, "chains": self.chains}
