"""The MMD core between the data and as many draws of the fitted model."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from .._advice import dependent_rows
from .._base import Workspace, derive
from .._model import Model
from ..estimators import Fit, as_estimator
from ..families import as_family
from ..gof import Plan, ResamplingTest, fit_sample, options_of, whitens
from ..kernels import GaussianKernel, Gram, Kernel, require_kernel


class SamplerTest(ResamplingTest):
    def _configure(self, family: Any, estimator: Any, kernel: Kernel | None) -> None:
        self.family = as_family(family)
        self.estimator = as_estimator(estimator, self.family)
        default = GaussianKernel(whiten=whitens(self.family, fitted=True))
        self.kernel = default if kernel is None else require_kernel(kernel)

    def _fit(self, x: Any, seed: int) -> tuple[Fit, Tensor]:
        """The fit, and n draws at θ̂ in the coordinates of its points."""
        plan = Plan(self.family, self.estimator, self.kernel, **options_of(self))
        sample = plan.read(x)
        fit = fit_sample(plan, sample, plan.workspace(sample), seed)
        fit.model.workspace.advise(dependent_rows(fit.model.points, seed))
        return fit, model_points(fit.model, fit.theta, derive(seed, "model"))


def model_points(model: Model, theta: Tensor, seed: int) -> Tensor:
    return model.to_points(model.draw(theta, 1, seed)[0])


def core_strips(
    kernel: Gram, within: tuple[Tensor, Tensor], across: tuple[Tensor, Tensor], workspace: Workspace
) -> Iterator[tuple[slice, Tensor]]:
    """Strips of k(xᵢ,xⱼ) + k(yᵢ,yⱼ) − k(aᵢ,bⱼ) − k(bᵢ,aⱼ), for within (x, y) and across (a, b)."""
    (x, y) = within
    (a, b) = across
    for rows in workspace.slices_in_cache(len(x), 64 * len(x)):
        yield (
            rows,
            kernel(x[rows], x) + kernel(y[rows], y) - kernel(a[rows], b) - kernel(b[rows], a),
        )
