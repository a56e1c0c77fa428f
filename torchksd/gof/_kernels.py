"""From the `kernel=` argument to one form for each kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import nn

from .._model import traits_of
from ..estimators import Fit
from ..families import Family
from ..kernels import (
    BalancedKernel,
    GaussianKernel,
    Kernel,
    RandomFeatures,
    balancing,
    local_spread,
    require_kernel,
)
from ..stein import RowWeights, SteinForm
from ._bandwidths import scaled_variances

KernelChoice = Kernel | Sequence[Kernel] | str | None

# Each scale c of "aggregate", with its share of α: from fine ripples to wide shifts.
_GRID = {0.12: 0.08, 0.25: 0.14, 0.5: 0.26, 0.7: 0.2, 2.0: 0.32}
_DEFAULT_SCALE = 0.5
_MOST_COLUMNS_FOR_RIPPLES = 8  # in more, no two rows are neighbours at a scale below 0.25
_AMPLE_ROWS_PER_PARAMETER = 12
_CLUSTERED = 0.5  # a local spread this far below the data's is taken for that of clusters
_FLOAT32_VARIANCE = 1e3  # in squared bandwidths; wider data lose too many digits


class Member(NamedTuple):
    """One kernel of a test."""

    kernel: Kernel
    statistic: str
    scale: float | None = None  # its c; None if the kernel is the user's
    weight: float | None = None  # its share of α, in a grid


def whitens(family: Family, fitted: bool) -> bool:
    """Whitening by the data's covariance suits only a family that fits it."""
    return fitted and traits_of(family).fits_full_covariance


def choose_kernels(kernel: KernelChoice, whiten: bool) -> list[Kernel]:
    """The kernels as they stand before the scores are known."""
    if kernel is None:
        return [GaussianKernel(scale=_DEFAULT_SCALE, whiten=whiten)]
    if isinstance(kernel, str):
        if kernel != "aggregate":
            raise ValueError(
                "kernel must be a Kernel such as GaussianKernel(), a list of them, 'aggregate' or "
                f"None; got {kernel!r}."
            )
        return [GaussianKernel(scale=scale, whiten=whiten) for scale in _GRID]
    if isinstance(kernel, Sequence | nn.ModuleList):
        if not len(kernel):
            raise ValueError("kernel is an empty list; give at least one kernel.")
        return [require_kernel(part) for part in kernel]
    return [require_kernel(kernel)]


def members_for(kernel: KernelChoice, statistic: str, fit: Fit) -> list[Member]:
    """The kernels once the scores are known, which None and "aggregate" adapt to."""
    model = fit.model
    fitted = len(fit.theta) > 0
    if not (kernel is None or isinstance(kernel, str)):
        kernels = choose_kernels(kernel, whiten=False)
        return [Member(each, statistic) for each in kernels]
    whiten = fitted and model.traits.fits_full_covariance
    mixing = None if whiten else balancing(*_typical(fit))

    def at(scale: float, narrowing: float = 1.0) -> Kernel:
        if whiten:
            return GaussianKernel(scale=scale, whiten=True)
        return BalancedKernel(scale, mixing, narrowing)

    if kernel is None:
        narrowing = _cluster_spread(fit, mixing) if fitted and not whiten else 1.0
        return [Member(at(_DEFAULT_SCALE, narrowing), statistic, _DEFAULT_SCALE * narrowing)]
    weights = dict(_GRID)
    if whiten:  # with few rows for each parameter, the other widths turn conservative
        rows_each = model.sample.effective_rows / (model.dim * (model.dim + 3) / 2)
        weights[_DEFAULT_SCALE] *= max(1.0, _AMPLE_ROWS_PER_PARAMETER / rows_each)
    return [
        # A fit explains nearly all that a wide kernel sees, and the U form is then mostly noise.
        Member(at(scale), "v" if fitted and scale >= 1 else statistic, scale, weight)
        for scale, weight in weights.items()
        if scale >= 0.25 or model.dim <= _MOST_COLUMNS_FOR_RIPPLES
    ]


def shares_of_alpha(members: Sequence[Member]) -> list[float] | None:
    return [member.weight for member in members if member.weight is not None] or None


def by_features(members: Sequence[Member], count: int) -> list[Member]:
    return [
        member._replace(kernel=RandomFeatures(member.kernel, count, seed=index))
        for index, member in enumerate(members)
    ]


def build_forms(members: Sequence[Member], fit: Fit) -> list[SteinForm]:
    model = fit.model
    given = [member.kernel for member in members if member.scale is None]
    variances = [member.scale**-2 for member in members if member.scale is not None]
    variances += [float(each.sum()) for _, each in scaled_variances(given, model.points)]
    dtype = torch.float64 if max(variances, default=0) > _FLOAT32_VARIANCE else model.sample.dtype
    sample = model.sample
    weights = None if sample.weights is None else RowWeights(sample.weights, sample.typical_rows)
    return [
        SteinForm(
            member.kernel,
            model.points,
            model.context,
            model.workspace,
            dtype=dtype,
            unbiased=member.statistic == "u",
            weights=weights,
        )
        for member in members
    ]


def kernel_labels(kernels: Sequence[Kernel]) -> list[str]:
    labels = [" ".join(repr(kernel).split()) for kernel in kernels]
    return [f"{a} #{i}" if labels.count(a) > 1 else a for i, a in enumerate(labels)]


def _typical(fit: Fit) -> tuple[torch.Tensor, torch.Tensor]:
    """The points and scores that a kernel adapts to."""
    rows = fit.model.sample.typical_rows
    return fit.model.points[rows], fit.scores[rows]


def _cluster_spread(fit: Fit, mixing: torch.Tensor | None) -> float:
    """A kernel that spans a fitted model's clusters sees little that the fit does not explain."""
    spread = local_spread(*_typical(fit), mixing)
    is_mixture = fit.model.traits.closed_form == "mixture"
    return min(spread, 1.0) if is_mixture or spread < _CLUSTERED else 1.0
