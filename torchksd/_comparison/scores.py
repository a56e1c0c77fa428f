"""The proper scores, and choosing the first that all the models allow."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from .._data.tables import as_rows, flatten_rows
from .._model.intervals import gauss_legendre
from .._predictors.base import MOST_SCORED_DRAWS, Predictor, UnavailableError
from .._predictors.stored import quantiles_of
from .._report.numbers import listing
from .._runtime.errors import Advice
from .._runtime.modules import eval_mode
from .._runtime.seeds import derive, seeded
from .denoising import denoising
from .distances import RowDistance, crps, energy, with_shared_draws
from .hyvarinen import hyvarinen, smooth_points
from .rows import Rows, blaming

T = TypeVar("T")

_DECILES = {level / 10 for level in range(1, 10)}
_DRAWS_FOR_QUANTILES = 256
_LEVELS_FOR_CRPS = 128
_MOST_DRAWS = 2**17  # for all rows together, unless that leaves too few for each
_MOST_NUMBERS = 2**22  # likewise


class Losses(NamedTuple):
    """One model's. A row that it could not be scored on is NaN."""

    values: Tensor
    noise: float = 0.0  # the variance of their mean that comes from draws which the rows share
    most_noise: float = 0.0  # the same, at most, for the mean of only some rows
    cells: Tensor | None = None  # how many cells each value is the mean of, if that differs


def choose(
    wanted: str | None, predictors: Sequence[Predictor], rows: Rows
) -> tuple[str, list[Losses]]:
    """The score's name, and each model's losses."""
    if rows.sample.censored is not None:
        return "log", _of_censored(wanted, predictors, rows)
    # On one number the energy score is the CRPS, but for labels and missing cells.
    usual = [name for name in SCORES if name != "crps" or rows.sample.x[0].numel() == 1]
    reasons = []
    for name in usual if wanted is None else [wanted]:
        try:
            return name, SCORES[name](predictors, rows)
        except UnavailableError as reason:
            reasons.append(f"\n  {name}: {reason}.")
    raise NoScoreError(
        f"{'No score suits' if wanted is None else 'That score does not suit'} these models."
        f"{''.join(reasons)}\nAny models that have draws can be compared, so give a wrapper "
        "sample=, or pass a model's draws as an Ensemble. score= also takes a function of your "
        "own."
    )


def _of_censored(wanted: str | None, predictors: Sequence[Predictor], rows: Rows) -> list[Losses]:
    try:
        if wanted not in (None, "log"):
            raise UnavailableError(f"got score={wanted!r}")
        return _log(predictors, rows)
    except UnavailableError as lack:
        raise NoScoreError(
            f"With censored=, only the log score is proper; {lack}. Pass models that have one. Or, "
            "if the rows share one limit, clamp x and every model's draws or quantiles at it, and "
            "leave censored= out."
        ) from None


class NoScoreError(ValueError):
    """The models have no score in common."""


def _ask(predictors: Sequence[Predictor], question: Callable[[Predictor], T]) -> list[T]:
    """Each model's answer; or an `UnavailableError` that tells of all those that have none."""
    answers, lacks = [], dict[str, list[str]]()
    for predictor in predictors:
        try:
            with blaming(predictor.request.name):
                answers.append(question(predictor))
        except UnavailableError as lack:
            lacks.setdefault(str(lack), []).append(repr(predictor.request.name))
    if lacks:
        subjects = (
            listing(names) if len(names) == 1 else f"each of {listing(names)}"
            for names in lacks.values()
        )
        raise UnavailableError("; ".join(map(" ".join, zip(subjects, lacks, strict=True))))
    return answers


def _log(predictors: Sequence[Predictor], rows: Rows) -> list[Losses]:
    """−log p(x); for a recorded interval, −log of its probability."""
    masses = _ask(predictors, lambda predictor: predictor.masses())
    for predictor, own in zip(predictors, masses, strict=True):
        if own != masses[0]:
            pair = (predictor.request.name, predictors[0].request.name)
            mass, density = pair if own > masses[0] else pair[::-1]
            raise UnavailableError(
                f"{mass!r} gives a probability where {density!r} gives a density (with "
                "resolution=1, both give that of a whole number)"
            )
    return _ask(predictors, lambda predictor: Losses(-predictor.log_likelihood()))


def _crps(predictors: Sequence[Predictor], rows: Rows) -> list[Losses]:
    """E|Z − x| − ½E|Z − Z′| for draws Z and Z′, in the mean of a row's cells."""
    if not _row_distance(predictors, rows).is_plain:
        raise UnavailableError(
            "labels and missing cells have no order (the energy score takes them)"
        )
    return _ask(predictors, lambda predictor: _of_draws(predictor, rows, None))


def _energy(predictors: Sequence[Predictor], rows: Rows) -> list[Losses]:
    """E‖Z − x‖ − ½E‖Z − Z′‖ for draws Z and Z′ of a whole row."""
    distance = _row_distance(predictors, rows)
    variances = distance.spread.square()
    if distance.is_plain and len(variances) == 1:
        return _ask(predictors, lambda predictor: _of_draws(predictor, rows, None))
    if distance.is_scaled:
        rows.notes.append("Numbers were measured in the data's standard deviations.")
    elif len(variances) > 1 and variances.max() > 0.99 * variances.sum():
        column = rows.sample.x_columns()[int(variances.argmax())].name
        text = (
            f"The energy score sees little but {column}, which varies far more than the other "
            "columns. Put the columns on one scale, in the data and in the models."
        )
        rows.advise(Advice("unequal scales", text))
    return _ask(predictors, lambda predictor: _of_draws(predictor, rows, distance))


def _row_distance(predictors: Sequence[Predictor], rows: Rows) -> RowDistance:
    _ask(predictors, lambda predictor: predictor.require_draws())
    keeps_missing = rows.request.nan_policy == "keep"
    return RowDistance(rows.sample, _label_columns(predictors, rows), keeps_missing)


def _label_columns(predictors: Sequence[Predictor], rows: Rows) -> Tensor:
    """Those whose values have no order, by the data or by any of the models."""
    columns = rows.sample.x_columns()
    are_labels = [each.kind == "label" and each.labels != ("False", "True") for each in columns]
    found = torch.tensor(are_labels, device=rows.sample.x.device)
    for known in _ask(predictors, lambda predictor: predictor.label_columns()):
        found = found if known is None else found | known
    return found


def _of_draws(predictor: Predictor, rows: Rows, distance: RowDistance | None) -> Losses:
    """The energy score; or with no distance, the CRPS of each cell, averaged."""
    sample, x = rows.sample, flatten_rows(rows.sample.x)
    mask = None if sample.mask is None else flatten_rows(sample.mask)
    keeps_missing = distance is not None and distance.keeps_missing

    def usable(draws: Tensor, counted: Tensor | None) -> Tensor:
        lost = draws.isinf() if keeps_missing else ~draws.isfinite()
        lost = (lost if counted is None else lost & counted).any(-1)
        if predictor.request.nan_policy != "omit" and lost.any():
            raise ValueError(
                "Some of its draws are NaN or infinite. Check the model; or pass nan_policy='omit' "
                "to leave those out, or nan_policy='keep' if the data have missing cells too."
            )
        return ~lost

    if distance is None and predictor.has_exact_quantiles():
        # The CRPS is twice the pinball loss, integrated over the levels.
        levels, weights = gauss_legendre(_LEVELS_FOR_CRPS, x)
        return _of_quantiles(predictor, rows, levels, 2 * weights)
    if (shared := predictor.shared_draws()) is not None:
        shared = sample.record(shared[usable(shared, None)])
        if len(shared) < 3:
            raise ValueError("Fewer than three of its draws are finite. Check the model.")
        weights = sample.row_weights
        return Losses(*with_shared_draws(x, shared, weights / weights.sum(), distance))
    values = x.new_empty(len(x))
    affordable = min(MOST_SCORED_DRAWS, _MOST_DRAWS // len(x), _MOST_NUMBERS // x.numel())
    for part, draws in predictor.draws(4 if rows.request.monitoring else max(8, affordable)):
        counted = None if mask is None else mask[part, None]
        used, draws = usable(draws, counted), sample.record(draws)
        if distance is None:
            by_cell = crps(x[part], draws.masked_fill(~used[..., None], torch.nan))
            values[part] = _mean_of_cells(by_cell, None if mask is None else mask[part])
        else:
            kept = used[..., None] if counted is None else used[..., None] & counted
            values[part] = energy(x[part], draws.where(kept, torch.nan), used, distance)
    return Losses(values, cells=None if mask is None or distance is not None else mask.sum(1))


def _pinball(predictors: Sequence[Predictor], rows: Rows) -> list[Losses]:
    """max(τ·(x − q), (τ − 1)·(x − q)) for the quantile q, in the mean of the shared levels τ."""
    answers = _ask(predictors, lambda predictor: predictor.levels())
    offered = [own for own in answers if own is not None]
    shared = sorted(set.intersection(*offered) if offered else _DECILES)
    if not shared:
        raise UnavailableError("the models' quantiles share no level")
    if _label_columns(predictors, rows).any():
        raise UnavailableError("labels have no quantiles")
    if any(len(own) > len(shared) for own in offered) or not offered:
        rows.notes.append(f"The levels scored are {listing([f'{level:g}' for level in shared])}.")
    levels = rows.sample.x.new_tensor(shared)
    weights = torch.full_like(levels, 1 / len(levels))
    return _ask(predictors, lambda predictor: _of_quantiles(predictor, rows, levels, weights))


def _of_quantiles(predictor: Predictor, rows: Rows, levels: Tensor, weights: Tensor) -> Losses:
    x = flatten_rows(rows.sample.x)
    counted, values = ~x.isnan(), x.new_empty(len(x))

    def loss(part: Tensor, quantiles: Tensor) -> Tensor:
        errors = x[part, None] - rows.sample.record(quantiles)
        by_level = torch.maximum(levels[:, None] * errors, (levels[:, None] - 1) * errors)
        return _mean_of_cells(weights @ by_level, counted[part])

    if (known := predictor.quantiles(levels)) is not None:
        for part, quantiles in known:
            values[part] = loss(part, quantiles)
        noise = predictor.noise_of_quantiles
        return Losses(values, noise, noise, counted.sum(1))
    for part, draws in predictor.draws(_DRAWS_FOR_QUANTILES):
        # The noise in a quantile of S draws costs about c / S, and twice that with half of them.
        whole, *halves = (loss(part, quantiles_of(z, levels)) for z in (draws, *draws.chunk(2, 1)))
        values[part] = 2 * whole - sum(halves) / 2
    return Losses(values, cells=counted.sum(1))


def _denoising(predictors: Sequence[Predictor], rows: Rows) -> list[Losses]:
    noisings = _ask(predictors, lambda predictor: predictor.noising())
    names = [predictor.request.name for predictor in predictors]
    return list(map(Losses, denoising(names, noisings, rows)))


def _hyvarinen(predictors: Sequence[Predictor], rows: Rows) -> list[Losses]:
    first, *others = _ask(predictors, smooth_points)
    if any(points.shape != first.shape or not points.allclose(first) for points in others):
        raise UnavailableError(
            "the models' supports differ (give their wrappers the same support=)"
        )
    rows.notes.append("This score cannot see how a model shares its mass between far modes.")

    def losses(predictor: Predictor) -> Losses:
        values = first.new_empty(len(first))
        for density, part in predictor.smooth_parts():
            values[part] = hyvarinen(density, part, rows.request.seed)
        return Losses(values)

    return _ask(predictors, losses)


def of_function(function: Callable[..., Any], model: Any, rows: Rows) -> Losses:
    """The user's own score, which gets the model, x and any context as they were given."""
    request, sample = rows.request, rows.sample
    if sample.censored is not None:
        raise ValueError(
            "A score of your own does not get censored=. Let the function allow for the limits "
            "itself, and leave censored= out."
        )
    given = [request.x] if request.context is None else [request.x, request.context]
    mode = eval_mode(model) if isinstance(model, nn.Module) else nullcontext()
    with seeded(derive(request.seed, "score"), sample.x.device), mode:
        values = as_rows(function(model, *given), "The score")[0].detach().to(sample.x)
    n, d = sample.n_given, sample.x[0].numel()
    if values.shape[:1] != (n,) or values.numel() not in (
        (n * d,) if sample.mask is not None else (n, n * d)
    ):
        wanted = (
            "each cell of x" if sample.mask is not None else f"each of the {n:,} rows, or each cell"
        )
        raise ValueError(f"score must return a loss for {wanted}; got shape {tuple(values.shape)}.")
    mask = None if sample.mask is None else flatten_rows(sample.mask)
    values = _mean_of_cells(sample.of_kept_rows(flatten_rows(values)), mask)
    return Losses(values, cells=None if mask is None else mask.sum(1))


def _mean_of_cells(values: Tensor, counted: Tensor | None) -> Tensor:
    if counted is None:
        return values.mean(1)
    return values.where(counted, 0).sum(1) / counted.sum(1).clamp_min(1)


SCORES: dict[str, Callable[[Sequence[Predictor], Rows], list[Losses]]] = {
    "log": _log,
    "crps": _crps,
    "energy": _energy,
    "pinball": _pinball,
    "denoising": _denoising,
    "hyvarinen": _hyvarinen,
}
