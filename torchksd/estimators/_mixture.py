"""EM for a Gaussian mixture, over a batch of weights."""

import torch
from torch import Tensor

from .._runtime.errors import FitError
from .._runtime.seeds import generator
from .._runtime.tensors import cholesky, diagonal, identity, invert_lower, matvec, outer
from ._bfgs import Problems, measure
from ._numerical import NumericalFit

_STARTS = 10
_STEPS = 100  # EM is slow where components overlap, so Newton-type steps finish the rest
_TOLERANCE = 1e-9
_COLLAPSED = 1e-10  # a component's variance, relative to the data's


class ExpectationMaximization(NumericalFit):
    """EM (Dempster, Laird and Rubin, 1977): responsibilities rᵢₖ ∝ πₖ·N(zᵢ; μₖ, Σₖ), then moments.

    The state of one fit is each component's meanᵢ wᵢrᵢₖ·(1, zᵢ, zᵢzᵢᵀ), with z standardised.
    """

    failure = "a component collapsed onto too few rows, or they did not converge"
    has_dear_refits = False

    def __post_init__(self) -> None:
        self.count = self.model.layout.shapes["logits"][0]
        self.center = self.model.points.mean(0)
        self.spread = self.model.points.std(0)
        self.z = (self.model.points - self.center) / self.spread
        super().__post_init__()

    def _estimate(self) -> Tensor:
        weights = self.model.row_weights(_STARTS)
        thetas = self._iterate(self._starts(), weights)
        losses = self.objective.value(thetas, weights)
        # A component on a handful of rows has a high likelihood and means nothing.
        rows = self.model.layout.unflatten(thetas)["logits"].softmax(1).amin(1) * self.model.n
        losses = torch.where(losses.isfinite() & (rows > self.model.dim + 1), losses, torch.inf)
        if not losses.isfinite().any():
            raise FitError(
                f"From every start, one of the {self.count} components collapsed onto a few "
                "rows. Use fewer components, or remove outliers and repeated rows."
            )
        values = self.model.layout.unflatten(thetas[losses.argmin()])
        order = values["means"][:, 0].argsort()
        return self.model.layout.flatten({name: value[order] for name, value in values.items()})

    def _solve(self, weights: Tensor) -> Tensor:
        values = self.model.layout.unflatten(self.theta)
        means = (values["means"] - self.center) / self.spread
        moments = _moments(means, values["covariances"] / outer(self.spread))
        sums = moments * values["logits"].softmax(0)[:, None]
        return self._iterate(sums.repeat(len(weights), 1, 1), weights)

    def _iterate(self, sums: Tensor, weights: Tensor) -> Tensor:
        """θ after EM from `sums`; NaN where a component collapsed."""
        active = torch.arange(len(sums), device=sums.device)
        for _ in range(_STEPS):
            stepped = self._step(sums[active], weights[active])
            moving = (stepped - sums[active]).abs().amax((1, 2)) > _TOLERANCE
            sums[active] = stepped
            active = active[moving]
            if not len(active):
                break
        thetas = self._theta(sums)
        if len(active):
            problems, near = Problems(self.objective, weights[active]), thetas[active]
            thetas[active] = self._converge(problems, near, measure(problems, near))
        factors = cholesky(self.model.layout.unflatten(thetas)["covariances"] / outer(self.spread))
        sound = (diagonal(factors).square() > _COLLAPSED).flatten(1).all(1)
        return torch.where(sound[:, None], thetas, torch.nan)

    def _step(self, sums: Tensor, weights: Tensor) -> Tensor:
        shares, means, covariances = self._unpack(sums)
        root = invert_lower(cholesky(covariances))
        precision = root.mT @ root
        linear = matvec(precision, means)
        constant = shares.log() + diagonal(root).log().sum(-1) - (linear * means).sum(-1) / 2
        natural = torch.cat([constant[..., None], linear, -precision.flatten(2) / 2], -1)
        total = torch.zeros_like(sums)
        row_bytes = 8 * (3 * len(sums) * self.count + sums.shape[-1])
        for rows in self.model.workspace.slices_in_cache(self.model.n, row_bytes):
            features = _moments(self.z[rows])
            total += (natural @ features.T).softmax(1).mul_(weights[:, None, rows]) @ features
        return total / self.model.n

    def _unpack(self, sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The components' shares, means and covariances."""
        dim = self.model.dim
        moments = sums[..., 1:] / sums[..., :1]
        means = moments[..., :dim]
        return sums[..., 0], means, moments[..., dim:].unflatten(-1, (dim, dim)) - outer(means)

    def _theta(self, sums: Tensor) -> Tensor:
        shares, means, covariances = self._unpack(sums)
        means = self.center + self.spread * means
        covariances = covariances * outer(self.spread)
        values = {"logits": shares.log(), "means": means, "covariances": covariances}
        return self.model.layout.flatten(values)

    def _starts(self) -> Tensor:
        """Centres spread out as in k-means++, from a fixed seed so that θ̂ depends only on x."""
        z = self.z[self.model.sample.typical_rows][:: max(1, self.model.n // 2000)]
        source = generator(0)
        gaps = z.new_ones(_STARTS, len(z))
        centers = []
        for index in range(self.count):
            chosen = torch.multinomial(gaps.cpu() + 1e-12, 1, generator=source)[:, 0]
            centers.append(z[chosen.to(z.device)])
            squared = (z - centers[-1][:, None]).square().sum(-1)
            gaps = torch.minimum(gaps, squared) if index else squared
        covariance = identity(self.model.dim, z) / self.count
        return _moments(torch.stack(centers, 1), covariance) / self.count


def _moments(means: Tensor, covariances: Tensor | None = None) -> Tensor:
    """E(1, z, zzᵀ) side by side, for normal laws; or with no covariances, for single points."""
    second = outer(means) if covariances is None else covariances + outer(means)
    return torch.cat([torch.ones_like(means[..., :1]), means, second.flatten(-2)], -1)
