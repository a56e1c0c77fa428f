"""Maximum likelihood when some values are only a bound."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from .._base import Advice, FitError
from .._model import Model, OpenCells
from ._descent import measure
from ._fit import Fit
from ._numerical import NumericalFit
from ._objectives import LogLoss, Objective

_FINEST = 2
_SETTLED = 0.05**2  # how far finer nodes may move θ, in squared standard errors
_HARMLESS = 0.3**2


class CensoredLogLoss(LogLoss):
    def __init__(self, model: Model, fineness: int = 0) -> None:
        super().__init__(model)
        self.fineness = fineness
        self.cells = OpenCells(model, fineness)

    def piece(self, theta: Tensor, weights: Tensor, rows: slice) -> Tensor:
        values = self.cells.log_likelihood(theta, rows, at=self.model.inside_for(weights, rows))
        return -(weights * values).sum(1) / self.model.n

    def select(self, members: Tensor) -> Objective:
        if self.model.points.ndim == 2:
            return self
        return CensoredLogLoss(self.model.with_points(self.model.points[members]), self.fineness)

    def slices(self, size: int, order: int) -> list[slice]:
        return super().slices(size * self.cells.points_per_row, order)

    def sound(self, theta: Tensor) -> Tensor:
        """Only an exact row's likelihood can grow without bound."""
        exact = (~self.cells.is_open).nonzero()[:, 0]
        if not len(exact):
            return theta.isfinite().all(1)
        context = None if self.model.context is None else self.model.context[exact]
        on_exact = self.model.with_points(self.model.points[..., exact, :], context)
        return LogLoss(on_exact).sound(theta)


def fit_censored(model: Model, fit_exact: Callable[[Model], Fit]) -> Fit:
    """With nodes so fine that finer ones would not move θ. `fit_exact` gives the start."""
    cells = OpenCells(model)
    if (cells.sides.sum(0).abs() == model.n).any():
        raise FitError(
            "In a column of x, every value is censored on the same side, so the likelihood has no "
            "maximum. censored= must be True where the value was not seen, unlike an event flag."
        )
    start = fit_exact(model.with_points(cells.filled())).theta
    weights = model.row_weights()
    for fineness in range(_FINEST + 1):
        fit = NumericalFit(model, partial(CensoredLogLoss, fineness=fineness), start=start)
        start = fit.theta
        slope = CensoredLogLoss(model, fineness + 1).value_and_gradient(start[None], weights)[1]
        error = measure(fit.objective, start[None], weights).distance(slope)
        if error < _SETTLED:
            return fit
    if not error < _HARMLESS:
        model.workspace.advise(
            Advice(
                "censored fit",
                "The model's mass beyond the limits could not be summed precisely, so the fit "
                "and the p-value may be off. Fit the model yourself, and use Prefitted().",
            )
        )
    return fit
