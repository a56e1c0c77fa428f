"""A model that can be called: its companions, its density at them, and the Stein check's fit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from ..._data.checks import Observed
from ..._data.sample import Column, Kind, Sample, without_rows
from ..._data.tables import flatten_rows
from ..._ksd.result import describe_fit
from ..._model.blind_spots import seldom_crossed, unseen_mode_weights
from ..._model.derivatives import bytes_per_jacobian, row_jacobians
from ..._model.domain import RefusalError
from ..._model.intervals import middles
from ..._model.model import Model
from ..._predictors.base import MOST_NUMBERS
from ..._predictors.chains import run_chains
from ..._predictors.density import Density
from ..._predictors.model import ModelPredictor, only_draws
from ..._predictors.recorded import completed_rows, log_density_within
from ..._report.numbers import Estimate
from ..._runtime.errors import Advice, Skip, trial
from ..._runtime.seeds import derive, generator
from ..._runtime.tensors import cholesky, invert_lower
from ..._runtime.workspace import split
from ...composite import check_suitability, completed_fit
from ...families import Family
from ..checks.labels import Labels
from ..checks.outliers import StepEvidence
from ..checks.stein import SteinInput
from ..checks.tables import TableSearch
from ..findings.density import slope_fault
from ..findings.fault import Fault
from ..findings.labels import mode_topic
from ..findings.search import Case, find_faults
from ..findings.selector import Scope, Topic
from ..misfit import UNKNOWN, misfit_of
from ..pool.points import Pool, Tangents, record_alike
from .exact import domains_of, exact_moments, stratified_points
from .labels import Known, label_topics, labels_of, with_many_classes
from .source import Offers, Source

_MOST_LOST = 0.1
_MOST_REDRAWS = 50
_CHAINS_NOTE = (
    "The model cannot be sampled, so short chains from the rows stood in for its draws. They "
    "jump only between clusters of continuous rows: other mode weights were not checked, and sizes "
    "may be understated. Pass sample= to its wrapper if you can."
)
_STUCK_CHAINS = Advice(
    "stuck chains",
    "Most of the chains that stand in for a sampler never moved, so the checks that need them have "
    "little power. Pass sample= to the model's wrapper.",
)
_MOST_TANGENTS = 600


def with_companions(
    density: Density, count: int, seed: int, nan_policy: str
) -> tuple[Tensor, Tensor | None]:
    """Each row and then its companions, (n, 1 + count, d); and their clusters, if chains jumped."""
    n, d = density.x.shape
    x = density.x.new_empty(n, 1 + count, d)
    x[:, 0] = density.x
    companions = x[:, 1:]
    clusters = None
    if density.can_sample:
        density.draws(density.all_rows, count, seed, out=companions)
        if nan_policy == "omit" and not density.has_density:
            _redraw_incomplete(companions, density, seed)
        _replace_lost(companions, density, nan_policy)
    else:
        clusters = _fill_from_chains(companions, density, derive(seed, "chains"))
    if is_free_gaussian(density):
        match_moments(companions, density.model.points)
    return record_alike(x, density.model.sample.grid), clusters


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


def _redraw_incomplete(companions: Tensor, density: Density, seed: int) -> None:
    """The data's incomplete rows were omitted, so the rest stand beside complete draws."""
    for attempt in range(_MOST_REDRAWS):
        rows, slots = companions.isnan().any(2).nonzero().unbind(1)
        if not len(rows):
            return
        companions[rows, slots] = density.draws(rows, 1, derive(seed, "redraw", attempt))[:, 0]


def _replace_lost(companions: Tensor, density: Density, nan_policy: str) -> None:
    """A draw that overflowed gives way to a copy of its row, which is evidence of nothing."""
    missing = companions.isnan().any(2)
    if nan_policy == "keep" and not density.has_density:
        missing.fill_(False)
    lost = missing | companions.isinf().any(2)
    if not lost.any():
        return
    message = f"{int(lost.sum()):,} of the model's {lost.numel():,} draws are not finite."
    may_be_meant = bool(missing.any()) and nan_policy == "raise" and not density.has_density
    if may_be_meant:
        message = (
            f"{int(missing.sum()):,} of the model's {lost.numel():,} draws have missing cells "
            "(NaN). Pass nan_policy='keep' to compare those with the data's, or nan_policy='omit' "
            "to leave such rows out on both sides."
        )
    is_table = density.model.sample.columns is not None
    if lost.double().mean() > _MOST_LOST or (may_be_meant and is_table):
        cause = "If it should have none, check" if may_be_meant else "Check"
        raise ValueError(f"{message} {cause} the model's parameters.")
    message += " These draws were left out; check the model's sampler."
    density.model.workspace.advise(Advice("lost draws", message))
    companions[lost] = middles(density.model, density.x)[:, None].expand_as(companions)[lost]


def _fill_from_chains(companions: Tensor, density: Density, seed: int) -> Tensor | None:
    """Returns each point's cluster, if there are several."""
    points, clusters = run_chains(density, companions.shape[1], generator(seed, companions.device))
    stuck = (points == density.model.points[:, None]).all(-1, keepdim=True)
    # The map to ℝᵈ and back must not make a copy differ from its row.
    copies = stuck & (density.model.sample.grid is None)
    companions.copy_(torch.where(copies, density.x[:, None], density.to_x(points)))
    lattice = density.model.discrete
    # A bit that the model is sure of stays put too, and that is no fault of the chain's.
    if (lattice is None or not lattice.is_whole.all()) and stuck.all(1).double().mean() > 0.5:
        density.model.workspace.advise(_STUCK_CHAINS)
    density.model.workspace.advise(None if clusters is None else seldom_crossed(clusters))
    return clusters


def log_densities_of(density: Density, x: Tensor) -> Tensor:
    """log p at (n, slots, d) points, kept finite. A rounded point stands at its cell's middle."""
    n, slots, d = x.shape
    values = x.new_empty(n, slots)
    for rows in density.passes_without_grad(n, copies=slots):
        flat = middles(density.model, x[rows]).reshape(-1, d)
        numbers = density.all_rows[rows].repeat_interleave(slots)
        values[rows] = density.log_prob(flat, numbers).view(-1, slots)
    return values.clamp_(-1e100, 1e100)


def _log_density_at(density: Density, x: Tensor, rows: Tensor) -> Tensor:
    """At (k, d) points that a remedy has moved. A model may refuse them, as outside its support."""
    with trial(ValueError, IndexError, RuntimeError):
        return log_density_within(density, middles(density.model, x), rows)
    return torch.full_like(x[:, 0], -math.inf)


class ModelSource(Source):
    predictor: ModelPredictor
    clusters: Tensor | None = None  # of each point in the pool, if chains jumped between several
    impossible: Tensor | None = None  # whether each row has a limit past the end of the support

    def __init__(self, predictor: ModelPredictor) -> None:
        super().__init__(predictor)
        family, given = predictor.inputs
        model, is_refused = self._tried_on(family, given)
        self.plan, seed = predictor.plan(model.family), self.request.seed
        check_suitability(self.plan, given, model, seed, needs_score=False)
        self.fit = predictor.fitted(model)
        self.density = Density(self.fit.model, self.fit.theta)
        _, self.fitted, self.parameters = describe_fit("Criticism", predictor.family, self.fit)
        if given.censored is not None:
            rows, unmet = completed_rows(self.density, seed)
            self.impossible = unmet if is_refused and unmet.any() else None
            self.fit = completed_fit(self.fit, rows, seed)
            self.plan = replace(self.plan, bootstrap="projected" if len(self.fit.theta) else "wild")
            self.density = Density(self.fit.model, self.fit.theta, was_censored=True)
        self.sample = self.fit.model.sample.with_context_of(predictor.sample)
        self.odds: Known = {}

    def _tried_on(self, family: Family, sample: Sample) -> tuple[Model, bool]:
        """The model; and whether it has only its draws, as a limit lies outside its support."""
        try:
            return self.predictor.tried_on(family, sample), False
        except RefusalError:
            if sample.censored is None or self.predictor.estimator is not None:
                raise
        is_censored = flatten_rows(sample.censored).any(1)
        if (~is_censored).sum() > 1:  # an exact value that lies outside is still refused
            self.predictor.tried_on(family, without_rows(sample, is_censored))
        return self.predictor.tried_on(only_draws(family), sample), True

    def observed(self, pool: Pool | None, rejected: bool) -> Observed:
        found = super().observed(pool, rejected)
        if pool is not None:
            return found
        residuals = None if self.fit.model.context is None else self.fit.scores
        return replace(found, series=self.density.x, residuals=residuals)

    def pool(self) -> Pool:
        density, model, seed = self.density, self.density.model, self.request.seed
        if not (density.can_sample or density.has_density):
            self.workspace.advise(unseen_mode_weights(model, density.theta, self.fit.scores))
            raise Skip("the model gives only a score; pass sample= to its wrapper")
        if len(density.theta) and not density.has_density:
            raise Skip("allowing for the fit needs a density; use held-out rows and fit=False")
        if not density.can_sample:
            self.notes.append(_CHAINS_NOTE)
        count = self.request.count_companions(*density.x.shape)
        log_density: Tensor | None
        if found := with_many_classes(density, count, seed):
            x, log_density = found
        else:
            x, self.clusters = with_companions(density, count, seed, self.request.nan_policy)
            log_density = log_densities_of(density, x) if density.has_density else None
        pool = self.pool_of(
            x,
            columns=_columns(model, x, self.predictor.named_columns),
            conditional=model.context is not None or self.sample.context is not None,
            log_density=log_density,
            tangents_at=tangents_of(density, seed),
            log_density_at=partial(_log_density_at, density) if density.has_density else None,
            domains=domains_of(model),
        )
        return replace(pool, moments=exact_moments(density, pool))

    def sharpened(self, pool: Pool) -> Pool:
        fixed = replace(pool, seed=0)  # the nodes of a quadrature need not change with the seed
        x = stratified_points(self.density, fixed)
        if x is None:
            return pool
        log_density = log_densities_of(self.density, x) if self.density.has_density else None
        return replace(fixed, x=x, log_density=log_density, is_stratified=True)

    def offers(self, pool: Pool | None) -> Offers:
        stein = SteinInput(self.plan, self.fit, pool, self.request.seed)
        labels = partial(labels_of, self.density, self.odds, pool)
        offers: dict[type, Any] = {Density: self.density, SteinInput: stein, Labels: labels}
        if self.impossible is not None:
            offers[StepEvidence] = StepEvidence(torch.where(self.impossible, math.inf, -math.inf))
        return {**super().offers(pool), **offers}

    def misfit(self, search: TableSearch | None, failed: Sequence[str]) -> Estimate:
        if search is None:
            return UNKNOWN
        found = misfit_of(search, failed, self.request.alpha, len(self.density.theta))
        # Chains stay near their rows, so they can show a misfit but not rule one out.
        return found if self.density.can_sample else found._replace(high=math.nan)

    def faults(self, case: Case) -> list[Fault]:
        suspect = case.failed["stein"].column if "stein" in case.failed else None
        if case.pool is None:
            return slope_fault(self.fit, case.alpha, suspect)
        if self.impossible is not None:
            rows = tuple(case.pool.positions[self.impossible].tolist())
            details = {"value": "all that lies beyond the limit"}
            fault = Fault("outliers", case.pool.names, form="impossible", details=details)
            fault = replace(fault, rows=rows, observed=len(rows), expected=0.0, gain=math.inf)
            rest = case.pool.subset(~self.impossible)
            has_more = rest.n > 1 and len(case.failed) > 1
            found = find_faults(replace(case, pool=rest, failed={})) if has_more else []
            return [fault, *found]
        faults = find_faults(case, self._topics)
        # Chains hardly leave their rows, so a score may see what they cannot.
        is_unclear = all(fault.kind == "unclear" for fault in faults)
        if is_unclear and "stein" in case.failed and not self.density.can_sample:
            return slope_fault(self.fit, case.alpha, suspect) or faults
        return faults

    def _topics(self, scope: Scope) -> list[Topic]:
        topics = label_topics(self.density, self.odds, scope)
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
    for index, (column, kind) in enumerate(zip(columns, kinds, strict=True)):
        if kind != "real" and column.kind not in ("label", "date"):
            columns[index] = replace(column, kind=cast(Kind, kind))
    return tuple(columns)


# --------------------------------------------------------------------------------------------------
# The directions in which a fit can move the model: the span of ∇θ log p.
# --------------------------------------------------------------------------------------------------


def tangents_of(density: Density, seed: int) -> Tangents | None:
    """None for a model taken as it stands."""
    count = len(density.theta)
    if not count:
        return None
    if is_free_gaussian(density):
        return _gaussian_tangents(density)
    directions = None
    if count > _MOST_TANGENTS:
        message = (
            f"The checks allow for only {_MOST_TANGENTS} of the {count:,} fitted parameters, so "
            "the p-value may be off. Fit on some rows, and criticize the rest with fit=False."
        )
        density.model.workspace.advise(Advice("parameters", message))
        source = generator(derive(seed, "tangents"), density.x.device)
        directions = density.x.new_empty(count, _MOST_TANGENTS).normal_(generator=source)
    return partial(_by_autograd, density, directions)


def is_free_gaussian(density: Density) -> bool:
    """Whether the family is the Gaussians, fitted by the rows' plain mean and covariance."""
    if density.was_censored or density.model.sample.weights is not None:
        return False
    d = density.model.dim
    return density.model.traits.is_set_by_moments and len(density.theta) == d + d * d


def _gaussian_tangents(density: Density) -> Tangents:
    """The polynomials of degree 1 and 2. For wide rows, the squares stand for all products.

    That errs on the safe side, since `match_moments` has taken the fit's bias away.
    """
    points = density.model.points
    d = points.shape[1]
    mean = points.mean(0)
    if d * (d + 3) // 2 <= _MOST_TANGENTS:
        first, second = torch.triu_indices(d, d, device=points.device)
        whitening = invert_lower(cholesky(points.T.cov().view(d, d))).T
    else:
        first = second = torch.arange(min(d, _MOST_TANGENTS), device=points.device)
        whitening = points.std(0).reciprocal().diag()[:, : len(first)]

    def tangents(x: Tensor, rows: Tensor) -> Tensor:
        z = ((middles(density.model, x) - mean) @ whitening).flatten(0, 1)
        left, right = (z.gather(1, side.expand(len(z), -1)) for side in (first, second))
        return torch.cat([z, left * right], 1).unflatten(0, x.shape[:2])

    return tangents


def _by_autograd(density: Density, directions: Tensor | None, x: Tensor, rows: Tensor) -> Tensor:
    """The gradient of log p at each point, in θ or along its `directions`."""
    model = density.model
    flat = middles(model, x).flatten(0, 1)
    rows = rows.repeat_interleave(x.shape[1])

    def log_prob(moves: Tensor, part: slice) -> list[Tensor]:
        theta = density.theta + (moves if directions is None else moves @ directions.T)
        return [model.log_prob(theta[0], flat[part], density.context(rows[part]))[None]]

    size = len(density.theta) if directions is None else directions.shape[1]
    passes = model.workspace.slices_per_pass(len(flat), bytes_per_jacobian(model, size, 1, 4))
    parts = [row_jacobians(model, log_prob, x.new_zeros(1, size), part, 1) for part in passes]
    return torch.cat(parts, 1)[0, :, 0].nan_to_num_(0, 0, 0).unflatten(0, x.shape[:2])
