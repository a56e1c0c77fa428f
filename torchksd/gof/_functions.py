"""The discrepancy itself, and its derivatives in θ."""

from typing import Any

import torch
from torch import Tensor

from .._base.modules import plain_autograd
from .._base.options import one_of
from .._base.sample import Sample, read_sample
from .._base.workspace import DEFAULT_MAX_MEMORY, Workspace
from ..families._binding import bind
from ..families._bound import BoundModel, require_finite_scores
from ..families._jacobian import Jacobian
from ..families._parametric import ParametricModel
from ..families._smoothness import check_derivatives
from ..families._wrappers import as_family
from ..kernels import GaussianKernel, Kernel
from ..kernels._base import require_kernel
from ..stein._derivatives import statistic_gradient, statistic_hessian
from ..stein._form import SteinForm
from ._checks import DEFAULT_MAX_EXACT_ROWS, require_rows, require_tractable
from ._fitting import parametrize


def ksd(
    model: Any,
    x: Any,
    kernel: Kernel | None = None,
    statistic: str = "u",
    *,
    context: Any = None,
    max_memory: float | str = DEFAULT_MAX_MEMORY,
    max_exact_rows: int = DEFAULT_MAX_EXACT_ROWS,
) -> Tensor:
    """KSD², as the U- or V-statistic of the Stein core h.

    It is differentiable in the model's parameters and in x, so it serves as a loss.

    >>> from torchksd.families import Gaussian
    >>> model, x = Gaussian(1), torch.linspace(1, 3, 20)
    >>> ksd(model, x).backward()
    >>> bool(model.mean.grad < 0)
    True
    """
    differentiable = torch.is_grad_enabled()
    with plain_autograd():
        sample = read_sample(x, context, differentiable=differentiable)
        require_tractable([_kernel(kernel)], len(sample), max_exact_rows)
        form, scores = _evaluate(model, sample, kernel, statistic, max_memory, differentiable)
        return _finite(form.statistic(scores) / form.n).to(sample.dtype)


def stein_matrix(
    model: Any, x: Any, kernel: Kernel | None = None, *, context: Any = None
) -> Tensor:
    """The (n, n) matrix h(xᵢ, xⱼ) = k sᵢ·sⱼ + sᵢ·∇₂k + sⱼ·∇₁k + tr ∇₁∇₂k, with no gradient.

    >>> from torchksd.families import Gaussian
    >>> stein_matrix(Gaussian(1), [0.0, 2.0], GaussianKernel(1.0)).diagonal().tolist()
    [1.0, 5.0]
    """
    with plain_autograd():
        sample = read_sample(x, context)
        form, scores = _evaluate(model, sample, kernel, "v", DEFAULT_MAX_MEMORY, False)
        return _finite(form.matrix(scores)).to(sample.dtype)


def ksd_gradient(
    model: Any, x: Any, kernel: Kernel | None = None, statistic: str = "u", *, context: Any = None
) -> Tensor:
    """∇_θ KSD², of shape (p,). θ is the parameters that require grad, flattened in their order."""
    with plain_autograd():
        form, parametric, dtype = _in_theta(model, x, kernel, statistic, context)
        return _finite(statistic_gradient(form, parametric, parametric.initial) / form.n).to(dtype)


def ksd_hessian(
    model: Any, x: Any, kernel: Kernel | None = None, statistic: str = "u", *, context: Any = None
) -> Tensor:
    """∇²_θ KSD², of shape (p, p), with θ as in `ksd_gradient`."""
    with plain_autograd():
        form, parametric, dtype = _in_theta(model, x, kernel, statistic, context)
        jacobian = Jacobian(parametric, parametric.initial)
        return _finite(statistic_hessian(form, jacobian) / form.n).to(dtype)


def _kernel(kernel: Kernel | None) -> Kernel:
    return GaussianKernel() if kernel is None else require_kernel(kernel)


def _form(
    bound: BoundModel, kernel: Kernel | None, statistic: str, workspace: Workspace, **options: Any
) -> SteinForm:
    require_rows(len(bound.points), 2)
    unbiased = one_of("statistic", statistic, ("u", "v")) == "u"
    return SteinForm(
        _kernel(kernel), bound.points, bound.context, workspace, unbiased=unbiased, **options
    )


def _evaluate(
    model: Any,
    sample: Sample,
    kernel: Kernel | None,
    statistic: str,
    max_memory: float | str,
    differentiable: bool,
) -> tuple[SteinForm, Tensor]:
    require_rows(len(sample), 1)
    workspace = Workspace(sample.x.device, max_memory)
    bound = bind(as_family(model), sample, differentiable=differentiable)
    scores = bound.scores(slice(0, len(sample)), workspace, create_graph=differentiable)
    require_finite_scores(scores, bound.positions)
    bound.require_separate_rows(scores)
    options = {"dtype": sample.dtype, "differentiable": differentiable}
    return _form(bound, kernel, statistic, workspace, **options), scores


def _in_theta(
    model: Any, x: Any, kernel: Kernel | None, statistic: str, context: Any
) -> tuple[SteinForm, ParametricModel, torch.dtype]:
    sample = read_sample(x, context)
    workspace = Workspace(sample.x.device)
    parametric = parametrize(as_family(model), sample, workspace)
    form = _form(parametric.bound, kernel, statistic, workspace)
    check_derivatives(parametric, parametric.initial)
    return form, parametric, sample.dtype


def _finite(value: Tensor) -> Tensor:
    if not value.isfinite().all():
        raise ValueError(
            "The discrepancy is not finite. The scores may overflow, or the kernel's bandwidth "
            "may be undefined: whitening needs full rank, and the median needs distinct rows."
        )
    return value
