"""Fitting data that were recorded on a grid, by stochastic EM."""

import torch
from torch import Tensor

from .._model import Model, Spreader
from ._fit import Fit

_MOST_STEPS = 60
_AVERAGED_STEPS = 4
_NEGLIGIBLE = 0.1  # a step's squared length, in about standard errors


def fit_on_grid(fit: Fit, spreader: Spreader) -> Fit:
    """From a fit to evenly spread values, that to values spread as the fitted model would.

    Spreading and refitting take turns until θ stops drifting. If the grid hides much of what the
    data say of θ, it then wanders, and its mean over a few more turns is taken.
    """

    def turn(theta: Tensor) -> Tensor:
        spreader.sweep(theta)
        return fit.refit_samples(spreader.points()[None]).thetas[0]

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
    spreader.settle(torch.stack(thetas).mean(0))
    return fit.moved_to(fit.model.with_points(spreader.points()))


def _steps(model: Model, thetas: Tensor) -> Tensor:
    """The steps between `thetas` as changes in the scores, scaled to about standard errors."""
    rows = slice(0, min(model.n, 1000))
    if model.no_score is None:
        values = model.scores(thetas, rows)
        values = values / values[-1].square().mean(0).sqrt()
    else:
        values = model.log_density(thetas, rows).detach()
    return values.diff(dim=0).flatten(1).nan_to_num(0.0) * (model.n / rows.stop) ** 0.5
