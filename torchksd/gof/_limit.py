"""The limit law of the statistic under the null hypothesis (Theorem 1, with the factor ½)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._advice import hidden_boundary
from .._base import (
    Rng,
    Workspace,
    derive,
    device_of,
    draw_seed,
    generator,
    plain_autograd,
    positive_int,
)
from .._data import read_sample
from .._model import Jacobian, check_derivatives
from ..estimators import as_estimator
from ..families import as_family
from ..kernels import Kernel, SumKernel
from ..stein import SteinForm, gram_and_loadings
from ._driver import fit_sample
from ._kernels import members_for
from ._plan import Plan

_MOST_ROWS = 10_000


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
        values = self.eigenvalues
        device = self.eigenvalues.device
        terms = []
        source = generator(derive(draw_seed(rng), "limit"), device)
        for part in Workspace(device).slices_in_cache(positive_int("size", size), 16 * len(values)):
            normals = values.new_empty(part.stop - part.start, len(values))
            normals.normal_(generator=source)
            slope, error = (normals @ self.loadings).chunk(2, 1)
            bend = (error @ self.hessian * error).sum(1) / 2
            terms.append(torch.stack([(normals**2 - 1) @ values, (slope * error).sum(1), bend]))
        return LimitDraws(*torch.cat(terms, 1))


def limit_law(
    family: Any, x: Any, estimator: Any = None, kernel: Kernel | None = None, *, context: Any = None
) -> LimitLaw:
    """Estimate the limit of the U-statistic n·KSD² at θ̂. Arguments as in `CompositeKSDTest`.

    >>> from torchksd.families import Gaussian
    >>> draws = limit_law(Gaussian(1), Gaussian(1).sample(200, rng=0)).sample(5000, rng=0)
    >>> bool(draws.total.mean() < draws.degenerate.mean())
    True
    """
    with plain_autograd():
        family = as_family(family)
        sample = read_sample(x, context, device=device_of(family))
        n = len(sample)
        if n > _MOST_ROWS:
            raise ValueError(
                f"limit_law decomposes an n×n matrix; pass at most {_MOST_ROWS:,} rows, not {n:,}."
            )
        plan = Plan(family, as_estimator(estimator, family), kernel)
        fit = fit_sample(plan, sample, plan.workspace(sample), seed=0)
        model = fit.model
        model.workspace.advise(hidden_boundary(model, fit.theta))
        influence = fit.influence()
        check_derivatives(model, fit.theta)
        chosen = SumKernel(*(member.kernel for member in members_for(kernel, "u", fit)))
        form = SteinForm(chosen, model.points, model.context, model.workspace, unbiased=False)
        core = form.matrix(fit.scores)
        centered = core - core.mean(0) - core.mean(1, keepdim=True) + core.mean()
        values, vectors = torch.linalg.eigh(centered / n)
        basis = vectors.flip(1).T  # an eigenvector a row, the largest eigenvalue's first
        gram, slopes = gram_and_loadings(form, Jacobian(model, fit.theta), fit.scores)
        gradient_loadings = 2 * basis @ (slopes - slopes.mean(0)) / n
        loadings = torch.cat([gradient_loadings, influence(basis)], 1) * n**0.5
        return LimitLaw(*(t.to(sample.dtype) for t in (values.flip(0), gram + gram.T, loadings)))
