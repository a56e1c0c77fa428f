"""A model as a source: fit a copy, if there is anything to fit, and draw from it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from ...._advice import unseen_mode_weights
from ...._base import Advice, device_of
from ...._data import Column, Kind, Sample, flatten_rows, without_rows
from ...._model import Model, RefusalError, traits_of
from ....estimators import Estimator, Fit, as_estimator, can_refit
from ....families import Family, Sampler, as_family, describe
from ....gof import Plan, completed_fit, default_bootstrap, describe_fit, fit_sample
from ..._estimate import Estimate
from ...checks.outliers import StepEvidence
from ...checks.stein import SteinInput
from ...features.labels import Labels
from ...findings.fault import Fault
from ...findings.modes import mode_topic
from ...findings.search import Case, find_faults
from ...findings.slope import slope_fault
from ...findings.terms import Scope, Topic
from ...findings.words import listing
from ...misfit.measure import UNKNOWN, misfit_of
from ...pool.points import Pool
from ...pool.skip import Skip
from ...pool.subject import Subject
from ..request import Request
from ..source import Offers, Source
from .censoring import completed_rows
from .classes import codes_of, with_class_codes
from .companions import log_densities_of, with_companions
from .labels import Known, label_topics, labels_of, with_many_classes
from .moments import exact_moments
from .tangents import tangents_of

_MOST_EXACT_ROWS = 2000  # with more, random features keep the Stein check linear in n
_LARGE_COUNT = 255
_CHAINS_NOTE = (
    "The model cannot be sampled, so short chains from the rows stood in for its draws. They "
    "jump only between clusters of continuous rows: other mode weights were not checked, and sizes "
    "may be understated. Pass sample= to its wrapper if you can."
)
_MASK_NOTE = "A density needs whole rows, so with mask= only the model's draws were used."


class ModelSource(Source):
    completes_censored_rows = True
    clusters: Tensor | None = None  # of each point in the pool, if chains jumped between several
    impossible: Tensor | None = None  # whether each row has a limit past the end of the support

    def __init__(self, request: Request) -> None:
        given, sample = self.read(request)
        sample, self.named, notes = with_class_codes(request.model, sample)
        sample = _with_exact_counts(sample)
        estimator = _choose_estimator(request.fit, given)
        super().__init__(request, sample, f"{describe(given)}, {_how_fitted(estimator)}")
        family = given
        is_masked = sample.mask is not None and sample.x[~sample.mask].isnan().any()
        if is_masked and estimator is None and _takes_x(given):
            family = Sampler(given)
            self.notes.append(_MASK_NOTE)
        _require_numbers(sample, family)
        self.notes += notes + _coding_notes(sample)
        self.plan = Plan(
            family,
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
        try:
            self.fit = self.fit_to(sample)
        except NotImplementedError as error:
            if family is given:
                raise
            raise ValueError(
                "A density needs whole rows, so mask= needs the model's draws, and it has none. "
                "Pass sample= to its wrapper, or keep only the rows that are whole."
            ) from error
        self.sample = self.fit.model.sample
        domain = self.fit.model.domain
        self.notes += [domain.note] if domain.note else []
        self.workspace.advise(Advice("grid", domain.doubt) if domain.doubt else None)
        self.subject = Subject(self.fit.model, self.fit.theta)
        self.odds: Known = {}
        _, self.model, self.parameters = describe_fit("Criticism", given, self.fit)
        if sample.censored is not None and self.completes_censored_rows:
            rows, unmet = completed_rows(self.subject, request.seed)
            self.impossible = unmet if self.plan.family is not family and unmet.any() else None
            self.fit = completed_fit(self.fit, rows)
            self.plan = replace(self.plan, bootstrap="projected" if len(self.fit.theta) else "wild")
            self.sample = self.fit.model.sample
            self.subject = Subject(self.fit.model, self.fit.theta, was_censored=True)

    def fit_to(self, sample: Sample) -> Fit:
        fit = partial(
            fit_sample, workspace=self.workspace, seed=self.request.seed, needs_score=False
        )
        try:
            return fit(self.plan, sample)
        except RefusalError:
            if sample.censored is None or self.plan.estimator is not None:
                raise
        # A limit may lie outside the support, where a density cannot go. An exact value may not.
        is_censored = flatten_rows(sample.censored).any(1)
        if (~is_censored).sum() > 1:
            fit(self.plan, replace(without_rows(sample, is_censored), censored=None))
        self.plan = replace(self.plan, family=Sampler(self.plan.family))
        return fit(self.plan, sample)

    def read(self, request: Request) -> tuple[Family, Sample]:
        family = as_family(request.model)
        return family, request.read(device_of(family))

    def pool(self) -> Pool:
        subject = self.subject
        if not (subject.can_sample or subject.has_density):
            self.workspace.advise(
                unseen_mode_weights(subject.model, subject.theta, self.fit.scores)
            )
            raise Skip("the model gives only a score; pass sample= to its wrapper")
        if len(subject.theta) and not subject.has_density:
            raise Skip("allowing for the fit needs a density; use held-out rows and fit=False")
        if not subject.can_sample:
            self.notes.append(_CHAINS_NOTE)
        count = self.count_companions(*subject.x.shape)
        log_density: Tensor | None
        if found := with_many_classes(subject, count, self.request.seed):
            x, log_density = found
        else:
            x, self.clusters = with_companions(
                subject, count, self.request.seed, self.request.nan_policy
            )
            log_density = log_densities_of(subject, x) if subject.has_density else None
        pool = self.pool_of(
            x,
            columns=_columns(subject.model, x, self.named),
            log_density=log_density,
            tangents_at=tangents_of(subject, self.request.seed),
        )
        return replace(pool, moments=exact_moments(subject, pool))

    def offers(self, pool: Pool | None) -> Offers:
        stein = SteinInput(self.plan, self.fit, pool, self.request.seed)
        labels = partial(labels_of, self.subject, self.odds, pool)
        offers: dict[type, Any] = {Subject: self.subject, SteinInput: stein, Labels: labels}
        if self.impossible is not None:
            offers[StepEvidence] = StepEvidence(torch.where(self.impossible, math.inf, -math.inf))
        return offers

    def misfit(self, pool: Pool | None, features: Pool | None, failed: Sequence[str]) -> Estimate:
        if pool is None:
            return UNKNOWN
        found = misfit_of(pool, features, failed, self.request.alpha, len(self.subject.theta))
        # Chains stay near their rows, so they can show a misfit but not rule one out.
        return found if self.subject.can_sample else found._replace(high=math.nan)

    def faults(self, case: Case) -> list[Fault]:
        if case.pool is None:
            return slope_fault(self.fit, case.alpha)
        if self.impossible is not None:
            rows = tuple(case.pool.positions[self.impossible].tolist())
            details = {"value": "all that lies beyond the limit"}
            fault = Fault(
                "outliers", case.pool.names, form="impossible", details=details, rows=rows
            )
            rest = replace(case, pool=case.pool.subset(~self.impossible), failed={})
            found = (
                find_faults(rest) if (~self.impossible).sum() > 1 and len(case.failed) > 1 else []
            )
            return [replace(fault, observed=len(rows), expected=0.0, gain=math.inf), *found]
        faults = find_faults(case, self._topics)
        # Chains hardly leave their rows, so a score may see what they cannot.
        is_unclear = all(fault.kind == "unclear" for fault in faults)
        if is_unclear and "stein" in case.failed and not self.subject.can_sample:
            return slope_fault(self.fit, case.alpha) or faults
        return faults

    def _topics(self, scope: Scope) -> list[Topic]:
        topics = label_topics(self.subject, self.odds, scope)
        if self.clusters is None:
            return topics
        return [mode_topic(scope, self.clusters[scope.pool.numbers]), *topics]


def _columns(model: Model, x: Tensor, named: dict[int, Column]) -> tuple[Column, ...]:
    """With the labels that only the draws have, and the kinds that the model knows."""
    columns = [named.get(index, own) for index, own in enumerate(model.codebook.columns())]
    kinds = ["real"] * len(columns) if model.discrete is None else model.discrete.kinds()
    if model.discrete is None and any(column.kind == "count" for column in columns):
        are_bits = ((x == 0) | (x == 1) | x.isnan()).flatten(0, 1).all(0).tolist()
        kinds = ["label" if is_bit else "real" for is_bit in are_bits]
    return tuple(
        column
        if kind == "real" or column.kind in ("label", "date")
        else replace(column, kind=cast(Kind, kind))
        for column, kind in zip(columns, kinds, strict=True)
    )


def _with_exact_counts(sample: Sample) -> Sample:
    """Large counts are worked on as integers are. In float32, log n! is far off for a large n."""
    if sample.dtype == torch.float64:
        return sample
    kinds = (column.kind == "count" for column in sample.x_columns())
    if (sample.x > _LARGE_COUNT).any() and all(kinds):
        return replace(sample, dtype=torch.float64)
    return sample


def _takes_x(family: Family) -> bool:
    traits = traits_of(family)
    return traits.has_density or traits.gives_score


def _coding_notes(sample: Sample) -> list[str]:
    """How the model gets the context's labels and dates, which may not be how it was trained."""
    ways = []
    for index, coding in (sample.context_codings or {}).items():
        column = sample.context_columns()[index]
        if coding.kind in ("date", "duration"):
            ways.append(f"{column.name} in {column.unit or 'days since 1970'}")
        elif coding.kind != "boolean":
            ways.append(f"{column.name} as codes ({codes_of(column)})")
    return [f"The model was given the context's {listing(ways)}."] if ways else []


def _require_numbers(sample: Sample, family: Family) -> None:
    """A density would get our own codes for labels and dates, which mean nothing to it."""
    takes_x = _takes_x(family)
    coded = [i for i, coding in (sample.x_codings or {}).items() if coding.kind != "boolean"]
    if coded and takes_x:
        raise TypeError(
            f"In x, column {sample.x_columns()[coded[0]].name!r} holds text, categories or dates, "
            "and the model is called on a tensor of numbers. Convert that column to the numbers "
            "that the model was trained on, or pass a Sampler whose draws are such tables."
        )
    if takes_x and sample.x.isnan().any():
        raise ValueError(
            "Some cells of x are missing or masked, and a density needs whole rows. Pass "
            "nan_policy='omit' to leave those rows out; or, for a model that is not to be fitted, "
            "a mask= that is False in those cells, to compare the others with its draws."
        )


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
    if not _takes_x(family):
        raise ValueError(
            "A model that can only be drawn from cannot be fitted here, nor its fit allowed for. "
            "Criticize it on rows that it was not trained on, and leave fit= out."
        )
    return as_estimator(None if fit is True else fit, family)


def _how_fitted(estimator: Estimator | None) -> str:
    if estimator is None:
        return "taken as it stands"
    return "fitted to these rows" + ("" if can_refit(estimator) else " beforehand")
