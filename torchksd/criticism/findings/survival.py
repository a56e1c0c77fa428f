"""The plot of censored values."""

import torch

from ..._data import Sample, flatten_rows
from ..features.places import quantiles
from ..pool.censoring import kaplan_meier
from ..pool.points import Pool
from .views import View, curve_view

_POINTS = 40


def survival_view(sample: Sample, pool: Pool) -> View:
    """Kaplan and Meier's curve beside the model's, for the column and the side with most limits."""
    assert sample.censored is not None
    sides = flatten_rows(sample.censored)[pool.numbers]
    index = int(sides.abs().sum(0).argmax())
    side = 1 if sides[:, index].sum() >= 0 else -1
    is_exact = sides[:, index] != side
    # The few on the other side count as they were completed.
    x = side * pool.x[:, 0, index].where(is_exact, flatten_rows(sample.x)[pool.numbers, index])
    kept = ~x.isnan()
    weights = (torch.ones_like(x) if pool.weights is None else pool.weights)[kept]
    at = quantiles(x, [step / _POINTS for step in range(_POINTS + 1)]).unique()
    data = kaplan_meier(x[kept], is_exact[kept], weights, at)
    draws = side * pool.x[kept, 1:, index]
    model = torch.stack([weights @ (draws > point).to(weights).mean(1) for point in at])
    label = f"share {'above' if side > 0 else 'below'} it, by Kaplan–Meier"
    return curve_view(pool.names[index], label, side * at, data, model / weights.sum())
