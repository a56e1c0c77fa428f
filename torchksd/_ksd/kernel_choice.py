"""From the `kernel=` argument to one form for each kernel."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._model.convention import Traits
from .._model.fit import Fit
from .._runtime.tensors import cholesky
from ..families import Family
from ..kernels import ColumnKernel, GaussianKernel, Kernel, RandomFeatures
from ..kernels._base import Radial, may_be_linear, plain_number, require_kernel, structure, summands
from ..kernels._radial import BalancedKernel, RadialKernel, has_closed_form
from .form import Forms, SteinForm
from .terms import Load

KernelChoice = Kernel | Sequence[Kernel] | str | None
# The scales of "aggregate", each with its share of α: from fine ripples to wide shifts.
_JOINT_SHARES = {0.25: 0.15, 0.5: 0.2, 2.0: 0.25}
_COLUMN_SHARES = {0.2: 0.05, 1.0: 0.15}
_WORST_COLUMN_SHARE = 0.2
# Joint kernels alone serve data of one column, and tests that were saved before 0.5.0.
JOINT_ONLY = "aggregate of joint kernels"
_JOINT_ONLY_SHARES = {0.12: 0.08, 0.25: 0.14, 0.5: 0.26, 0.7: 0.2, 2.0: 0.32}
_DEFAULT_SCALE = 0.5
MANY_COLUMNS = 5  # one joint kernel then misses most faults that lie in one of them
_MOST_COLUMNS_FOR_RIPPLES = 8  # in more, no two rows are neighbours at a scale below 0.25
_AMPLE_ROWS_PER_PARAMETER = 12
_CLUSTERED = 0.5  # a local spread this far below the data's is taken for that of clusters
_FLOAT32_VARIANCE = 1e3  # in squared bandwidths; wider data lose too many digits
DEFAULT_MAX_EXACT_ROWS = 200_000
_MOST_LOW_RANK_COLUMNS = 8
_MOST_BALANCED_COLUMNS = 1024  # beyond this the eigenvectors cost more than the test
_RATIOS = (1e-4, 1e10)  # the least and most that one direction's eigenvalue may count


class WeightedKernel(NamedTuple):
    """One kernel of a test."""

    kernel: Kernel
    statistic: str
    scale: float | None = None  # its c; None if the kernel is the user's
    weight: float | None = None  # its share of α, in a grid


def whitens(family: Family, fitted: bool) -> bool:
    """Whitening by the data's covariance suits only a family that fits it."""
    return fitted and Traits(family).fits_full_covariance


def choose_kernels(kernel: KernelChoice, whiten: bool) -> list[Kernel]:
    """The kernels as they stand before the scores are known."""
    if kernel is None:
        return [GaussianKernel(scale=_DEFAULT_SCALE, whiten=whiten)]
    if isinstance(kernel, str):
        if kernel == JOINT_ONLY:
            return [GaussianKernel(scale=scale, whiten=whiten) for scale in _JOINT_ONLY_SHARES]
        if kernel != "aggregate":
            raise ValueError(
                "kernel must be a Kernel such as GaussianKernel(), a list of them, 'aggregate' or "
                f"None; got {kernel!r}."
            )
        joint = [GaussianKernel(scale=scale, whiten=whiten) for scale in _JOINT_SHARES]
        return [*joint, *(ColumnKernel(scale=scale) for scale in _COLUMN_SHARES)]
    if isinstance(kernel, Sequence | nn.ModuleList):
        if not len(kernel):
            raise ValueError("kernel is an empty list; give at least one kernel.")
        return [require_kernel(part) for part in kernel]
    return [require_kernel(kernel)]


def members_for(kernel: KernelChoice, statistic: str, fit: Fit) -> list[WeightedKernel]:
    """The kernels once the scores are known, which None and "aggregate" adapt to."""
    model = fit.model
    fitted = len(fit.theta) > 0
    if not (kernel is None or isinstance(kernel, str)):
        return [WeightedKernel(each, statistic) for each in choose_kernels(kernel, whiten=False)]
    whiten = fitted and model.traits.fits_full_covariance
    points, scores = (values[model.sample.typical_rows] for values in (model.points, fit.scores))
    mixing = None if whiten else balancing(points, scores)

    def at(scale: float, narrowing: float = 1.0) -> Kernel:
        if whiten:
            return GaussianKernel(scale=scale, whiten=True)
        return BalancedKernel(scale, mixing, narrowing)

    if kernel is None:
        # A kernel that spans a fitted model's clusters sees little that the fit does not explain.
        spread = local_spread(points, scores, mixing) if fitted and not whiten else 1.0
        is_clustered = model.traits.closed_form == "mixture" or spread < _CLUSTERED
        spread = min(spread, 1.0) if is_clustered else 1.0
        return [WeightedKernel(at(_DEFAULT_SCALE, spread), statistic, _DEFAULT_SCALE * spread)]

    def member(kernel: Kernel, scale: float, weight: float) -> WeightedKernel:
        # A fit explains nearly all that a wide kernel sees, and the U form is then mostly noise.
        return WeightedKernel(kernel, "v" if fitted and scale >= 1 else statistic, scale, weight)

    if kernel != JOINT_ONLY and model.dim > 1:
        weights = dict(_JOINT_SHARES)
        if fitted and model.sample.effective_rows < _AMPLE_ROWS_PER_PARAMETER * model.traits.n_free:
            # Under the widest kernel, the bootstraps are then far from their level, either way.
            del weights[max(weights)]
        joint = [member(at(c), c, weight) for c, weight in weights.items()]
        return joint + [member(ColumnKernel(scale=c), c, w) for c, w in _COLUMN_SHARES.items()]
    weights = dict(_JOINT_ONLY_SHARES)
    if whiten:  # with few rows for each parameter, the other widths turn conservative
        rows_each = model.sample.effective_rows / (model.dim * (model.dim + 3) / 2)
        weights[_DEFAULT_SCALE] *= max(1.0, _AMPLE_ROWS_PER_PARAMETER / rows_each)
    return [
        member(at(scale), scale, weight)
        for scale, weight in weights.items()
        if scale >= 0.25 or model.dim <= _MOST_COLUMNS_FOR_RIPPLES
    ]


def balancing(points: Tensor, scores: Tensor) -> Tensor | None:
    """The lower triangular M that evens out the scores; None if they are even already.

    On standardised columns, take the eigenvalues λ of mean s sᵀ over their lower median, and set
    those that are mere noise to 1. Each eigenvector is stretched by √λ, and all are then scaled
    so that the points have mean variance 1.
    """
    n, d = points.shape
    if not 1 < d < min(n, _MOST_BALANCED_COLUMNS):
        return None
    spread = points.std(0, correction=0)
    standard_scores = scores * spread
    values, vectors = torch.linalg.eigh(standard_scores.T @ standard_scores / n)
    ratios = (values / values[(d - 1) // 2]).clamp(*_RATIOS)
    edge = math.sqrt(d / n)  # of the Marchenko–Pastur law
    noise = (ratios > 0.7 * (1 - edge) ** 2) & (ratios < 1.5 * (1 + edge) ** 2)
    if noise.all() | ~(values[(d - 1) // 2] > 0):
        return None
    stretch = torch.where(noise, 1.0, ratios)  # squared
    variances = ((points - points.mean(0)) / spread @ vectors).square().mean(0)
    stretch = stretch / (stretch * variances).mean()
    mixing = cholesky((vectors / stretch) @ vectors.T)
    return mixing if mixing.isfinite().all() else None


def local_spread(points: Tensor, scores: Tensor, mixing: Tensor | None) -> float:
    """(mean s²)^(−1/2) in the balanced frame: 1 for a normal, and a cluster's own spread."""
    standard_scores = scores * points.std(0, correction=0)
    balanced = standard_scores if mixing is None else standard_scores @ mixing
    return float(balanced.square().mean().rsqrt())


def shares_of_alpha(members: Sequence[WeightedKernel]) -> list[float] | None:
    """The weights of the "aggregate" grid, and then its worst column's; None for other kernels."""
    shares = [member.weight for member in members if member.weight is not None]
    has_columns = any(isinstance(member.kernel, ColumnKernel) for member in members)
    return shares + [_WORST_COLUMN_SHARE] * has_columns if shares else None


def by_features(members: Sequence[WeightedKernel], count: int) -> list[WeightedKernel]:
    """Each joint kernel replaced by `count` random features of its own."""
    return [
        member
        if isinstance(member.kernel, ColumnKernel)
        else member._replace(kernel=RandomFeatures(member.kernel, count, seed=index))
        for index, member in enumerate(members)
    ]


def build_forms(members: Sequence[WeightedKernel], fit: Fit, n_resamples: int) -> Forms:
    """A form for each kernel: in the data's dtype, unless a narrow kernel needs float64."""
    model = fit.model
    given = [member.kernel for member in members if member.scale is None]
    variances = [member.scale**-2 for member in members if member.scale is not None]
    variances += [float(each.sum()) for _, each in scaled_variances(given, model.points)]
    dtype = torch.float64 if max(variances, default=0) > _FLOAT32_VARIANCE else model.sample.dtype
    return Forms(
        SteinForm(
            member.kernel,
            model.points,
            model.context,
            model.workspace,
            dtype=dtype,
            unbiased=member.statistic == "u",
            load=Load(n_resamples),
            weights=model.sample.weights,
            typical=model.sample.typical_rows,
            rough=member.weight is not None,  # nobody asked for these very kernels
        )
        for member in members
    )


def kernel_labels(kernels: Sequence[Kernel]) -> list[str]:
    """A distinct name for each kernel, on one line."""
    labels = [" ".join(repr(kernel).split()) for kernel in kernels]
    return [f"{a} #{i}" if labels.count(a) > 1 else a for i, a in enumerate(labels)]


@torch.no_grad()
def scaled_variances(kernels: Iterable[Kernel], points: Tensor) -> Iterator[tuple[Kernel, Tensor]]:
    """Each radial part, with the variances of the columns in its squared bandwidths."""
    d = points.shape[1]
    for part in (part for kernel in kernels for part in summands(kernel)):
        if isinstance(part, RandomFeatures):
            yield from scaled_variances([part.kernel], points)
        elif isinstance(part, RadialKernel) and has_closed_form(part):
            if part.bandwidth is None:
                yield part, torch.full((d,), 1 / (d * plain_number(part.scale) ** 2), device="cpu")
                continue
            (radial,) = structure(part)
            assert isinstance(radial, Radial)
            variances = radial.frame(points).points(points).var(0).cpu()
            if not variances.isfinite().all():
                raise ValueError(
                    "The median distance between rows is zero: most rows are the same. Remove the "
                    "repeats, or give the kernel a bandwidth."
                )
            yield part, variances


def require_tractable(
    kernels: Sequence[Kernel], n: int, dim: int, most: int, *, low_rank: bool = False
) -> None:
    """Refuse more than `most` rows, unless the work will be linear in n.

    With `low_rank`, a kernel passes if its matrix may have low rank. Only the form can tell for
    sure, and it refuses in its turn.
    """
    low_rank = low_rank and dim <= _MOST_LOW_RANK_COLUMNS
    if n > most and not all(may_be_linear(kernel, low_rank=low_rank) for kernel in kernels):
        raise ValueError(
            f"An exact kernel visits every pair of the {n:,} rows of dimension {dim}. Use "
            f"kernel=RandomFeatures(GaussianKernel()), which is linear in n, or raise "
            f"max_exact_rows (now {most:,})."
        )
