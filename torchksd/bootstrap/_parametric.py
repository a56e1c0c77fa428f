"""Simulate from the fitted model and refit (Key et al., JMLR 2025)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..estimators import Fit, Refits
from ..stein import SteinForm
from ._draws import Draws
from ._loop import Replicates
from ._scheme import Scheme


class Parametric(Scheme):
    """Each simulated sample is treated as the data were, so it sets its own bandwidth."""

    resamples_rows = False

    def __init__(self, fit: Fit, forms: Sequence[SteinForm]) -> None:
        if fit.model.sample.weights is not None:
            raise ValueError(
                "bootstrap='parametric' cannot use weights, since the model does not say what "
                "weight a simulated row would have. Use bootstrap='recentered' or 'projected'."
            )
        super().__init__(fit, forms)
        self.statistics = self._statistics()

    def replicates(self, draws: Draws, part: slice) -> Replicates:
        points, refits = simulate_and_refit(self.fit, draws, part)
        scores = self.fit.model.with_points(points).scores(refits.thetas)
        values = torch.stack([form.statistics_on(points, scores) for form in self.forms])
        return Replicates.of_refits(self.statistics, values, refits)


def simulate_and_refit(fit: Fit, draws: Draws, part: slice) -> tuple[Tensor, Refits]:
    """(b, n, d) points and their fits. The data stand in for a sample that is not finite."""
    if draws.indices is not None:
        raise ValueError("bootstrap='parametric' simulates new data, so it takes no indices.")
    model = fit.model
    samples = draws.in_batches(
        "samples", lambda size, seed: model.draw(fit.theta, size, seed), part, 4 * model.dim
    )
    points = model.to_points(samples)
    spoiled = ~points.isfinite().flatten(1).all(1)
    points = torch.where(spoiled[:, None, None], model.points, points)
    refits = fit.refit_samples(points, part.start)
    return points, Refits(refits.thetas, refits.failed | spoiled, refits.reason)
