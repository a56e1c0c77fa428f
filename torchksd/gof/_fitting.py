"""Fitting a copy of a family, with the checks that come before and after."""

import torch
from torch import Tensor

from .._base.modules import cast_copy
from .._base.sample import Sample
from .._base.workspace import Workspace
from ..estimators import Estimator
from ..estimators._base import Problem, Solver
from ..estimators._public import FunctionEstimator
from ..families import Family, Gaussian, GaussianMixture
from ..families._binding import bind
from ..families._bound import require_finite_scores, warn_of_hidden_boundary
from ..families._parametric import ParametricModel
from ..kernels import Kernel
from ._checks import check_parameter_count, check_points, require_rows


def fits_full_covariance(family: Family) -> bool:
    return isinstance(family, Gaussian) and family.covariance.requires_grad


def parametrize(
    family: Family, sample: Sample, workspace: Workspace, whole_state: bool = False
) -> ParametricModel:
    require_rows(len(sample), 1)
    copied = cast_copy(family, sample.x.device, torch.float64)
    model = ParametricModel(bind(copied, sample, fitted=True), workspace, whole_state)
    if type(family) not in (Gaussian, GaussianMixture):
        model.require_own_parameters()
        model.bound.require_separate_rows(model.bound.scores(slice(0, min(model.n, 32)), workspace))
    return model


def fit_family(
    family: Family,
    estimator: Estimator,
    kernel: Kernel,
    sample: Sample,
    workspace: Workspace,
    seed: int,
) -> tuple[Solver, Tensor]:
    """The solver that holds θ̂, and the scores at θ̂."""
    # A function may change buffers too, and a refit must carry those changes.
    model = parametrize(family, sample, workspace, isinstance(estimator, FunctionEstimator))
    if fits_full_covariance(family) or isinstance(family, GaussianMixture):
        groups = getattr(family, "n_components", 1)
        require_rows(model.n, groups * (model.dim + 2), f" to fit {family!r}")
    check_points(model.points, sample, workspace)
    solver = estimator._solver(Problem(model, kernel, sample.dtype, seed))
    check_parameter_count(family._count_free(), model.n, model.dim, workspace)
    scores = model.scores(solver.theta[None])[0]
    require_finite_scores(scores, model.bound.positions)
    warn_of_hidden_boundary(model.at(solver.theta), workspace)
    return solver, scores
