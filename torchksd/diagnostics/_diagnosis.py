"""A test's statistic, taken apart by row, by coordinate and by place."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._data.reading import read_sample
from .._data.sample import Sample
from .._data.tables import flatten_rows
from .._ksd.bootstraps import NullFields, Scheme
from .._ksd.form import SteinForm
from .._ksd.resampling import Resamples
from .._ksd.result import TestResult, coordinate_names
from .._ksd.terms import Field, LazyField, Locations, pair_with, score_field
from .._model.fit import Fit, Refits, UnchangedFit
from .._model.model import Model
from .._runtime.errors import ReliabilityWarning, positive_int, probability
from .._runtime.modules import plain_autograd
from .._runtime.seeds import Rng
from ..composite import Plan, ReportedRun, fit_step, make_draws, make_scheme, model_step, run_of
from ..kernels import ColumnKernel, GaussianKernel
from ._simulation import require_stein_test

Saved = dict[str, Any]
MIGRATIONS: list[Callable[[Saved], Saved]] = []  # from earlier releases; `_compat` adds them


def _values(record: Any) -> Saved:
    return {field.name: getattr(record, field.name) for field in fields(record)}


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

    def __init__(self, run: ReportedRun) -> None:
        self._result = run.result
        self._plan = run.plan
        self._kernel = run.decision.kernel  # the one that the result reports
        if run.decision.worst_column is not None and self._kernel == len(run.scheme.forms):
            self._kernel = run.decision.worst_column
        self._adopt(run.scheme, run.draws, run.replicates.refits)

    def __getstate__(self) -> Saved:
        """What it takes to build the run's scheme anew, which is far less than the scheme."""
        plan = {name: value for name, value in _values(self._plan).items() if name != "processes"}
        return {
            "result": self._result,
            "plan": plan | {"family": self._model.family, "progress": False},
            # The plan gives the grid again, and the result holds the warnings.
            "sample": _values(self._model.sample) | {"grid": None, "advice": ()},
            "kernel": self._kernel,
            "version": 2,
            "seed": self._null_fields.draws.seed,
            "points": self._model.points,
            "scores": self._null_fields.scheme.fit.scores,
        }

    def __setstate__(self, saved: Saved) -> None:
        for migrate in MIGRATIONS:
            saved = migrate(saved)
        self._result = saved["result"]
        self._plan = plan = Plan(**saved["plan"])
        self._kernel = saved["kernel"]
        sample = Sample(**saved["sample"])
        with plain_autograd(), warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)  # the result holds them
            model = model_step(plan, sample, plan.workspace(sample))
            if plan.estimator is None:  # the model may have been trained further since
                fit: Fit = UnchangedFit(model.with_points(saved["points"]), saved["scores"])
            else:
                fit = fit_step(plan, model, saved["seed"])
            draws = make_draws(plan, fit.model, saved["seed"])
            scheme, _ = make_scheme(plan, fit)
        self._adopt(scheme, draws, None)

    def _adopt(self, scheme: Scheme, draws: Resamples, refits: Refits | None) -> None:
        self._model: Model = scheme.fit.model
        self._dtype = self._model.sample.dtype
        self._form = scheme.forms.with_single_columns()[self._kernel]
        self._null_fields = NullFields(scheme, draws, refits)
        with plain_autograd():
            self._scores = scheme.observed_scores(self._kernel)
            self._density_shortfall = _density_shortfall(scheme.fit)

    @property
    def result(self) -> TestResult:
        """The test's own result."""
        return self._result

    @cached_property
    def row_shares(self) -> Tensor:
        """Of shape (n,): each used row's sum of h with the others. They add up to the statistic."""
        scores = self._scores[None]
        sums = pair_with(scores, 1.0, self._form.apply(scores, 1.0))[0]
        return (sums / self._form.divisor).to(self._dtype)

    @cached_property
    def coordinate_shares(self) -> dict[str, float]:
        """Each coordinate's part of the statistic by name, largest first.

        It says along which axis the model's score is wrong. Among columns that depend strongly on
        each other, that need not be the column at fault; `criticize` names that one.
        """
        shares = zip(self._names(), self._form.by_coordinate(self._scores).tolist(), strict=True)
        return dict(sorted(shares, key=lambda share: -share[1]))

    @cached_property
    def row_misfit(self) -> Tensor:
        """Of shape (n,): how far the model's score is from the data's near each row.

        It is the witness at the row over the kernel's mass there, in standardised units. A lone
        outlier has a large misfit but, with no neighbour to pair with, hardly any share.
        """
        form, scores = self._form, self._scores
        ones, zeros = torch.ones_like(scores[None]), torch.zeros_like(scores[None, :, 0])
        mass = form.witness(form.locations, lambda rows: Field(ones[:, rows], zeros[:, rows]), 1)[0]
        witness = form.witness(form.locations, score_field(scores), 1)[0]
        errors = witness / mass.clamp_min(1 / form.n) * form.locations.points.std(0)
        return errors.norm(dim=1).to(self._dtype)

    def worst_rows(self, count: int = 5) -> list[int]:
        """The worst rows first, numbered as in the data passed.

        Rows whose density is far below all the others' come first, as a network's score says
        little there. The rest follow in the order of `row_misfit`.
        """
        return self._model.sample.positions()[self._worst(count)].tolist()

    def witness(self, points: Any, *, context: Any = None, confidence: float = 0.95) -> Witness:
        """The witness at points shaped like the data, with a band that allows for the fit."""
        confidence = probability("confidence", confidence)
        with plain_autograd():
            return self._banded(self._form, self._locate(points, context), slice(None), confidence)

    def _marginal_witness(self, columns: list[int], values: Tensor) -> Witness:
        """That of some columns alone, at (m, columns) values.

        A marginal's score is the mean of the joint one given those columns, so the same scores do.
        """
        model = self._model
        rows = model.to_rows(model.points[:1]).reshape(1, -1).repeat(len(values), 1)
        rows[:, columns] = values
        # A fault that a column kernel found shows best at that kernel's width.
        own = self._form.kernel
        kernel = own if isinstance(own, ColumnKernel) and len(columns) == 1 else GaussianKernel()
        with plain_autograd():
            form = SteinForm(kernel, model.points[:, columns], None, model.workspace)
            at = form.locate(model.to_points(rows)[:, columns], None)
            return self._banded(form, at, columns, 0.95)

    def _banded(
        self, form: SteinForm, at: Locations, columns: slice | list[int], confidence: float
    ) -> Witness:
        values = form.witness(at, score_field(self._scores[:, columns]), 1)[0]
        chunks = self._null_fields.chunks(self._kernel, extra_bytes=32 * at.points.numel())
        null = torch.cat([form.witness(at, _of_columns(f, columns), size) for f, size in chunks])
        null = null[null.isfinite().flatten(1).all(1)]
        center = null.mean(0)
        spread = null.std(0)
        # Far from the data a few rows decide the spread, and those places would set the band.
        spread = spread + 0.1 * spread.amax(0)
        largest = ((null - center).abs() / spread.clamp_min(1e-300)).amax((1, 2))
        reach = largest.quantile(confidence, interpolation="higher") * spread
        return Witness(*(part.to(self._dtype) for part in (values, center - reach, center + reach)))

    def __repr__(self) -> str:
        shares = [each for each in self.coordinate_shares.items() if each[1]][:5]
        return (
            f"{self.result}\n"
            f"Largest shares: {', '.join(f'{name} {share:.3g}' for name, share in shares)}\n"
            f"Worst rows: {', '.join(map(str, self.worst_rows()))}"
        )

    def _names(self) -> list[str]:
        return coordinate_names(self._model)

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

    def _worst(self, count: int) -> Tensor:
        by_misfit = self.row_misfit.argsort(descending=True)
        order = by_misfit[self._density_shortfall[by_misfit].argsort(descending=True, stable=True)]
        return order[: positive_int("count", count)]


def _of_columns(field: LazyField, columns: slice | list[int]) -> LazyField:
    def narrowed(rows: slice) -> Field:
        y, v = field(rows)
        return Field(y[..., columns], v)

    return narrowed


def _density_shortfall(fit: Fit) -> Tensor:
    """How far each row's log density lies below what the others make plausible; mostly 0."""
    model, traits = fit.model, fit.model.traits
    comparable = traits.normalized or model.context is None
    if not (traits.has_density and comparable) or traits.inherits_density:
        return torch.zeros_like(model.points[:, 0])
    parts = [model.log_density(fit.theta[None], rows).detach() for rows in model.row_batches(1)]
    surprise = -torch.cat(parts, 1)[0]
    ordered = surprise.sort().values
    middle, high = ordered[model.n // 2], ordered[9 * model.n // 10]
    # In an exponential tail, the chance that any row passes this limit is under a hundredth.
    limit = high + 1.5 * (high - middle) / math.log(5) * math.log(10 * model.n)
    return (surprise - limit).clamp_min(0)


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
