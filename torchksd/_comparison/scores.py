"""The proper scores, and choosing the first that all the models allow."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from .._data.tables import as_rows, flatten_rows
from .._report.numbers import listing
from .._runtime.errors import Advice
from .._runtime.modules import eval_mode
from .._runtime.seeds import derive, seeded
from .distances import RowDistance, crps, energy, with_shared_draws
from .entrants import (
    Entrant,
    LackError,
    ModelEntrant,
    blaming,
    denoising,
    gauss_legendre,
    quantiles_of,
)
from .hyvarinen import hyvarinen
from .rows import Rows, SharedRequest

T = TypeVar("T")

_DECILES = {level / 10 for level in range(1, 10)}
_DRAWS_FOR_QUANTILES = 256
_LEVELS_FOR_CRPS = 128


class Losses(NamedTuple):
    """One model's. A row that it could not be scored on is NaN."""

    values: Tensor
    noise: float = 0.0  # the variance of their mean that comes from draws which the rows share
    most_noise: float = 0.0  # the same, at most, for the mean of only some rows
    cells: Tensor | None = None  # how many cells each value is the mean of, if that differs


def choose(wanted: str | None, entrants: Sequence[Entrant], rows: Rows) -> tuple[str, list[Losses]]:
    is_one_number = rows.sample.x[0].numel() == 1
    usual = [name for name in SCORES if name != ("energy" if is_one_number else "crps")]
    if rows.sample.censored is not None:
        return "log", _of_censored(wanted, entrants, rows)
    lacks = []
    for name in usual if wanted is None else [wanted]:
        try:
            if wanted is None and name == "crps" and not _ruler(entrants, rows).is_plain:
                name = "energy"
            return name, SCORES[name](entrants, rows)
        except LackError as lack:
            lacks.append(f"\n  {name}: {lack}.")
    raise NoScoreError(
        f"{'No score suits' if wanted is None else 'That score does not suit'} these models."
        f"{''.join(lacks)}\nAny models that have draws can be compared, so give a wrapper sample=, "
        "or pass a model's draws as an Ensemble. score= also takes a function of your own."
    )


def _of_censored(wanted: str | None, entrants: Sequence[Entrant], rows: Rows) -> list[Losses]:
    try:
        if wanted not in (None, "log"):
            raise LackError(f"got score={wanted!r}")
        return _log(entrants, rows)
    except LackError as lack:
        raise NoScoreError(
            f"With censored=, only the log score is proper; {lack}. Pass models that have one. Or, "
            "if the rows share one limit, clamp x and every model's draws or quantiles at it, and "
            "leave censored= out."
        ) from None


class NoScoreError(ValueError):
    """The models have no score in common."""


def _ask(entrants: Sequence[Entrant], question: Callable[[Entrant], T]) -> list[T]:
    """Each model's answer; or a `LackError` that tells of all those that have none."""
    answers, lacks = [], dict[str, list[str]]()
    for entrant in entrants:
        try:
            with blaming(entrant.name):
                answers.append(question(entrant))
        except LackError as lack:
            lacks.setdefault(str(lack), []).append(repr(entrant.name))
    if lacks:
        subjects = (
            listing(names) if len(names) == 1 else f"each of {listing(names)}"
            for names in lacks.values()
        )
        raise LackError("; ".join(map(" ".join, zip(subjects, lacks, strict=True))))
    return answers


def _log(entrants: Sequence[Entrant], rows: Rows) -> list[Losses]:
    masses = _ask(entrants, lambda entrant: entrant.masses())
    for entrant, own in zip(entrants, masses, strict=True):
        if own != masses[0]:
            pair = (entrant.name, entrants[0].name)
            mass, density = pair if own > masses[0] else pair[::-1]
            raise LackError(
                f"{mass!r} gives a probability where {density!r} gives a density (with "
                "resolution=1, both give that of a whole number)"
            )
    return _ask(entrants, lambda entrant: Losses(-entrant.log_prob()))


def _crps(entrants: Sequence[Entrant], rows: Rows) -> list[Losses]:
    _ask(entrants, lambda entrant: entrant.require_draws())
    if not _ruler(entrants, rows).is_plain:
        raise LackError("labels and missing cells have no order (the energy score takes them)")
    return _ask(entrants, lambda entrant: _of_draws(entrant, rows, None))


def _energy(entrants: Sequence[Entrant], rows: Rows) -> list[Losses]:
    _ask(entrants, lambda entrant: entrant.require_draws())
    ruler = _ruler(entrants, rows)
    if ruler.is_plain and len(ruler.spread) == 1:
        return _crps(entrants, rows)
    if ruler.is_scaled:
        rows.notes.append("Numbers were measured in the data's standard deviations.")
    elif (
        len(ruler.spread) > 1 and (ruler.spread.square() > 0.99 * ruler.spread.square().sum()).any()
    ):
        column = rows.sample.x_columns()[int(ruler.spread.argmax())].name
        text = (
            f"The energy score sees little but {column}, which varies far more than the other "
            "columns. Put the columns on one scale, in the data and in the models."
        )
        entrants[0].request.shared.advise(Advice("unequal scales", text))
    return _ask(entrants, lambda entrant: _of_draws(entrant, rows, ruler))


def _ruler(entrants: Sequence[Entrant], rows: Rows) -> RowDistance:
    _ask(entrants, lambda entrant: entrant.require_draws())
    return RowDistance(
        rows, _label_columns(entrants, rows), entrants[0].request.nan_policy == "keep"
    )


def _label_columns(entrants: Sequence[Entrant], rows: Rows) -> Tensor:
    are_labels = [
        c.kind == "label" and c.labels != ("False", "True") for c in rows.sample.x_columns()
    ]
    found = torch.tensor(are_labels, device=rows.sample.x.device)
    for known in _ask(entrants, lambda entrant: entrant.label_columns()):
        found = found if known is None else found | known
    return found


def _of_draws(entrant: Entrant, rows: Rows, ruler: RowDistance | None) -> Losses:
    """The energy score; or with no ruler, the CRPS of each cell, averaged."""
    sample, x = rows.sample, flatten_rows(rows.sample.x)
    mask = None if sample.mask is None else flatten_rows(sample.mask)
    keeps_missing = ruler is not None and ruler.keeps_missing

    def usable(draws: Tensor, counted: Tensor | None) -> Tensor:
        lost = draws.isinf() if keeps_missing else ~draws.isfinite()
        lost = (lost if counted is None else lost & counted).any(-1)
        if entrant.request.nan_policy != "omit" and lost.any():
            raise ValueError(
                "Some of its draws are NaN or infinite. Check the model; or pass nan_policy='omit' "
                "to leave those out, or nan_policy='keep' if the data have missing cells too."
            )
        return ~lost

    if ruler is None and entrant.has_exact_quantiles():
        # The CRPS is twice the pinball loss, integrated over the levels.
        levels, weights = gauss_legendre(_LEVELS_FOR_CRPS, x)
        return _of_quantiles(entrant, rows, levels, 2 * weights)
    if (shared := entrant.shared_draws()) is not None:
        shared = _recorded(shared[usable(shared, None)], rows)
        if len(shared) < 3:
            raise ValueError("Fewer than three of its draws are finite. Check the model.")
        weights = rows.weights()
        return Losses(*with_shared_draws(x, shared, weights / weights.sum(), ruler))
    values = x.new_empty(len(x))
    for part, draws in entrant.draws():
        counted = None if mask is None else mask[part, None]
        used, draws = usable(draws, counted), _recorded(draws, rows)
        if ruler is None:
            by_cell = crps(x[part], draws.masked_fill(~used[..., None], torch.nan))
            values[part] = _mean_of_cells(by_cell, None if mask is None else mask[part])
        else:
            kept = used[..., None] if counted is None else used[..., None] & counted
            values[part] = energy(x[part], draws.where(kept, torch.nan), used, ruler)
    return Losses(values, cells=None if mask is None or ruler is not None else mask.sum(1))


def _pinball(entrants: Sequence[Entrant], rows: Rows) -> list[Losses]:
    offered = [own for own in _ask(entrants, lambda entrant: entrant.levels()) if own is not None]
    shared = sorted(set.intersection(*offered) if offered else _DECILES)
    if not shared:
        raise LackError("the models' quantiles share no level")
    if _label_columns(entrants, rows).any():
        raise LackError("labels have no quantiles")
    if any(len(own) > len(shared) for own in offered) or not offered:
        rows.notes.append(f"The levels scored are {listing([f'{level:g}' for level in shared])}.")
    levels = rows.sample.x.new_tensor(shared)
    weights = torch.full_like(levels, 1 / len(levels))
    return _ask(entrants, lambda entrant: _of_quantiles(entrant, rows, levels, weights))


def _of_quantiles(entrant: Entrant, rows: Rows, levels: Tensor, weights: Tensor) -> Losses:
    x = flatten_rows(rows.sample.x)
    counted, values = ~x.isnan(), x.new_empty(len(x))

    def loss(part: Tensor, quantiles: Tensor) -> Tensor:
        errors = x[part, None] - _recorded(quantiles, rows)
        by_level = torch.maximum(levels[:, None] * errors, (levels[:, None] - 1) * errors)
        return _mean_of_cells(weights @ by_level, counted[part])

    if (known := entrant.quantiles(levels)) is not None:
        for part, quantiles in known:
            values[part] = loss(part, quantiles)
        noise = entrant.noise_of_quantiles
        return Losses(values, noise, noise, counted.sum(1))
    for part, draws in entrant.draws(_DRAWS_FOR_QUANTILES):
        # The noise in a quantile of S draws costs about c / S, and twice that with half of them.
        whole, *halves = (loss(part, quantiles_of(z, levels)) for z in (draws, *draws.chunk(2, 1)))
        values[part] = 2 * whole - sum(halves) / 2
    return Losses(values, cells=counted.sum(1))


def _denoising(entrants: Sequence[Entrant], rows: Rows) -> list[Losses]:
    noisings = _ask(entrants, lambda entrant: entrant.noising())
    names = [entrant.name for entrant in entrants]
    return list(map(Losses, denoising(names, noisings, entrants[0].request, rows)))


def _hyvarinen(entrants: Sequence[Entrant], rows: Rows) -> list[Losses]:
    first, *others = (
        parts[0][0].model.points for parts in _ask(entrants, lambda e: e.smooth_parts())
    )
    if any(points.shape != first.shape or not points.allclose(first) for points in others):
        raise LackError("the models' supports differ (give their wrappers the same support=)")
    rows.notes.append("This score cannot see how a model shares its mass between far modes.")

    def of_entrant(entrant: Entrant) -> Losses:
        assert isinstance(entrant, ModelEntrant)
        values = first.new_empty(len(first))
        for subject, part in entrant.parts:
            values[part] = hyvarinen(subject, part, entrant.request.seed)
        return Losses(values)

    return _ask(entrants, of_entrant)


def of_function(function: Callable[..., Any], request: SharedRequest, rows: Rows) -> Losses:
    """The user's own score, which gets the model, x and any context as they were given."""
    model, sample = request.model, rows.sample
    if sample.censored is not None:
        raise ValueError(
            "A score of your own does not get censored=. Let the function allow for the limits "
            "itself, and leave censored= out."
        )
    given = [request.x] if request.context is None else [request.x, request.context]
    mode = eval_mode(model) if isinstance(model, nn.Module) else nullcontext()
    with seeded(derive(request.seed, "score"), sample.x.device), mode:
        values = as_rows(function(model, *given), "The score")[0].detach().to(sample.x)
    n, d = len(sample) + sample.n_omitted, sample.x[0].numel()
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


def _recorded(values: Tensor, rows: Rows) -> Tensor:
    return values if rows.sample.grid is None else rows.sample.grid.record(values)


def _mean_of_cells(values: Tensor, counted: Tensor | None) -> Tensor:
    if counted is None:
        return values.mean(1)
    return values.where(counted, 0).sum(1) / counted.sum(1).clamp_min(1)


SCORES: dict[str, Callable[[Sequence[Entrant], Rows], list[Losses]]] = {
    "log": _log,
    "crps": _crps,
    "energy": _energy,
    "pinball": _pinball,
    "denoising": _denoising,
    "hyvarinen": _hyvarinen,
}
