"""The resamples of a run, and the scheme that turns them into replicates."""

from typing import Any

from .._model import Model
from ..bootstrap import SCHEMES, Draws, Scheme, scheme_for_many_rows
from ..estimators import Fit
from ..stein import Load
from ._dependence import flip_probabilities
from ._kernels import Member, build_forms, by_features, members_for
from ._options import read_indices
from ._plan import Plan


def make_draws(plan: Plan, model: Model, seed: int, indices: Any = None) -> Draws:
    if not plan.has_independent_rows and indices is not None:
        raise ValueError("indices would replace the dependent signs that a chain needs.")
    flips = None if plan.has_independent_rows else flip_probabilities(plan.flip_probability, model)
    given = read_indices(indices, model.sample)
    return Draws(model.n, plan.n_resamples, seed, model.points.device, given, flips)


def make_scheme(plan: Plan, fit: Fit) -> tuple[Scheme, list[Member]]:
    members = members_for(plan.kernel, plan.statistic, fit)
    bootstrap = plan.bootstrap
    if plan.random_features is not None:  # the plan is to keep the cost of a large sample low
        members = by_features(members, plan.random_features)
        bootstrap = scheme_for_many_rows(fit) if bootstrap == "recentered" else bootstrap
    forms = build_forms(members, fit)
    load = Load(plan.n_resamples)
    return SCHEMES[bootstrap](fit, [form.variant(load=load) for form in forms]), members
