"""The multivariate normal family, and mixtures of it."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._runtime.devices import taken_to
from .._runtime.errors import positive_int
from .._runtime.modules import State
from .._runtime.tensors import cholesky, diagonal, invert_lower, invert_positive, matvec, transform
from ._base import Family, as_matrix, as_parameter_value, zeros


class Gaussian(Family):
    """N(mean, covariance) in `dim` dimensions. What is given stays fixed; the rest is fitted.

    Args:
        mean: shape (dim,), or one number for every coordinate.
        covariance: shape (dim, dim), or (dim,) variances, or one variance.

    >>> Gaussian(2, covariance=4.0).score(torch.tensor([[2.0, -4.0]])).tolist()
    [[-0.5, 1.0]]
    """

    dim: int
    _normalized = True
    _fitted_by_default = True
    _closed_form = ("gaussian", {"mean", "covariance"})
    _exact_derivatives = True

    def __init__(self, dim: int, mean: Any = None, covariance: Any = None) -> None:
        super().__init__()
        self.dim = dim = positive_int("dim", dim)
        center = zeros(dim) if mean is None else as_parameter_value(mean, "mean")
        if center.shape not in ((), (dim,)):
            raise ValueError(f"mean must have shape ({dim},); got {tuple(center.shape)}.")
        variances = center.new_ones(dim)
        matrix = variances.diag() if covariance is None else _as_covariance(covariance, dim)
        self.mean = nn.Parameter(center.expand(dim).clone(), requires_grad=mean is None)
        self.covariance = nn.Parameter(matrix, requires_grad=covariance is None)

    def score(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        gap = taken_to(self.mean, x.device)[:, None] - as_matrix(x, self.dim).mT.contiguous()
        score = transform(invert_positive(self.covariance.to(gap)), gap).mT
        return score.to(x.dtype).reshape(x.shape)

    def _log_density(self, x: Tensor, context: Tensor | None) -> Tensor:
        gap = as_matrix(x, self.dim) - taken_to(self.mean, x.device)
        return normal_log_density(gap, self.covariance.to(gap)).to(x.dtype)

    def _draw(self, n: int, context: Tensor | None) -> Tensor:
        noise = torch.randn(n, self.dim, dtype=self.mean.dtype, device=self.mean.device)
        return self.mean + noise @ cholesky(self.covariance).mT

    def _numbers_per_row(self, dim: int) -> int:
        return dim

    def _count_free(self) -> int:
        entries = self.dim * (self.dim + 1) // 2
        return self.dim * self.mean.requires_grad + entries * self.covariance.requires_grad

    def _fewest_rows(self) -> int:
        return self.dim + 2 if self.covariance.requires_grad else 1

    def _fits_full_covariance(self) -> bool:
        return self.covariance.requires_grad

    def extra_repr(self) -> str:
        return f"dim={self.dim}"


def normal_log_density(gap: Tensor, covariance: Tensor) -> Tensor:
    """For gaps x − mean of shape (..., n, d) and covariances of shape (..., d, d)."""
    factor = cholesky(covariance)
    squared = (gap @ invert_lower(factor).mT).square().sum(-1)
    log_volume = diagonal(factor).log().sum(-1, keepdim=True)
    return -0.5 * (squared + gap.shape[-1] * math.log(2 * math.pi)) - log_volume


def _as_covariance(covariance: Any, dim: int) -> Tensor:
    matrix = as_parameter_value(covariance, "covariance")
    if matrix.shape in ((), (dim,)):
        matrix = torch.diag_embed(matrix.expand(dim))
    if matrix.shape != (dim, dim):
        raise ValueError(f"covariance must have shape ({dim}, {dim}); got {tuple(matrix.shape)}.")
    spread = diagonal(matrix).abs().sqrt()
    symmetric = ((matrix - matrix.T).abs() <= 1e-5 * spread[:, None] * spread).all()
    if not symmetric or cholesky(matrix).isnan().any():
        raise ValueError("covariance must be symmetric and positive definite.")
    return matrix


class GaussianMixture(Family):
    """Σₖ weightsₖ·N(meansₖ, covariancesₖ), with full covariances, all fitted.

    >>> GaussianMixture(2, 3).sample(5, rng=0).shape
    torch.Size([5, 2])
    """

    dim: int
    _normalized = True
    _fitted_by_default = True
    _closed_form = ("mixture", {"logits", "means", "covariances"})
    _exact_derivatives = True

    def __init__(self, dim: int, n_components: int) -> None:
        super().__init__()
        self.dim = positive_int("dim", dim)
        self.n_components = count = positive_int("n_components", n_components)
        means = zeros(count, self.dim)
        means[:, 0] = 2 * torch.arange(count, device="cpu") - (count - 1)
        self.logits = nn.Parameter(zeros(count))
        self.means = nn.Parameter(means)
        self.covariances = nn.Parameter(torch.ones_like(means).diag_embed())

    @property
    def weights(self) -> Tensor:
        """The mixing weights, of shape (n_components,)."""
        return self.logits.softmax(0)

    def score(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        gaps, joint = self._components(x)
        pulls = -gaps @ invert_positive(self.covariances.to(gaps))
        return (joint.softmax(0)[..., None] * pulls).sum(0).to(x.dtype).reshape(x.shape)

    def _log_density(self, x: Tensor, context: Tensor | None) -> Tensor:
        return self._components(x)[1].logsumexp(0).to(x.dtype)

    def _components(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """x − meansₖ, of shape (K, n, d), and log p(x, k), of shape (K, n)."""
        gaps = as_matrix(x, self.dim) - taken_to(self.means, x.device)[:, None]
        log_weights = self.logits.to(gaps).log_softmax(0)[:, None]
        return gaps, log_weights + normal_log_density(gaps, self.covariances.to(gaps))

    def _draw(self, n: int, context: Tensor | None) -> Tensor:
        labels = torch.multinomial(self.weights, n, replacement=True)
        noise = torch.randn(n, self.dim, dtype=self.means.dtype, device=self.means.device)
        # A gradient would miss the labels' dependence on the weights.
        return (self.means[labels] + matvec(cholesky(self.covariances)[labels], noise)).detach()

    def _named_values(self) -> State:
        return {"weights": self.weights, "means": self.means, "covariances": self.covariances}

    def _as_parameters(self, values: State) -> State:
        return values | ({"logits": values["weights"].log()} if "weights" in values else {})

    def _fewest_rows(self) -> int:
        return self.n_components * (self.dim + 2)

    def _numbers_per_row(self, dim: int) -> int:
        return 4 * (dim + 1) * self.n_components

    def _count_free(self) -> int:
        return self.n_components * (self.dim + 1) * (self.dim + 2) // 2 - 1

    def extra_repr(self) -> str:
        return f"dim={self.dim}, n_components={self.n_components}"
