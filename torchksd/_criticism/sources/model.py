"""A model."""

import gc
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Independent

from ..._data.columns import Column, Kind
from ..._data.reading import without_rows
from ..._data.sample import Sample
from ..._data.tables import flatten_rows
from ..._ksd.result import describe_fit
from ..._model.clusters import seldom_crossed, unseen_mode_weights
from ..._model.convention import traits_of
from ..._model.domain import RefusalError
from ..._model.fit import Fit
from ..._model.intervals import middles
from ..._model.model import Model
from ..._predictors.base import MOST_NUMBERS, Request, Skip
from ..._predictors.chains import run_chains
from ..._predictors.density import Density
from ..._report.numbers import Estimate, listing
from ..._runtime.errors import Advice
from ..._runtime.memory import length, split
from ..._runtime.objects import device_of
from ..._runtime.seeds import derive, generator
from ..._runtime.tensors import cholesky, invert_lower
from ...composite import Plan, completed_fit, default_bootstrap, fit_sample
from ...estimators import Estimator
from ...estimators._base import can_refit
from ...estimators._public import as_estimator
from ...families import Family, Sampler
from ...families._automatic import as_family, describe
from ..checks.labels import Labels
from ..checks.outliers import StepEvidence
from ..checks.stein import SteinInput
from ..findings.density import slope_fault
from ..findings.fault import Fault
from ..findings.labels import mode_topic
from ..findings.search import Case, find_faults
from ..findings.terms import Scope, Topic
from ..misfit.measure import UNKNOWN, misfit_of
from ..pool.censoring import ONE_COLUMN, first_beyond, just_beyond, unmet_limits
from ..pool.points import Pool
from ..pool.sides import record_alike
from .labels import Known, label_topics, labels_of, with_many_classes
from .moments import exact_moments
from .source import Offers, Source
from .tangents import is_free_gaussian, tangents_of

_BYTES_PER_DRAW_CALL = 2**26
_LEAST_BYTES_PER_DRAW_CALL = 2**24
_FEWEST_DRAWS_PER_CALL = 4096
_MOST_LOST = 0.1
_MOST_REDRAWS = 50
_TRIES = (4, 32, 256, 2048)  # draws for each row that still has none beyond its limit
_MOST_SHOWN = 4
_MOST_EXACT_ROWS = 2000  # with more, random features keep the Stein check linear in n
_LARGE_COUNT = 255
_CHAINS_NOTE = (
    "The model cannot be sampled, so short chains from the rows stood in for its draws. They "
    "jump only between clusters of continuous rows: other mode weights were not checked, and sizes "
    "may be understated. Pass sample= to its wrapper if you can."
)
_MASK_NOTE = "A density needs whole rows, so with mask= only the model's draws were used."


class Accompanied(NamedTuple):
    x: Tensor  # (n, 1 + count, d): each row, and then its companions
    clusters: Tensor | None  # (n, 1 + count): each point's, if chains jumped between several


def with_companions(subject: Density, count: int, seed: int, nan_policy: str) -> Accompanied:
    model = subject.model
    n, d = subject.x.shape
    x = subject.x.new_empty(n, 1 + count, d)
    x[:, 0] = subject.x
    companions = x[:, 1:]
    clusters = None
    if subject.can_sample:
        _fill_from_sampler(companions, subject, seed)
        if nan_policy == "omit" and not subject.has_density:
            _redraw_incomplete(companions, subject, seed)
        _replace_lost(companions, subject, nan_policy)
    else:
        clusters = _fill_from_chains(companions, subject, derive(seed, "chains"))
    if is_free_gaussian(subject):
        match_moments(companions, model.points)
    return Accompanied(record_alike(x, model.sample.grid), clusters)


def match_moments(companions: Tensor, data: Tensor) -> None:
    """Give each slot of Gaussian draws the data's own mean and covariance, in place.

    Those are sufficient, so each slot then has the law of the data given them. Without this, rows
    sit closer to their own fit than new draws do, by enough to matter once d² nears n.
    """
    gaps = data - data.mean(0)
    factor = cholesky(gaps.T @ gaps)
    for slots in split(companions.shape[1], MOST_NUMBERS // data.numel()):
        draws = companions[:, slots].transpose(0, 1)  # (slots, n, d)
        gaps = draws - draws.mean(1, keepdim=True)
        whitening = invert_lower(cholesky(gaps.mT @ gaps))
        matched = data.mean(0) + gaps @ (factor @ whitening).mT
        draws.copy_(torch.where(matched.isfinite(), matched, draws))


def _fill_from_sampler(
    companions: Tensor, subject: Density, seed: int, numbers: Tensor | None = None
) -> None:
    """`numbers` are the rows that the companions are for, if not all of them in order."""
    model = subject.model
    n, count, _ = companions.shape
    per_call = _draws_per_call(subject)
    source = generator(derive(seed, "shuffle"), companions.device)
    parts = itertools.product(split(n, per_call // count), split(count, per_call))
    for index, (rows, slots) in enumerate(parts):
        model.workspace.progress.begin(rows, n)
        if index:
            gc.collect(1)  # a transform and its inverse refer to each other, and hold tensors
        chosen = (subject.all_rows if numbers is None else numbers)[rows]
        part = model.with_points(model.points[chosen], subject.context(chosen))
        draws = part.draw(subject.theta, length(slots), derive(seed, "companions", index))
        if model.context is None:  # some samplers sort their draws
            flat = draws.flatten(0, 1)
            order = torch.randperm(len(flat), generator=source, device=flat.device)
            draws = flat[order].view(draws.shape)
        companions[rows, slots] = draws.transpose(0, 1)
        model.workspace.progress.reach(1.0)


def _draws_per_call(subject: Density) -> int:
    """A sampler's stream depends on how it is cut, so the budget has a say only if it must."""
    size = subject.bytes_per_draw or 1
    allowed = max(subject.model.workspace.max_memory // 2, _LEAST_BYTES_PER_DRAW_CALL)
    return min(max(_FEWEST_DRAWS_PER_CALL, _BYTES_PER_DRAW_CALL // size), max(1, allowed // size))


def _redraw_incomplete(companions: Tensor, subject: Density, seed: int) -> None:
    """The data's incomplete rows were omitted, so the rest stand beside complete draws."""
    for attempt in range(_MOST_REDRAWS):
        rows, slots = companions.isnan().any(2).nonzero().unbind(1)
        if not len(rows):
            return
        fresh = companions.new_empty(len(rows), 1, companions.shape[2])
        _fill_from_sampler(fresh, subject, derive(seed, "redraw", attempt), rows)
        companions[rows, slots] = fresh[:, 0]


def _replace_lost(companions: Tensor, subject: Density, nan_policy: str) -> None:
    """A draw that overflowed gives way to a copy of its row, which is evidence of nothing."""
    missing = companions.isnan().any(2)
    if nan_policy == "keep" and not subject.has_density:
        missing.fill_(False)
    lost = missing | companions.isinf().any(2)
    if not lost.any():
        return
    message = f"{int(lost.sum()):,} of the model's {lost.numel():,} draws are not finite."
    may_be_meant = bool(missing.any()) and nan_policy == "raise" and not subject.has_density
    if may_be_meant:
        message = (
            f"{int(missing.sum()):,} of the model's {lost.numel():,} draws have missing cells "
            "(NaN). Pass nan_policy='keep' to compare those with the data's, or nan_policy='omit' "
            "to leave such rows out on both sides."
        )
    is_table = subject.model.sample.columns is not None
    if lost.double().mean() > _MOST_LOST or (may_be_meant and is_table):
        cause = "If it should have none, check" if may_be_meant else "Check"
        raise ValueError(f"{message} {cause} the model's parameters.")
    subject.model.workspace.advise(
        Advice("lost draws", f"{message} These draws were left out; check the model's sampler.")
    )
    companions[lost] = middles(subject.model, subject.x)[:, None].expand_as(companions)[lost]


def _fill_from_chains(companions: Tensor, subject: Density, seed: int) -> Tensor | None:
    """Returns each point's cluster, if there are several."""
    points, clusters = run_chains(subject, companions.shape[1], generator(seed, companions.device))
    stuck = (points == subject.model.points[:, None]).all(-1, keepdim=True)
    # The map to ℝᵈ and back must not make a copy differ from its row.
    copies = stuck & (subject.model.sample.grid is None)
    companions.copy_(torch.where(copies, subject.x[:, None], subject.to_x(points)))
    lattice = subject.model.discrete
    # A bit that the model is sure of stays put too, and that is no fault of the chain's.
    if (lattice is None or not lattice.is_whole.all()) and stuck.all(1).double().mean() > 0.5:
        subject.model.workspace.advise(
            Advice(
                "stuck chains",
                "Most of the chains that stand in for a sampler never moved, so the checks that "
                "need them have little power. Pass sample= to the model's wrapper.",
            )
        )
    subject.model.workspace.advise(None if clusters is None else seldom_crossed(clusters))
    return clusters


def log_densities_of(subject: Density, x: Tensor) -> Tensor:
    n, slots, d = x.shape
    values = x.new_empty(n, slots)
    for rows in subject.passes_without_grad(n, copies=slots):
        flat = middles(subject.model, x[rows]).reshape(-1, d)
        numbers = subject.all_rows[rows].repeat_interleave(slots)
        values[rows] = subject.log_prob(flat, numbers).view(-1, slots)
    return values.clamp_(-1e100, 1e100)


def completed_rows(subject: Density, seed: int) -> tuple[Tensor, Tensor]:
    """The (n, D) rows, and which of them have a limit that no draw passed."""
    sample = subject.model.sample
    assert sample.censored is not None
    if not subject.can_sample:
        raise ValueError("censored= needs the model's draws. Pass sample= to its wrapper.")
    if subject.x.shape[1] > 1 and not has_independent_cells(subject.distribution(slice(0, 1))):
        raise ValueError(ONE_COLUMN)
    sides = flatten_rows(sample.censored).to(subject.x)
    x = subject.x.masked_fill(sides != 0, torch.nan)
    source, unmet = generator(derive(seed, "beyond"), x.device), torch.zeros_like(x[:, 0]).bool()
    for count in _TRIES:
        waiting = (x.isnan() & (sides != 0)).any(1).nonzero()[:, 0]
        for part in (
            split(len(waiting), MOST_NUMBERS // (count * x.shape[1])) if len(waiting) else ()
        ):
            rows = waiting[part]
            draws = x.new_empty(len(rows), count, x.shape[1])
            _fill_from_sampler(draws, subject, derive(seed, f"beyond {count}", part.start), rows)
            recorded = draws if sample.grid is None else sample.grid.record(draws)
            found = first_beyond(subject.x[rows], sides[rows], recorded)
            is_open = x[rows].isnan() & (sides[rows] != 0)
            if count == _TRIES[-1]:
                unmet[rows] = (is_open & found.isnan()).any(1)
                stand_ins = just_beyond(subject.x[rows], sides[rows], recorded, source)
                found = found.where(~found.isnan(), stand_ins)
            x[rows] = found.where(is_open, x[rows])
    subject.model.workspace.advise(unmet_limits(int(unmet.sum()), len(x), sum(_TRIES)))
    return x, unmet


def has_independent_cells(law: torch.distributions.Distribution | None) -> bool:
    while isinstance(law, Independent):
        law = law.base_dist
    return law is not None and not law.event_shape


def with_class_codes(model: Any, sample: Sample) -> tuple[Sample, dict[int, Column], list[str]]:
    """The sample as plain codes, its columns that had names, and a note on their order."""
    while isinstance(model, Independent):
        model = model.base_dist
    codings = sample.x_codings or {}
    named = {i: coding for i, coding in codings.items() if coding.kind in ("text", "category")}
    if not (named and isinstance(model, Categorical | Bernoulli)):
        return sample, {}, []
    count = 2 if isinstance(model, Bernoulli) else model.param_shape[-1]
    columns = {index: sample.x_columns()[index] for index in named}
    for column in columns.values():
        if len(column.labels) != count:
            raise ValueError(
                f"In x, column {column.name!r} has {len(column.labels):,} labels, and the model "
                f"has {count:,} classes, so they cannot be matched. Name all the classes in the "
                "model's order, as in pd.Categorical(y, categories=classifier.classes_)."
            )
    first = next(iter(named))
    order = "sorted, as scikit-learn sorts them"
    if named[first].kind == "category":
        order = "in their category's own order"
    note = f"The model's classes were taken to be the labels {order}: {codes_of(columns[first])}."
    others = {index: coding for index, coding in codings.items() if index not in named}
    return replace(sample, x_codings=others or None), columns, [note]


def codes_of(column: Column) -> str:
    codes = [f"{label!r} = {code}" for code, label in enumerate(column.labels[:_MOST_SHOWN])]
    return ", ".join(codes + ["…"] * (len(column.labels) > _MOST_SHOWN))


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
        self.subject = Density(self.fit.model, self.fit.theta)
        self.odds: Known = {}
        _, self.model, self.parameters = describe_fit("Criticism", given, self.fit)
        if sample.censored is not None and self.completes_censored_rows:
            rows, unmet = completed_rows(self.subject, request.seed)
            self.impossible = unmet if self.plan.family is not family and unmet.any() else None
            self.fit = completed_fit(self.fit, rows)
            self.plan = replace(self.plan, bootstrap="projected" if len(self.fit.theta) else "wild")
            self.sample = self.fit.model.sample
            self.subject = Density(self.fit.model, self.fit.theta, was_censored=True)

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
        offers: dict[type, Any] = {Density: self.subject, SteinInput: stein, Labels: labels}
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
