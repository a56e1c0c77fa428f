"""Fitting data that were recorded on a grid, by stochastic EM."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..families._cells import Spreader
from ..families._model import Model
from ._fit import Fit

_MOST_STEPS = 16
_SETTLED = 0.05  # a step's squared length, in about standard errors


def fit_on_grid(model: Model, spreader: Spreader, fit_to: Callable[[Model], Fit]) -> Fit:
    """The fit to values that are spread over their cells as the fitted model would spread them.

    Spreading and refitting take turns. Where the grid hides much of what the data say of θ, the
    steps never settle, and the mean of the later ones is taken.
    """
    fit = fit_to(model)
    thetas = [fit.theta]
    for step in range(_MOST_STEPS):
        spreader.sweep(thetas[-1])
        thetas.append(fit.refit_samples(spreader.points()[None]).thetas[0])
        if step and _squared_step(model, thetas[-3:]) < _SETTLED:
            break
    spreader.settle(torch.stack(thetas[len(thetas) // 2 :]).mean(0))
    return fit_to(model.with_points(spreader.points()))


def _squared_step(model: Model, thetas: list[Tensor]) -> float:
    """The largest of the steps between `thetas`, by how much they change the scores."""
    if model.no_score is not None:
        return torch.inf
    scores = model.scores(torch.stack(thetas), slice(0, min(model.n, 1000)))
    changes = scores.diff(dim=0).square().mean(1) / scores[-1].square().mean(0)
    return model.n * float(changes.max())
