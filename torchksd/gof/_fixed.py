"""The test of one fixed model."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base.options import one_of, probability
from .._base.random import Rng
from .._base.sample import Sample
from .._base.workspace import DEFAULT_MAX_MEMORY, Workspace
from ..bootstrap import Scheme, Wild
from ..bootstrap._draws import Draws
from ..bootstrap._scheme import Fit
from ..families._binding import bind
from ..families._bound import BoundModel, require_finite_scores, warn_of_hidden_boundary
from ..families._wrappers import as_family, as_given, describe
from ..stein._ranks import Ranks
from ._checks import DEFAULT_MAX_EXACT_ROWS, check_points
from ._dependence import automatic_flip_probability
from ._resampling import read_indices
from ._result import TestResult
from ._stein_test import KernelChoice, Run, SteinTest


class KSDTest(SteinTest):
    """Could this one model have produced the data?

    It uses the wild bootstrap (Chwialkowski, Strathmann and Gretton, ICML 2016). The model may
    be of any size, but must not have been fitted to these rows.

    Args:
        model: a `Family`, a `Distribution`, or a module with `log_prob` or whose call returns a
            `Distribution`.
        flip_probability: for correlated rows in order, such as one MCMC chain: the chance that
            a resample's sign changes from one row to the next, or "auto" to set it from the
            rows' autocorrelation. None is for independent rows.

    The other arguments are those of `CompositeKSDTest`.

    >>> x = torch.randn(200, generator=torch.Generator().manual_seed(0))
    >>> KSDTest(torch.distributions.Normal(1.0, 1.0))(x, rng=0).reject
    True
    """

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
    ) -> None:
        super().__init__(n_resamples, alpha, nan_policy, progress, max_memory)
        self.family = as_family(model)
        self._configure(kernel, False, statistic, max_exact_rows, process_group)
        if isinstance(flip_probability, str):
            one_of("flip_probability", flip_probability, ("auto",))
        elif flip_probability is not None:
            flip_probability = probability("flip_probability", flip_probability)
        self.flip_probability = flip_probability

    def _run(self, x: Any, rng: Rng, indices: Any, context: Any) -> Run:
        ranks = Ranks(self.process_group)
        sample, seed = self._collect(x, context, rng, ranks)
        workspace = self._workspace(sample, quiet=ranks.rank > 0)
        models: list[BoundModel] = []

        def score_share() -> Tensor:
            self._require_tractable(len(sample))
            models.append(bind(self.family, sample))
            warn_of_hidden_boundary(models[0], workspace)
            return models[0].scores(ranks.share(len(sample)), workspace)

        scores, bound = torch.cat(ranks.gather(score_share, sample.x.device)), models[0]

        def build() -> Scheme:
            require_finite_scores(scores, bound.positions)
            bound.require_separate_rows(scores)
            return self._scheme(sample, bound.points, scores, seed, indices, workspace)

        scheme, result = self._finish(build, sample, ranks, workspace)
        return Run(result, scheme, sample, bound)

    def _scheme(
        self,
        sample: Sample,
        points: Tensor,
        scores: Tensor,
        seed: int,
        indices: Any,
        workspace: Workspace,
    ) -> Scheme:
        flips = self.flip_probability
        check_points(points, sample, workspace, independent=flips is None)
        if flips is not None and indices is not None:
            raise ValueError("indices would replace the dependent signs of flip_probability.")
        if isinstance(flips, str):
            flips = automatic_flip_probability(points, workspace)
        given = read_indices(indices, sample)
        draws = Draws(len(sample), self.n_resamples, seed, points.device, given, flips)
        return Wild(
            Fit(self._forms(points, sample.context, sample.dtype, workspace), scores, draws)
        )

    def _finish(
        self, build: Callable[[], Scheme], sample: Sample, ranks: Ranks, workspace: Workspace
    ) -> tuple[Scheme, TestResult]:
        scheme, outcome = self._resample(build, ranks, sample.x.device)
        return scheme, self._result(
            outcome,
            sample,
            workspace,
            method=f"KSD test of {describe(self.family)}",
            bootstrap="wild",
            model=as_given(self.family),
            parameters={},
            labels=self._labels(),
            caution=lambda: self._caution(scheme, sample, outcome),
        )
