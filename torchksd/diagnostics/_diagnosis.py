"""A test's statistic, taken apart by row, by coordinate and by place."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._base.modules import plain_autograd
from .._base.options import positive_int, probability
from .._base.random import Rng
from .._base.sample import read_sample
from .._base.tables import flatten_rows
from ..bootstrap._null_fields import NullFields
from ..families._model import Model
from ..gof import TestResult
from ..gof._driver import Run
from ..gof._stein_test import SteinTest, run_of
from ..stein._form import pair_with, score_field
from ..stein._values import Field, Locations
from ._saving import Evidence, Saved, restore, save


@dataclass(frozen=True, eq=False)
class Witness:
    """The Stein witness at m points, and the band that holds it if the model is right.

    The witness estimates the model's score less the data's, smoothed by the kernel and weighted
    by the data's density. It points from where the model has too little mass to where it has too
    much. The band is simultaneous over the points and coordinates. All have shape (m, d).

    At a point a it is meanⱼ [k(a, xⱼ)·sⱼ + ∇₂k(a, xⱼ)].

    >>> from torchksd import KSDTest
    >>> from torchksd.families import Gaussian
    >>> test = KSDTest(Gaussian(1, mean=1.0), n_resamples=99)
    >>> witness = diagnose(test, Gaussian(1).sample(200, rng=0), rng=0).witness([0.0])
    >>> bool(witness.values > witness.upper)  # the model's mass lies to the right
    True
    """

    values: Tensor
    lower: Tensor
    upper: Tensor

    @property
    def outside(self) -> Tensor:
        """Of shape (m,): where some coordinate leaves the band."""
        return ((self.values < self.lower) | (self.values > self.upper)).any(1)


class Diagnosis:
    """What `diagnose` returns. With several kernels, it explains the one that the result reports.

    The statistic Σᵢⱼ h(xᵢ, xⱼ) splits by row i, and by the coordinates that h sums over. For a
    bounded support, the parts refer to the coordinates that map it to ℝᵈ.

    >>> from torchksd import KSDTest
    >>> from torchksd.families import Gaussian
    >>> x = Gaussian(2).sample(200, rng=0)
    >>> x[7] = 9.0
    >>> diagnose(KSDTest(Gaussian(2), n_resamples=99), x + 1, rng=0).worst_rows(1)
    [7]
    """

    def __init__(self, run: Run) -> None:
        self._adopt(Evidence(run.result, run.plan, run.scheme, run.draws, run.replicates.refits))

    def __getstate__(self) -> Saved:
        return save(self._evidence)

    def __setstate__(self, saved: Saved) -> None:
        self._adopt(restore(saved))

    def _adopt(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self._model: Model = evidence.scheme.fit.model
        self._dtype = self._model.sample.dtype
        pvalues = list(evidence.result.kernel_pvalues.values())
        self._kernel = pvalues.index(min(pvalues))
        self._form = evidence.scheme.forms[self._kernel]
        self._null_fields = NullFields(evidence.scheme, evidence.draws, evidence.refits)
        with plain_autograd():
            self._scores = evidence.scheme.observed_scores(self._kernel)

    @property
    def result(self) -> TestResult:
        return self._evidence.result

    @cached_property
    def row_shares(self) -> Tensor:
        """Of shape (n,): each used row's sum of h with the others. They add up to the statistic."""
        scores = self._scores[None]
        sums = pair_with(scores, 1.0, self._form.apply(scores, 1.0))[0]
        return (sums / self._form.divisor).to(self._dtype)

    @cached_property
    def coordinate_shares(self) -> dict[str, float]:
        """Each coordinate's part of the statistic by name, largest first."""
        shares = zip(self._names(), self._form.by_coordinate(self._scores).tolist(), strict=True)
        return dict(sorted(shares, key=lambda share: -share[1]))

    @cached_property
    def row_misfit(self) -> Tensor:
        """Of shape (n,): how far the model's score is from the data's near each row.

        It is the witness at the row over the kernel's mass there, in standardised units. A lone
        outlier has a large misfit but, with no neighbour to pair with, hardly any share.
        """
        form, scores = self._form, self._scores
        flat = (torch.ones_like(scores[None]), torch.zeros_like(scores[None, :, 0]))
        mass = form.witness(
            form.locations, lambda rows: Field(flat[0][:, rows], flat[1][:, rows]), 1
        )[0]
        witness = form.witness(form.locations, score_field(scores), 1)[0]
        errors = witness / mass.clamp_min(1 / form.n) * form.locations.points.std(0)
        return errors.norm(dim=1).to(self._dtype)

    def worst_rows(self, count: int = 5) -> list[int]:
        """The rows of largest `row_misfit`, worst first, numbered as in the data passed."""
        order = self.row_misfit.argsort(descending=True)[: positive_int("count", count)]
        return self._model.sample.positions()[order].tolist()

    def witness(self, points: Any, *, context: Any = None, confidence: float = 0.95) -> Witness:
        """The witness at points shaped like the data, with a band that allows for the fit."""
        confidence = probability("confidence", confidence)
        with plain_autograd():
            at = self._locate(points, context)
            values = self._form.witness(at, score_field(self._scores), 1)[0]
            null = self._null_witnesses(at)
        center, spread = null.mean(0), null.std(0)
        # Far from the data a few rows decide the spread, and those places would set the band.
        spread = spread + 0.1 * spread.amax(0)
        largest = ((null - center).abs() / spread.clamp_min(1e-300)).amax((1, 2))
        reach = largest.quantile(confidence, interpolation="higher") * spread
        return Witness(*(part.to(self._dtype) for part in (values, center - reach, center + reach)))

    def __repr__(self) -> str:
        shares = list(self.coordinate_shares.items())[:5]
        return (
            f"{self.result}\n"
            f"Largest shares: {', '.join(f'{name} {share:.3g}' for name, share in shares)}\n"
            f"Worst rows: {', '.join(map(str, self.worst_rows()))}"
        )

    def _names(self) -> list[str]:
        dim, columns = self._form.dim, self._model.sample.columns
        if columns is None or len(set(columns)) < dim:
            return [f"x{index}" for index in range(dim)]
        return list(columns[:dim])

    def _locate(self, points: Any, context: Any) -> Locations:
        data = self._model.sample
        sample = read_sample(points, context)
        x = flatten_rows(sample.x).to(data.x.device)
        if x.shape[1] != data.x[0].numel():
            raise ValueError(
                f"points must have shape (m, {data.x[0].numel()}); got {tuple(sample.x.shape)}."
            )
        if (context is None) != (data.context is None):
            raise ValueError("Give the points a context if, and only if, the test had one.")
        support = self._model.support
        if support is not None and not support.contains(x).all():
            raise ValueError(f"points must lie inside the model's support: {support.description}.")
        given = None if sample.context is None else sample.context.to(x.device)
        return self._form.locate(self._model.to_points(x), given)

    def _null_witnesses(self, at: Locations) -> Tensor:
        chunks = self._null_fields.chunks(self._kernel, extra_bytes=32 * at.points.numel())
        parts = [self._form.witness(at, field, size) for field, size in chunks]
        null = torch.cat(parts)
        return null[null.isfinite().flatten(1).all(1)]


def diagnose(
    test: Callable[..., TestResult], x: Any, *, rng: Rng = None, context: Any = None
) -> Diagnosis:
    """Run a `CompositeKSDTest` or `KSDTest` on x, and keep what explains its result.

    >>> from torchksd import CompositeKSDTest
    >>> from torchksd.families import Gaussian
    >>> x = Gaussian(3).sample(200, rng=0)
    >>> x[:, 1] += 3 * x[:, 1].sign()
    >>> diagnosis = diagnose(CompositeKSDTest(Gaussian(3)), x, rng=0)
    >>> next(iter(diagnosis.coordinate_shares))
    'x1'
    """
    return Diagnosis(run_of(require_stein_test(test), x, context, rng))


def require_stein_test(test: Any) -> SteinTest:
    if not isinstance(test, SteinTest):
        raise TypeError(
            f"Pass the test itself, a CompositeKSDTest or a KSDTest; got {type(test).__name__}."
        )
    return test
