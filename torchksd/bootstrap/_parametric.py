"""Simulate from the fitted model and refit (Key et al., JMLR 2025)."""

import torch
from torch import Tensor

from ..estimators._base import Solver
from ._draws import Draws
from ._scheme import Scheme


class Parametric(Scheme):
    """Each simulated sample is treated as the data were, so it sets its own bandwidth."""

    def replicates(self, part: slice) -> Tensor:
        points, thetas, failed = simulate_and_refit(self.solver, self.draws, part)
        scores = self.solver.model.on(points).scores(thetas)
        values = [form.statistics_on(points, scores) for form in self.forms]
        return torch.where(failed, torch.nan, torch.stack(values))


def simulate_and_refit(solver: Solver, draws: Draws, part: slice) -> tuple[Tensor, Tensor, Tensor]:
    """(b, n, d) points, their θ*, and which failed. The data and θ̂ stand in for a failure."""
    if draws.indices is not None:
        raise ValueError("bootstrap='parametric' simulates new data, so it takes no indices.")
    model = solver.model
    samples = draws.blocks(
        "samples", lambda size, seed: model.draw(solver.theta, size, seed), part, 4 * model.dim
    )
    points = model.evaluator.unconstrain(samples)
    failed = ~points.isfinite().flatten(1).all(1)
    points = torch.where(failed[:, None, None], model.points, points)
    thetas = solver.refit_samples(points, part.start)
    failed |= ~thetas.isfinite().all(1)
    return points, torch.where(failed[:, None], solver.theta, thetas), failed
