"""Mixtures of multivariate normals."""

import torch
from torch import Tensor, nn

from .._base import State, cholesky, identity, invert_positive, matvec, positive_int
from ._base import Family, as_matrix, zeros
from ._gaussian import normal_log_density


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
        self.covariances = nn.Parameter(identity(self.dim, means).repeat(count, 1, 1))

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
        gaps = as_matrix(x, self.dim) - self.means.to(x.device)[:, None]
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
