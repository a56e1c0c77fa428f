"""Fitting values that were censored or rounded."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._model.domain import intervals_in_support
from .._model.fit import Fit
from .._model.intervals import Dequantizer, Quadrature, has_ranges
from .._model.model import Model
from .._runtime.errors import Advice, FitError
from ._bfgs import Problems, measure
from ._numerical import NumericalFit
from ._objectives import LogLoss

_FINEST = 3
_SETTLED = 0.05**2  # how far finer nodes may move θ, in squared standard errors
_HARMLESS = 0.3**2
_MOST_STEPS = 60
_AVERAGED_STEPS = 4
_NEGLIGIBLE = 0.1  # a step's squared length, in about standard errors


class IntervalLogLoss(LogLoss):
    """−Σᵢ wᵢ·log P_θ(row i's interval) / n, with the density in place of P for an exact value."""

    def __init__(self, model: Model, fineness: int = 0) -> None:
        super().__init__(model)
        ends = intervals_in_support(model.sample, model.support)
        self.quadrature = Quadrature(model, *ends, fineness)

    def piece(self, theta: Tensor, weights: Tensor, rows: slice) -> Tensor:
        values = self.model.log_density(theta, rows, at=self.model.inside_for(weights, rows))
        wide = self.quadrature.is_wide[rows].nonzero()[:, 0]
        if len(wide):
            masses, _ = self.quadrature.log_masses(theta, wide + (rows.start or 0))
            values = values.index_copy(1, wide, masses)
        return -(weights * values).sum(1) / self.model.n

    def rough(self) -> None:
        """It has one start, and a row's gradient is not that of its density."""

    def slices(self, size: int, order: int) -> list[slice]:
        return super().slices(size * self.quadrature.points_per_row, order)

    def sound(self, theta: Tensor) -> Tensor:
        """Only an exact row's likelihood can grow without bound."""
        exact = (~self.quadrature.is_wide).nonzero()[:, 0]
        if not len(exact):
            return theta.isfinite().all(1)
        return LogLoss(self.model.with_rows(exact)).sound(theta)


def fit_censored(model: Model, fit_exact: Callable[[Model], Fit]) -> Fit:
    """With nodes so fine that finer ones would not move θ. `fit_exact` gives the start."""
    assert model.sample.censored is not None
    if not has_ranges(model):
        reason = model.domain.no_score or "it lives on a simplex or a circle"
        raise ValueError(
            f"The censored likelihood needs a density with a range for each column, and this "
            f"model has none: {reason}. Fit it yourself, and use Prefitted() or held-out rows."
        )
    if (model.sample.censored.sum(0).abs() == model.n).any():
        raise FitError(
            "In a column of x, every value is censored on the same side, so the likelihood has no "
            "maximum. censored= must be True where the value was not seen, unlike an event flag."
        )
    start = fit_exact(model.with_points(_scattered(IntervalLogLoss(model).quadrature))).theta
    weights = model.row_weights()
    for fineness in range(_FINEST + 1):
        fit = NumericalFit(model, partial(IntervalLogLoss, fineness=fineness), start=start)
        start = fit.theta
        slope = IntervalLogLoss(model, fineness + 1).value_and_gradient(start[None], weights)[1]
        error = measure(Problems(fit.objective, weights), start[None]).distance(slope)
        if error < _SETTLED:
            return fit
    if not error < _HARMLESS:
        text = (
            "The model's mass beyond the limits could not be summed precisely, so the fit "
            "and the p-value may be off. Fit the model yourself, and use Prefitted()."
        )
        model.workspace.advise(Advice("censored fit", text))
    return fit


def _scattered(quadrature: Quadrature) -> Tensor:
    """The points, with the censored values scattered beyond their limits, to start a fit."""
    sides = quadrature.upper.isinf().double() - quadrature.lower.isinf().double()
    places = torch.arange(sides.numel(), device=sides.device).view_as(sides)
    return quadrature.points + sides * quadrature.spread * (places * 0.618 % 1)


def fit_on_grid(fit: Fit, dequantizer: Dequantizer) -> Fit:
    """From a fit to evenly spread values, that to values spread as the fitted model would.

    Spreading and refitting take turns until θ stops drifting. If the grid hides much of what the
    data say of θ, it then wanders, and its mean over a few more turns is taken.
    """

    def turn(theta: Tensor) -> Tensor:
        dequantizer.sweep(theta)
        return fit.refit_samples(dequantizer.points()[None]).thetas[0]

    thetas = [fit.theta, turn(fit.theta)]
    for _ in range(_MOST_STEPS):
        thetas.append(turn(thetas[-1]))
        earlier, later = _steps(fit.model, torch.stack(thetas[-3:]))
        settled = max(earlier @ earlier, later @ later) < _NEGLIGIBLE
        if settled or earlier @ later < 0:
            break
    thetas = thetas[-2:]
    for _ in range(0 if settled else _AVERAGED_STEPS):
        thetas.append(turn(thetas[-1]))
    dequantizer.settle(torch.stack(thetas).mean(0))
    return fit.moved_to(fit.model.with_points(dequantizer.points()))


def _steps(model: Model, thetas: Tensor) -> Tensor:
    """The steps between `thetas` as changes in the scores, scaled to about standard errors."""
    rows = slice(0, min(model.n, 1000))
    if model.no_score is None:
        values = model.scores(thetas, rows)
        values = values / values[-1].square().mean(0).sqrt()
    else:
        values = model.log_density(thetas, rows).detach()
    return values.diff(dim=0).flatten(1).nan_to_num(0.0) * (model.n / rows.stop) ** 0.5
