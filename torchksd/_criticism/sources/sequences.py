"""An `Autoregressive` as a source: its steps as rows, and the shapes and places that they add."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._data.factors import NO_LEVEL, Factor
from ..._data.places import Covariate
from ..._data.sample import Column, Sample, column_names
from ..._predictors.odds import LabelProbabilities
from ..._predictors.sequences.advice import shared_errors
from ..._predictors.sequences.hugging_face import token_names
from ..._predictors.sequences.predictor import SequencePredictor
from ..._predictors.sequences.reading import text_starts
from ..._report.numbers import listing
from ..._runtime.errors import DoesNotApply
from ...families import Autoregressive
from ...families._autoregressive import decoder_of
from ..checks.labels import History, Labels
from ..checks.outliers import StepEvidence
from ..findings.columns import column_topic, level_shapes, suspect_columns
from ..findings.fault import Fault
from ..findings.joint import pair_topics
from ..findings.labels import confidence_shape, rank_shapes, ranks_view
from ..findings.search import Case, find_faults
from ..findings.selector import Scope, Shape, Topic, offering
from ..findings.sizes import correlation_of, share_of
from ..findings.views import View, curve_view, make_view
from ..pool.points import Pool, less_companions, record_alike, sides
from .decoder import decoder_fault, with_own_temperature
from .source import Offers, Source


class SequenceSource(Source):
    predictor: SequencePredictor
    history: History  # these two come with the pool
    labels: Labels | None = None

    def __init__(self, predictor: SequencePredictor) -> None:
        super().__init__(predictor)
        self.run, self.steps, self.of_tokens = predictor.run, predictor.steps, predictor.of_tokens
        self.skips = {"stein": DoesNotApply("the steps are compared with draws")}
        if self.of_tokens:
            of_numbers = ("column", "ripples", "dependence", "direction", "density")
            self.skips |= dict.fromkeys(of_numbers, DoesNotApply("tokens are not numbers"))
        self.token_name = token_names(self.request.model.model, self.request.x)
        count = len(self.steps.sequence.unique())
        step = "token" if self.of_tokens else "step"
        sequences = f"{count:,} sequence{'s' if count > 1 else ''}"
        self.notes.append(f"Each {step} of the {sequences} is a row, given the steps before it.")
        if self.of_tokens and self.run.left_out:
            names = listing([self.token_name(token) for token in self.run.left_out])
            self.notes.append(
                f"The mask leaves out {names} wherever it comes, so each law is taken given some "
                "other token. How often that comes, and so when texts end, is not checked."
            )

    def pool(self) -> Pool:
        """The `context` check has its own view of the past. This one is for the separation."""
        pool = self._pool_of_tokens() if self.of_tokens else self._pool_of_numbers()
        past = self.history.summary()
        columns = tuple(Column(f"past{index}") for index in range(past.shape[1]))
        context = torch.cat([self.steps.context, past], 1)
        return replace(pool, context=context, context_columns=pool.context_columns + columns)

    def offers(self, pool: Pool | None) -> Offers:
        offers: dict[type, object] = {History: self.history}
        offers |= {} if self.labels is None else {Labels: self.labels}
        if self._has_density():
            offers[StepEvidence] = StepEvidence(self.steps.log_e)
        return offers

    def faults(self, case: Case) -> list[Fault]:
        """A wrong decoder upsets every figure, so the rest are sought in a pass that mends it."""
        family = self.request.model
        decoder = None
        if self.labels is not None and "cut laws" not in self.workspace.log.codes:
            decoder = decoder_fault(self.run.profiles, decoder_of(family), case.alpha)
        if decoder is None or not decoder.remedy:
            faults = [with_own_temperature(each, family) for each in self._search(case)]
            if decoder is None:
                return faults
            return [decoder, *(each for each in faults if each.kind not in ("outliers", "ranks"))]
        settings: dict[str, Any] = {**decoder_of(family), **decoder.remedy}
        mended = Autoregressive(family.model, family.fn, **settings)
        request = replace(self.request, model=mended)
        again = SequenceSource(SequencePredictor(request, batches=self.predictor.batches))
        rest = again._search(Case(again.pool(), {}, case.alpha))
        rest = [f for f in rest if f.place is not None or f.kind not in ("confidence", "ranks")]
        decoder = replace(decoder, view=self.overview()[0])
        return [decoder, *(with_own_temperature(each, mended) for each in rest)]

    def _search(self, case: Case) -> list[Fault]:
        """The faults of the steps, under the decoder as it was declared."""
        topics = partial(number_topics, self.history)
        if self.labels is not None:
            topics = partial(token_topics, self.history, self.labels)
        faults = find_faults(replace(case, pool=self.history.pool), topics)
        log_e = case.failed["outliers"].by_row if "outliers" in case.failed else None
        if log_e is None:
            return faults
        return [at_steps(each, self.steps.step, log_e, self.labels) for each in faults]

    def remarks(self, failed: Sequence[str]) -> list[str]:
        is_output = self.request.model.is_stored and self.run.was_shifted
        if failed and is_output and text_starts(self.predictor.batches[0])[:, 1:].any():
            return [
                "Padding that comes first, or packing, changes the laws of many models. Pass the "
                "model itself in place of its output, and each text is run as if alone."
            ]
        return []

    def overview(self) -> list[View]:
        by_lag = lags_view(self.history, 0)
        if self.labels is not None:
            return [ranks_view(self.labels.odds), by_lag]
        errors = self.history.pool.x[..., 0] - self.steps.predicted[:, :1, 0]
        label = f"the error in {self.history.pool.names[0]}"
        return [make_view((label,), errors[:, 0], errors[:, 1:]), by_lag]

    def _pool_of_numbers(self) -> Pool:
        request, x = self.request, self.steps.x
        shape = self.run.event_shape
        names = column_names(None, "x", shape) if x.shape[2] > 1 else ("x",)
        by_sequence = Sample(x[:, 0], columns=names, row_numbers=self.steps.sequence)
        grid = request.with_grid(by_sequence, self.workspace.advise).grid
        record_alike(x, grid)
        self.sample = replace(self.sample, columns=names, grid=grid)
        log_density = self.steps.log_p.clamp(-1e100, 1e100) if self._has_density() else None
        pool = self._pool(x, event_shape=shape or (1,), log_density=log_density, unit="steps")
        if all(column.kind == "count" for column in pool.columns):
            # Against the exact moments, excess zeros would look like a wider spread.
            pool = replace(pool, predicted=None)
        self.history = History(pool, self.steps)
        self.workspace.advise(shared_errors(self.steps, self.history.scores[:, 0, 0]))
        return pool

    def _pool_of_tokens(self) -> Pool:
        """The checks see each token's log loss. The separation sees two more numbers."""
        steps = self.steps
        assert steps.odds is not None and steps.repeats is not None
        if self.request.resolution is not None:
            raise ValueError("resolution= is for rounded numbers, and these steps are tokens.")
        pool = self._pool(steps.x, columns=(Column("the log loss"),), unit="tokens")
        self.history = History(pool, steps)
        self.labels = Labels(pool, steps.odds, self.token_name)
        more = torch.stack([steps.repeats, _times_seen(steps.odds.labels).log1p()], -1)
        x = torch.cat([pool.x, more], -1)
        columns = (*pool.columns, Column("repeats"), Column("times seen"))
        return replace(pool, x=x, columns=columns, event_shape=(3,), predicted=None)

    def _pool(self, x: Tensor, **own: object) -> Pool:
        steps = self.steps
        context = steps.context if steps.context.numel() else None
        names, codings = self.run.context_names, self.run.context_codings
        given = replace(self.sample, context=context, context_names=names, context_codings=codings)
        return self.pool_of(
            x,
            positions=steps.sequence,
            conditional=True,
            context=context,
            context_columns=given.context_columns,
            predicted=steps.predicted,
            **own,
        )

    def _has_density(self) -> bool:
        """The density at a rounded value is not the probability of recording it."""
        return self.request.resolution is None and not self.steps.log_p.isnan().any()


def _times_seen(tokens: Tensor) -> Tensor:
    """For each of the (n, slots) tokens, how many of the data's earlier rows hold it."""
    n = len(tokens)
    keys = tokens * n + torch.arange(n, device=tokens.device)[:, None]
    ordered = keys[:, 0].sort().values
    return (torch.searchsorted(ordered, keys) - torch.searchsorted(ordered, tokens * n)).double()


def number_topics(history: History, scope: Scope) -> list[Topic]:
    """The usual topics, with each column's lags as shapes and its past as covariates."""
    columns = [
        column_topic(scope, index, _lags(history, scope, index), _past(history, scope, index))
        for index in suspect_columns(scope)
    ]
    return columns + pair_topics(scope)


def token_topics(history: History, labels: Labels, scope: Scope) -> list[Topic]:
    """One topic: the confidence, repetition, lags, ranks and the share of each common token."""
    assert history.repeats is not None
    repeats = history.repeats[scope.pool.numbers]
    odds = LabelProbabilities(*(part[scope.pool.numbers] for part in labels.odds))
    labels = replace(labels, odds=odds)
    confidence = confidence_shape(scope, odds)
    view = partial(lags_view, history, 0)
    figure = share_of(lambda: repeats)
    repetition = Shape(Fault("repetition"), repeats[scope.rows].float(), figure, view)
    fixed = [confidence, repetition, *_lags(history, scope, 0)]
    searches = [rank_shapes(scope, labels, confidence), level_shapes(scope, _tokens(labels))]
    covariates = [*scope.pool.covariates, *_past(history, scope, 0)]
    return [Topic(offering(fixed, *searches), 1.0, covariates)]


def lags_view(history: History, column: int) -> View:
    """The correlogram of a column's errors; for tokens, how often each lag repeats one."""
    (data, model), errors = _by_lag(history, column)
    if history.tokens is None:
        return curve_view(("lag", "correlation of the errors"), history.lags, (data, model, errors))
    label = "% of tokens that equal the one so far back"
    return curve_view(("lag", label), history.lags, (100 * data, 100 * model, 100 * errors))


def _by_lag(history: History, column: int) -> tuple[Tensor, Tensor]:
    """The mean of each lag's feature on both sides, and the standard error of their difference."""
    sums = history.scores.new_zeros(3, len(history.lags))
    for rows in history.pool.row_slices(len(history.lags)):
        values = history.lagged(column, rows)
        sums[:2] += sides(values).sum(0)
        sums[2] += less_companions(values).square().sum(0)
    return sums[:2] / history.pool.n, (sums[2] + 1).sqrt() / history.pool.n


def _lags(history: History, scope: Scope, column: int) -> list[Shape]:
    """The two that are furthest off. A short lag is the likelier fault."""
    means, errors = _by_lag(history, column)
    merits = ((means[0] - means[1]) / errors).square() / 2 - history.lags.log()
    kept = scope.pool.numbers

    def shape(index: int) -> Shape:
        lag, lags = index + 1, slice(index, index + 1)
        values = history.lagged(column, slice(None), lags)[kept, :, 0]
        fault = Fault("lag", form="copies", details={"lag": lag})
        figure = share_of(lambda: values)
        if history.tokens is None:
            name = scope.pool.names[column]
            fault = Fault("lag", (name,), f"the error in {name}", details=fault.details)
            before = history.earlier(history.centred[:, column], slice(None), math.nan, lags)[kept]
            now = history.scores[kept, :, column]
            figure = correlation_of(lambda: (now, before.expand_as(now)))
        view = partial(lags_view, history, column)
        return Shape(fault, values[scope.rows], figure, view, searched=4 * lag, key=str(index))

    return [shape(index) for index in merits.topk(min(2, len(merits))).indices.tolist()]


def _past(history: History, scope: Scope, column: int) -> list[Covariate]:
    """A step's position, and how its last few errors rank in size among those of all steps."""
    kept = scope.pool.numbers
    found = [Covariate(Column("position", "count"), history.position[kept].double())]
    what = "size of the errors" if history.tokens is None else "surprise"
    for window, recent in zip(history.windows, history.recent[kept, column].T, strict=True):
        ranks = torch.searchsorted(recent.sort().values, recent.contiguous()).double()
        name = f"the percentile of the recent {what}"
        found.append(Covariate(Column(name, unit=f"{window} steps"), 100 * ranks / len(ranks)))
    return found


def _tokens(labels: Labels) -> Factor:
    """The commonest tokens, as the levels of one column."""
    common, tokens = labels.common, labels.odds.labels
    ordered, order = common.sort()
    places = torch.searchsorted(ordered, tokens).clamp_max(len(common) - 1)
    codes = torch.where(ordered[places] == tokens, order[places], NO_LEVEL).short()
    values = tuple(map(float, common.tolist()))
    return Factor(0, Column("the token", "label"), values, codes, names=labels.name)


def at_steps(fault: Fault, step: Tensor, log_e: Tensor, labels: Labels | None) -> Fault:
    """A fault of single steps, with the place of each in its sequence. Others are as they were."""
    if fault.kind != "outliers":
        return fault
    rows = log_e.argsort(descending=True, stable=True)[: len(fault.rows)]
    fault = replace(fault, steps=tuple(step[rows].tolist()))
    if labels is None:
        return fault
    odds, first = labels.odds, int(rows[0])
    fault = replace(fault, details={"value": labels.name(int(odds.labels[first, 0]))})
    if impossible := int((log_e == math.inf).sum()):
        return replace(fault, form="impossible", observed=float(impossible), expected=0.0)
    loss, entropy = -float(odds.log_p[first, 0]), float(odds.entropy[first])
    return replace(fault, form="junk", observed=loss, expected=entropy)
