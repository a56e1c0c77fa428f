"""The proper scores, and choosing the first that all the models allow."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from .._data.sample import Sample
from .._data.tables import as_rows, flatten_rows
from .._model.blind_spots import unseen_mode_weights
from .._model.intervals import gauss_legendre
from .._predictors.base import MOST_SCORED_DRAWS, Predictor, UnavailableError
from .._predictors.density import Density
from .._predictors.noising import Noising
from .._predictors.stored import quantiles_of
from .._report.numbers import listing, number
from .._runtime.devices import like
from .._runtime.errors import Advice, NotFiniteError, raise_if_out_of_memory
from .._runtime.modules import eval_mode, gradient, tracked
from .._runtime.seeds import derive, generator, seeded
from .._runtime.tensors import nan_last, running_sum
from .._runtime.workspace import Progress, split
from .rows import Rows, blaming

T = TypeVar("T")

_DECILES = {level / 10 for level in range(1, 10)}
_DRAWS_FOR_QUANTILES = 256
_FEWEST_FOR_QUANTILES = 10
_ERROR_OF_COST = 0.1  # as a share of what the noise in those quantiles is taken to cost
_LEVELS_FOR_CRPS = 128
_MOST_DRAWS = 2**17  # for all rows together, unless that leaves too few for each
_MOST_NUMBERS = 2**22  # likewise
_PAIRS_PER_PART = 2**21
_MOST_PAIRS = 2**28  # of rows and shared draws, or of two such draws
_MOST_PROBES = 32  # with more columns than this, the divergence is estimated
_SEGMENTS = 16
_STEPS = 128
_MOST_UNSEEN = 0.03
_SCORE_THAT_SEES_MODES = (
    "Do not choose by the Hyvärinen score alone: give the wrapper sample=, for a score of the "
    "model's draws, or check your choice with criticize"
)
_STRATA = 16  # each row meets one level in each, with ε and with −ε
_SAME_LEVEL = 0.01  # in log(σ/α)
_NOISE_PER_PART = 2**18


class Losses(NamedTuple):
    """One model's. A row that it could not be scored on is NaN."""

    values: Tensor
    noise: float = 0.0  # the variance of their mean that comes from shared draws or a shared fit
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
    return _ask(predictors, lambda each: Losses(-each.log_likelihood(), each.noise_of_fit))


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
        column = rows.sample.x_columns[int(variances.argmax())].name
        text = (
            f"The energy score sees little but {column}, which varies far more than the other "
            "columns. Put the columns on one scale, in the data and in the models."
        )
        rows.advise(Advice("unequal scales", text))
    return _ask(predictors, lambda predictor: _of_draws(predictor, rows, distance))


def _row_distance(predictors: Sequence[Predictor], rows: Rows) -> "RowDistance":
    _ask(predictors, lambda predictor: predictor.require_draws())
    keeps_missing = rows.request.nan_policy == "keep"
    return RowDistance(rows.sample, _label_columns(predictors, rows), keeps_missing)


def _label_columns(predictors: Sequence[Predictor], rows: Rows) -> Tensor:
    """Those whose values have no order, by the data or by any of the models."""
    columns = rows.sample.x_columns
    are_labels = [each.kind == "label" and each.labels != ("False", "True") for each in columns]
    found = torch.tensor(are_labels, device=rows.sample.x.device)
    for known in _ask(predictors, lambda predictor: predictor.label_columns()):
        found = found if known is None else found | known
    return found


def _of_draws(predictor: Predictor, rows: Rows, distance: "RowDistance | None") -> Losses:
    """The energy score; or with no distance, the CRPS of each cell, averaged."""
    sample, x = rows.sample, flatten_rows(rows.sample.x)
    mask = None if sample.mask is None else flatten_rows(sample.mask)
    keeps_missing = distance is not None and distance.keeps_missing

    def usable(draws: Tensor, counted: Tensor | None) -> Tensor:
        lost = draws.isinf() if keeps_missing else ~draws.isfinite()
        lost = (lost if counted is None else lost & counted).any(-1)
        if predictor.request.nan_policy != "omit" and lost.any():
            raise NotFiniteError(
                "Some of its draws are NaN or infinite. Check the model; or pass nan_policy='omit' "
                "to leave those out, or nan_policy='keep' if the data have missing cells too."
            )
        return ~lost

    if distance is None and predictor.has_exact_quantiles():
        # The CRPS is twice the pinball loss, integrated over the levels.
        levels, weights = gauss_legendre(_LEVELS_FOR_CRPS, x)
        return _of_quantiles(predictor, rows, levels, 2 * weights)
    if (shared := predictor.shared_draws()) is not None:
        return _of_shared(sample, sample.record(shared[usable(shared, None)]), distance)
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
    source, costs = predictor.generator("halves"), torch.zeros_like(values)
    for part, draws in predictor.draws(_DRAWS_FOR_QUANTILES):
        lost = ~draws.isfinite()
        lost = lost.any(1, keepdim=True) if rows.request.nan_policy == "raise" else lost
        # Stored draws may have been sorted. Those that are lost go last, so each half has as many.
        order = (torch.empty_like(draws).uniform_(generator=source) + lost).argsort(1)
        draws = draws.masked_fill(lost, torch.nan).gather(1, order)
        values[part] = loss(part, quantiles_of(draws, levels))
        # The noise in a quantile of S draws costs about c / S, and twice that with half of them.
        if draws.shape[1] > 1:
            halves = sum(loss(part, quantiles_of(draws[:, k::2], levels)) for k in (0, 1))
            costs[part] = (halves / 2 - values[part]).nan_to_num(0.0)
    needed = max(_FEWEST_FOR_QUANTILES, round(1 / float(levels.minimum(1 - levels).min())))
    if draws.shape[1] < needed:
        text = (
            f"For {predictor.request.name}, {draws.shape[1]} draws a row are too few to tell the "
            "quantiles at these levels, so its pinball loss may be unfair. Pass an Ensemble of "
            f"{needed:,} or more, or give every model's draws and use score='crps'."
        )
        rows.advise(Advice("few draws", text))
    noise = float(_ERROR_OF_COST * costs.mean()) ** 2
    return Losses(values - costs, noise, noise, counted.sum(1))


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
        model, theta = density.model, density.theta
        scores = model.scores(theta[None])[0]
        rows.advise(unseen_mode_weights(model, theta, scores, _SCORE_THAT_SEES_MODES))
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
        values = as_rows(function(model, *given), "The score")[0].detach()
    values = like(values, sample.x)
    n, d = sample.n_given, sample.x[0].numel()
    mask = None if sample.mask is None else flatten_rows(sample.mask)
    sizes = (n, n * d) if mask is None else (n * d,)
    if values.shape[:1] != (n,) or values.numel() not in sizes:
        wanted = f"each of the {n:,} rows, or each cell" if mask is None else "each cell of x"
        raise ValueError(f"score must return a loss for {wanted}; got shape {tuple(values.shape)}.")
    values = _mean_of_cells(sample.of_kept_rows(flatten_rows(values)), mask)
    return Losses(values, cells=None if mask is None else mask.sum(1))


def _mean_of_cells(values: Tensor, counted: Tensor | None) -> Tensor:
    if counted is None:
        return values.mean(1)
    return values.where(counted, 0).sum(1) / counted.sum(1).clamp_min(1)


# --------------------------------------------------------------------------------------------------
# The CRPS and the energy score, E‖Z − x‖ − ½E‖Z − Z′‖, in the fair form (Ferro, 2014).
# --------------------------------------------------------------------------------------------------


class RowDistance:
    """Distances between rows. Two labels are 1 apart, and so are a missing cell and a value.

    Plain numbers keep their units. Beside labels or holes they have no common one, so there each
    column is measured in the data's standard deviations.
    """

    def __init__(self, sample: Sample, is_label: Tensor, keeps_missing: bool) -> None:
        x = flatten_rows(sample.x)
        self.is_label = is_label
        self.keeps_missing = keeps_missing
        self.is_plain = not (sample.has_missing_cells or is_label.any())
        self.is_scaled = x.shape[1] > 1 and (not self.is_plain or bool(sample.x_codings))
        self.centre = x.nanmean(0).nan_to_num()
        self.spread = (x - self.centre).square().nanmean(0).sqrt().nan_to_num()

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """(..., p, d) and (..., q, d) to (..., p, q)."""
        distances = torch.cdist(self._numbers(a), self._numbers(b))
        if not self.is_label.any():
            return distances
        ours, theirs = (side[..., self.is_label].nan_to_num(-1.0) for side in (a, b))
        return distances.square_().add_(torch.cdist(ours, theirs, p=0)).sqrt_()

    def _numbers(self, values: Tensor) -> Tensor:
        values = values - self.centre  # or `cdist` would lose digits far from 0
        if self.is_scaled:
            values = values / self.spread.where(self.spread > 0, 1.0)
        values = values.masked_fill(self.is_label, 0)
        holes = [values.isnan().to(values)] * self.keeps_missing
        return torch.cat([values.nan_to_num(0.0), *holes], -1)


def crps(x: Tensor, draws: Tensor) -> Tensor:
    """Of each of the (k, d) cells, from (k, S, d) draws, of which any that is NaN is left out."""
    gaps = nan_last(draws - x[:, None]).transpose(1, 2).sort().values
    count = (~gaps.isnan()).sum(2)
    gaps = gaps.nan_to_num_(0.0)
    ranks = torch.arange(gaps.shape[2], device=x.device).to(x)
    half_pairs = 2 * gaps @ ranks - (count - 1) * gaps.sum(2)  # Σ over i < j of z₍ⱼ₎ − z₍ᵢ₎
    values = gaps.abs().sum(2) / count - half_pairs / (count * (count - 1))
    return values.where(count > 1, torch.nan)


def energy(x: Tensor, draws: Tensor, usable: Tensor, distance: RowDistance) -> Tensor:
    """Of (k, d) rows, from those of their (k, S, d) draws that are `usable`."""
    values = x.new_empty(len(x))
    for rows in split(len(x), _PAIRS_PER_PART // draws.shape[1] ** 2):
        own, used = draws[rows], usable[rows].to(x)
        count = used.sum(1)
        to_row = (distance(x[rows, None], own)[:, 0] * used).sum(1) / count
        apart = torch.zeros_like(count)
        for some in split(own.shape[1], _PAIRS_PER_PART // own.shape[1]):
            distances = distance(own[:, some], own)
            distances.diagonal(some.start, 1, 2).zero_()
            apart += (used[:, None, some] @ distances @ used[..., None]).flatten()
        values[rows] = (to_row - apart / (2 * count * (count - 1))).where(count > 1, torch.nan)
    return values


def _of_shared(sample: Sample, draws: Tensor, distance: RowDistance | None) -> Losses:
    """From (N, d) draws that serve every row, and so add a noise of their own to any mean.

    With no distance, it is the CRPS of each column, averaged.
    """
    if len(draws) < 3:
        raise NotFiniteError("Fewer than three of its draws are finite. Check the model.")
    x, shares = flatten_rows(sample.x), sample.row_weights / sample.row_weights.sum()
    if distance is not None:
        draws = draws[: max(1024, min(_MOST_PAIRS // len(x), int(_MOST_PAIRS**0.5)))]
    count = len(draws)
    evenly = draws.new_full((count,), 1 / count)
    apart = _mean_distances(draws, draws, evenly, distance) * count / (count - 1)
    influence = _mean_distances(draws, x, shares, distance) - apart
    values = _mean_distances(x, draws, evenly, distance) - apart.mean() / 2
    return Losses(values, float(influence.var()) / count, float(apart.square().mean()) / count)


def _mean_distances(
    points: Tensor, others: Tensor, shares: Tensor, distance: RowDistance | None
) -> Tensor:
    if distance is not None:
        parts = split(len(points), _PAIRS_PER_PART // len(others))
        return torch.cat([distance(points[part], others) @ shares for part in parts])
    centre = others[0]
    points = (points - centre).T.contiguous()
    ordered, order = (others - centre).T.contiguous().sort()
    sums = torch.nn.functional.pad(torch.stack([shares[order], shares[order] * ordered]), (1, 0))
    sums = running_sum(sums, 2)
    below = sums.gather(2, torch.searchsorted(ordered, points).expand(2, -1, -1))
    share, moment = 2 * below - sums[..., -1:]  # what lies below, less what lies above
    return (points * share - moment).mean(0)


# --------------------------------------------------------------------------------------------------
# Hyvärinen's score, ½‖s‖² + div s, which needs no normalising constant.
# --------------------------------------------------------------------------------------------------


def hyvarinen(density: Density, rows: Tensor, seed: int) -> Tensor:
    """In the model's own coordinates, where its support has no boundary."""
    points = density.model.points
    d = points.shape[1]
    source = generator(derive(seed, "probes"), points.device)
    # Columns that share a probe get random signs, the same for every model.
    probe_of = torch.arange(d, device=points.device) % _MOST_PROBES
    signs = torch.empty_like(points, dtype=torch.int8).bernoulli_(generator=source) * 2 - 1
    values = points.new_empty(len(rows))
    for part in density.passes(len(rows), copies=4):
        u, score = _score(density, points[rows[part]], rows[part])
        values[part] = score.detach().square().sum(1) / 2
        for probe in range(min(d, _MOST_PROBES)):
            along = (signs[rows[part]] * (probe_of == probe)).to(score)
            values[part] += (gradient(score, u, along) * along).sum(1)
    return values


def smooth_points(predictor: Predictor) -> Tensor:
    """The rows in the model's own coordinates, if its score is smooth enough."""
    density, _ = predictor.smooth_parts()[0]
    try:
        jumps = _has_jumps(density)
    except RuntimeError as error:
        raise_if_out_of_memory(error)
        raise UnavailableError(
            f"has a gradient that autograd cannot differentiate ({error})"
        ) from None
    if jumps:
        raise UnavailableError("has a gradient that jumps, as ReLU's does (SiLU's is smooth)")
    return density.model.points


def _has_jumps(density: Density) -> bool:
    """Along the line between two rows, the derivative of a smooth s adds up to its change."""
    model = density.model
    if model.traits.exact_derivatives:
        return False
    ends = torch.arange(2 * _SEGMENTS, device=model.points.device) * model.n // (2 * _SEGMENTS)
    firsts, lasts = ends.chunk(2)
    steps = (model.points[lasts] - model.points[firsts]) / _STEPS
    along = steps.repeat_interleave(_STEPS + 1, 0)
    places = torch.arange(_STEPS + 1, device=ends.device).repeat(_SEGMENTS)
    rows = firsts.repeat_interleave(_STEPS + 1)
    points = model.points[rows] + places[:, None] * along
    slopes, curvatures = points.new_empty(2, len(points))
    for part in density.passes(len(points), copies=4):
        u, score = _score(density, points[part], rows[part])
        slopes[part] = (score.detach() * along[part]).sum(1)
        curvatures[part] = (gradient(score, u, along[part]) * along[part]).sum(1)
    changes = slopes.view(_SEGMENTS, -1).diff()
    unseen = changes.sum(1) - torch.trapezoid(curvatures.view(_SEGMENTS, -1))
    return bool(unseen.abs().nansum() > _MOST_UNSEEN * changes.abs().nansum())


def _score(density: Density, points: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    u = tracked(points)
    model = density.model.with_points(u, density.context(rows))
    return u, model.score(density.theta[None], slice(None), create_graph=True)[0]


# --------------------------------------------------------------------------------------------------
# The denoising score: a diffusion model's bound on the log loss.
#
# Up to a constant it is ∫ E‖ε − ε̂‖² d log(σ/α), whatever the schedule (Kingma and others, 2021).
# --------------------------------------------------------------------------------------------------


def _denoising(predictors: Sequence[Predictor], rows: Rows) -> list[Losses]:
    """Each model's bound for each row, from the same noise."""
    request, noisings = rows.request, _ask(predictors, lambda predictor: predictor.noising())
    log_noise, entries = _shared_levels(noisings)
    low, high = (number(float(end.exp())) for end in (log_noise[0], log_noise[-1]))
    rows.notes.append(f"The networks were scored where the noise is {low} to {high} times x.")
    if rows.sample.grid is not None:
        rows.notes.append("This score takes rounded values as they were recorded.")
    flat = noisings[0].flat
    borders = torch.cat([log_noise[:1], (log_noise[1:] + log_noise[:-1]) / 2, log_noise[-1:]])
    borders, span = borders.to(flat.device), float(borders[-1] - borders[0]) or 1.0
    strata = torch.arange(_STRATA, device=flat.device)
    own = torch.arange(len(flat), device=flat.device)[request.processes.share(len(flat))]
    source = generator(derive(request.seed, "noise", request.processes.rank), flat.device)
    losses = flat.new_zeros(len(noisings), len(own), dtype=torch.float64)
    progress = Progress(request.progress, "Comparing")
    for part in split(len(own), _NOISE_PER_PART // (_STRATA * flat.shape[1])):
        progress.begin(part, len(own))
        chunk = own[part]
        like = flat.new_empty(len(chunk), _STRATA, flat.shape[1], dtype=torch.float32)
        shares = strata + torch.empty_like(like[..., 0]).uniform_(generator=source)
        levels = torch.bucketize(borders[0] + span * shares / _STRATA, borders[1:-1]).repeat(1, 2)
        noise = like.normal_(generator=source)
        noise = torch.cat([noise, -noise], 1)
        for loss, each, noising, table in zip(losses, predictors, noisings, entries, strict=True):
            at = table.to(flat.device)[levels][..., None]
            alpha, sigma = noising.at(at, noising.schedule.alpha, noising.schedule.sigma)
            noised = alpha * noising.flat[chunk, None] + sigma * noise.to(sigma)
            with blaming(each.request.name):
                output = noising.output(noised, at, chunk)
            errors = noising.as_noise(output, noised, at, noising.prediction) - noise
            loss[part] = span * errors.double().square().sum(2).mean(1)
        progress.reach(1.0)
    progress.close()
    return list(map(Losses, torch.cat(request.processes.exchange(losses, flat.device), 1)))


def _shared_levels(noisings: Sequence[Noising]) -> tuple[Tensor, list[Tensor]]:
    """Rising values of log(σ/α), and the entry for each in each model's schedule."""
    tables = [torch.cat([level.entries for level in each.levels]) for each in noisings]
    levels = [each.schedule.log_noise[table] for each, table in zip(noisings, tables, strict=True)]
    coarsest = min(levels, key=lambda each: len(each) / float(each[-1] - each[0] + 1))
    nearest = [(coarsest[:, None] - each).abs().min(1) for each in levels]
    is_shared = torch.stack([gaps <= _SAME_LEVEL for gaps, _ in nearest]).all(0)
    if not is_shared.any():
        raise UnavailableError(
            "the networks share no noise level (check their schedules and times=)"
        )
    places = [found.indices[is_shared] for found in nearest]
    return coarsest[is_shared], [table[own] for table, own in zip(tables, places, strict=True)]


# In the order in which they are tried.
SCORES: dict[str, Callable[[Sequence[Predictor], Rows], list[Losses]]] = {
    "log": _log,
    "crps": _crps,
    "energy": _energy,
    "pinball": _pinball,
    "denoising": _denoising,
    "hyvarinen": _hyvarinen,
}
