"""The discrepancy itself, and its derivatives in θ."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._data.reading import read_sample
from .._data.sample import Sample
from .._model.derivatives import Jacobian, check_derivatives
from .._model.model import Model, require_refittable, require_sound_scores
from .._model.suitability import require_rows
from .._runtime.errors import one_of
from .._runtime.modules import plain_autograd
from .._runtime.objects import device_of
from .._runtime.processes import with_averaged_gradients
from .._runtime.workspace import DEFAULT_MAX_MEMORY, Workspace
from ..families._automatic import as_family
from ..kernels import GaussianKernel, Kernel
from ..kernels._base import require_kernel
from .form import SteinForm, statistic_gradient, statistic_hessian
from .kernel_choice import DEFAULT_MAX_EXACT_ROWS, require_tractable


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
    """KSD²: the mean of the Stein core h(xᵢ, xⱼ) over i ≠ j ("u"), or over all pairs ("v").

    The first is equation (1) of Baier, Brück and Reimoser (arXiv 2510.22792), and both estimate
    E h(X, X′) of equation (2) (Liu, Lee and Jordan, ICML 2016).

    It is differentiable in x, and in the parameters of the model and the kernel, so it serves as a
    loss. Use the V form, or fresh batches: on a fixed batch, a flexible model can drive the U form
    towards −∞.
    Under `DistributedDataParallel`, `backward()` averages the gradients over the ranks.

    The values of different models cannot be compared, since each scales with its model's score.

    >>> from torchksd.families import Gaussian
    >>> model, x = Gaussian(1), torch.linspace(1, 3, 20)
    >>> ksd(model, x).backward()
    >>> bool(model.mean.grad < 0)
    True
    """
    differentiable = torch.is_grad_enabled()
    with plain_autograd():
        sample = read_sample(x, context, device=device_of(model), differentiable=differentiable)
        require_tractable(
            [_kernel(kernel)], len(sample), sample.x.shape[1:].numel(), max_exact_rows
        )
        evaluate = partial(_scored, model, sample, max_memory, differentiable)
        bound, scores = with_averaged_gradients(model, evaluate) if differentiable else evaluate()
        form = _form(bound, kernel, statistic, dtype=sample.dtype, differentiable=differentiable)
        return sample.returned(_finite(form.statistic(scores) / form.n))


def stein_matrix(
    model: Any, x: Any, kernel: Kernel | None = None, *, context: Any = None
) -> Tensor:
    """The (n, n) matrix h(xᵢ, xⱼ) = k sᵢ·sⱼ + sᵢ·∇₂k + sⱼ·∇₁k + tr ∇₁∇₂k.

    This is the Stein core of the paper's equation (3). Only the kernel's own parameters get
    gradients through it.

    >>> from torchksd.families import Gaussian
    >>> stein_matrix(Gaussian(1), [0.0, 2.0], GaussianKernel(1.0)).diagonal().tolist()
    [1.0, 5.0]
    """
    kernel = _kernel(kernel)
    is_learned = torch.is_grad_enabled() and any(p.requires_grad for p in kernel.parameters())
    with plain_autograd():
        sample = read_sample(x, context, device=device_of(model))
        bound, scores = _scored(model, sample, DEFAULT_MAX_MEMORY, differentiable=False)
        form = _form(bound, kernel, "v", dtype=sample.dtype, differentiable=is_learned)
        return sample.returned(_finite(form.matrix(scores)))


def ksd_gradient(
    model: Any, x: Any, kernel: Kernel | None = None, statistic: str = "u", *, context: Any = None
) -> Tensor:
    """∇_θ KSD² = mean ∇_θ h(xᵢ, xⱼ), of shape (p,).

    θ is the parameters that require grad, flattened in their order.

    >>> from torchksd.families import Gaussian
    >>> x = torch.linspace(1, 3, 20)  # to the right of the mean, so raising that lowers KSD²
    >>> bool(ksd_gradient(Gaussian(1, covariance=1.0), x) < 0)
    True
    """
    with plain_autograd():
        form, free = _in_theta(model, x, kernel, statistic, context)
        return free.sample.returned(_finite(statistic_gradient(form, free, free.initial) / form.n))


def ksd_hessian(
    model: Any, x: Any, kernel: Kernel | None = None, statistic: str = "u", *, context: Any = None
) -> Tensor:
    """∇²_θ KSD² = mean ∇²_θ h(xᵢ, xⱼ), of shape (p, p), with θ as in `ksd_gradient`.

    >>> from torchksd.families import Gaussian
    >>> ksd_hessian(Gaussian(1), torch.linspace(1, 3, 20)).shape
    torch.Size([2, 2])
    """
    with plain_autograd():
        form, free = _in_theta(model, x, kernel, statistic, context)
        jacobian = Jacobian(free, free.initial)
        return free.sample.returned(_finite(statistic_hessian(form, jacobian) / form.n))


def _kernel(kernel: Kernel | None) -> Kernel:
    return GaussianKernel() if kernel is None else require_kernel(kernel)


def _form(model: Model, kernel: Kernel | None, statistic: str, **options: Any) -> SteinForm:
    require_rows(model.n, 2)
    unbiased = one_of("statistic", statistic, ("u", "v")) == "u"
    return SteinForm(
        _kernel(kernel), model.points, model.context, model.workspace, unbiased=unbiased, **options
    )


def _scored(
    given: Any, sample: Sample, max_memory: float | str, differentiable: bool
) -> tuple[Model, Tensor]:
    """The model as it stands, and its scores."""
    require_rows(len(sample), 1)
    workspace = Workspace(sample.x.device, max_memory)
    model = Model(as_family(given), sample, workspace, differentiable=differentiable)
    scores = model.scores(model.initial[None], create_graph=differentiable)[0]
    require_sound_scores(model, scores)
    return model, scores


def _in_theta(
    given: Any, x: Any, kernel: Kernel | None, statistic: str, context: Any
) -> tuple[SteinForm, Model]:
    """The form, and the model as a function of θ, with its derivatives checked."""
    sample = read_sample(x, context, device=device_of(given))
    require_rows(len(sample), 1)
    model = Model(as_family(given), sample, Workspace(sample.x.device), fitted=True)
    require_refittable(model)
    form = _form(model, kernel, statistic)
    check_derivatives(model, model.initial)
    return form, model


def _finite(value: Tensor) -> Tensor:
    if not value.isfinite().all():
        raise ValueError(
            "The discrepancy is not finite. The scores may overflow, or the kernel's bandwidth "
            "may be undefined: whitening needs full rank, and the median needs distinct rows."
        )
    return value
