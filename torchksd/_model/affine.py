"""Scores that are affine in x, as the Gaussian's are. A whole batch of them is one product."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base import invert_positive
from .model import Model


class AffineScores(NamedTuple):
    """s(x) = A·(1, x − center), for each of b values of θ."""

    coefficients: Tensor  # A, (b, d, 1 + d)
    center: Tensor  # near the means, so that a large offset loses no digits

    def features(self, points: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(points[:, :1]), points - self.center], 1)


def affine_scores(model: Model, thetas: Tensor) -> AffineScores | None:
    """None unless the model is a Gaussian, whose score is Σ⁻¹(μ − x)."""
    if not model.traits.is_set_by_moments or model.support is not None:
        return None
    values = model.convention.state | model.layout.unflatten(thetas)
    means = values["mean"].expand(len(thetas), -1)
    precisions = invert_positive(values["covariance"]).expand(len(thetas), -1, -1)
    intercepts = precisions @ (means - means[0])[..., None]
    return AffineScores(torch.cat([intercepts, -precisions], -1), means[0])
