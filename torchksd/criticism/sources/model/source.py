"""A model as a source: fit a copy, if there is anything to fit, and draw from it."""

from dataclasses import replace
from typing import Any, NamedTuple

from ...._model import traits_of
from ....estimators import Estimator, Fit, as_estimator, can_refit
from ....families import Family, as_family, describe
from ....gof import Plan, default_bootstrap, describe_fit, fit_sample
from ..._check import Skip
from ..._pool import Pool
from ..._request import Request
from ..._source import Offers, Source
from .companions import log_densities_of, with_companions
from .lattice import on_two_values
from .subject import Subject
from .tangents import tangents_of

_MOST_EXACT_ROWS = 2000  # with more, random features keep the Stein check linear in n
_CHAINS_NOTE = (
    "The model cannot be sampled, so short chains from the rows stood in for its draws. They do "
    "not cross between far modes: mode weights were not checked, and sizes may be understated. "
    "Pass sample= to its wrapper if you can."
)


class SteinInput(NamedTuple):
    plan: Plan
    fit: Fit
    pool: Pool | None
    seed: int


class ModelSource(Source):
    def __init__(self, request: Request) -> None:
        given = as_family(request.model)
        estimator = _choose_estimator(request.fit, given)
        sample = request.read()
        super().__init__(request, sample, f"{describe(given)}, {_how_fitted(estimator)}")
        plan = Plan(
            given,
            estimator,
            "aggregate",
            bootstrap=default_bootstrap(estimator),
            random_features=None if len(sample) <= _MOST_EXACT_ROWS else 64,
            n_resamples=request.n_resamples,
            alpha=request.alpha,
            max_memory=request.max_memory,
            resolution=request.resolution,
            rounding=request.rounding,
        )
        family, self.notes = on_two_values(plan, sample, self.workspace)
        self.plan = replace(plan, family=family)
        self.fit = fit_sample(self.plan, sample, self.workspace, request.seed, needs_score=False)
        self.sample = self.fit.model.sample
        self.subject = Subject(self.fit.model, self.fit.theta)
        _, self.model, self.parameters = describe_fit("Criticism", given, self.fit)

    def pool(self) -> Pool:
        subject = self.subject
        if not (subject.can_sample or subject.has_density):
            raise Skip("the model gives only a score; pass sample= to its wrapper")
        if len(subject.theta) and not subject.has_density:
            raise Skip("allowing for the fit needs a density; use held-out rows and fit=False")
        if not subject.can_sample:
            self.notes.append(_CHAINS_NOTE)
        x = with_companions(subject, self.count_companions(*subject.x.shape), self.request.seed)
        return self.pool_of(
            x,
            log_density=log_densities_of(subject, x) if subject.has_density else None,
            tangents_at=tangents_of(subject, self.request.seed),
        )

    def offers(self, pool: Pool | None) -> Offers:
        stein = SteinInput(self.plan, self.fit, pool, self.request.seed)
        return {Subject: self.subject, SteinInput: stein}


def _choose_estimator(fit: Any, family: Family) -> Estimator | None:
    traits = traits_of(family)
    if fit is None:
        fit = traits.fitted_by_default and traits.n_free > 0
    if fit is False:
        return None
    if fit is not True and (isinstance(fit, type) or not callable(fit)):
        raise TypeError(
            "fit must be None, True, False, an estimator such as MaximumLikelihood() or "
            f"Prefitted(), or a function fit(model, x); got {fit!r}."
        )
    if not (traits.has_density or traits.gives_score):
        raise ValueError(
            "A model that can only be drawn from cannot be fitted here, nor its fit allowed for. "
            "Criticize it on rows that it was not trained on, and leave fit= out."
        )
    return as_estimator(None if fit is True else fit, family)


def _how_fitted(estimator: Estimator | None) -> str:
    if estimator is None:
        return "taken as it stands"
    return "fitted to these rows" + ("" if can_refit(estimator) else " beforehand")
