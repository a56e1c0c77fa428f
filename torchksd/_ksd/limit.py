"""The limit law of n·KSD² at θ̂ under the null hypothesis."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._runtime.errors import positive_int
from .._runtime.seeds import Rng, derive, draw_seed, generator
from .._runtime.workspace import Workspace


@dataclass(frozen=True, eq=False)
class LimitDraws:
    """Draws of Z₁, Z₂ᵀZ₃ and ½·Z₃ᵀH*Z₃, each of shape (size,), and their `total`.

    The last two are the cost of estimation.

    >>> LimitDraws(torch.tensor([1.0]), torch.tensor([-2.0]), torch.tensor([0.5])).total
    tensor([-0.5000])
    """

    degenerate: Tensor  # Z₁
    cross: Tensor  # Z₂ᵀZ₃
    quadratic: Tensor  # ½·Z₃ᵀH*Z₃

    @property
    def total(self) -> Tensor:
        return self.degenerate + self.cross + self.quadratic


@dataclass(frozen=True, eq=False)
class LimitLaw:
    """Z₁ + Z₂ᵀZ₃ + ½·Z₃ᵀH*Z₃, written in n independent standard normals Tⱼ.

    This is Theorem 1 of Baier, Brück and Reimoser (arXiv 2510.22792), with the factor ½ of the
    second-order Taylor term, which the paper omits.

    Attributes:
        eigenvalues: (n,) λⱼ, falling; Z₁ = Σⱼ λⱼ(Tⱼ² − 1).
        hessian: (p, p) H*, the Hessian of KSD² in θ under the null hypothesis.
        loadings: (n, 2p); (Z₂, Z₃) = Σⱼ Tⱼ·loadingsⱼ. Z₂ is the limit of √n·∇_θKSD², and Z₃
            that of √n·(θ̂ − θ₀).

    >>> from torchksd.families import Gaussian
    >>> law = limit_law(Gaussian(1), Gaussian(1).sample(50, rng=0))
    >>> law.covariance.shape, law.sample(10, rng=0).total.shape
    (torch.Size([4, 4]), torch.Size([10]))
    """

    eigenvalues: Tensor
    hessian: Tensor
    loadings: Tensor

    @property
    def covariance(self) -> Tensor:
        """Of (Z₂, Z₃), with shape (2p, 2p)."""
        return self.loadings.T @ self.loadings

    def sample(self, size: int, *, rng: Rng = None) -> LimitDraws:
        """`size` independent draws of the three terms."""
        values, device = self.eigenvalues, self.eigenvalues.device
        terms = []
        source = generator(derive(draw_seed(rng), "limit"), device)
        for part in Workspace(device).slices_in_cache(positive_int("size", size), 16 * len(values)):
            normals = values.new_empty(part.stop - part.start, len(values))
            normals.normal_(generator=source)
            slope, error = (normals @ self.loadings).chunk(2, 1)
            bend = (error @ self.hessian * error).sum(1) / 2
            terms.append(torch.stack([(normals**2 - 1) @ values, (slope * error).sum(1), bend]))
        return LimitDraws(*torch.cat(terms, 1))
