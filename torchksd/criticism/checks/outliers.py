"""The `outliers` check: is a row far less probable than a version of it nearer the centre?

For a bijection T, e(x) = p(Tx)·|det ∇T| / p(x) has mean 1 under p, whatever p's constant. The mean
of e over rows and maps is an e-value, so its reciprocal is a p-value that needs no resampling.
Leaving terms out only makes that larger, so just the most suspect rows and columns are evaluated.
"""

import math
from functools import partial

import torch
from torch import Tensor

from ..._base import median
from ..findings.account import Account
from ..findings.moments import Comparison
from ..findings.regions import column, quantiles, raw_column
from ..findings.tilt import tilt_of
from ..findings.views import make_view
from ..findings.wide import pixel_grid
from ..findings.words import name_rows, number, two_shares
from ..pool.points import Pool
from ..sources.model import Subject
from .check import Check, Evidence, Skip
from .density import improbable_rows, log_densities, view_rows

_SHRINKS = (0.3, 0.6)
_SUSPECT_ROWS = 32  # by distance, and as many by density
_SUSPECT_COLUMNS = 8
_WIDESPREAD = 0.15  # a larger share of improbable rows are no outliers
_SMALLEST_PVALUE = 1e-300


def check_outliers(pool: Pool, subject: Subject) -> Evidence:
    model = subject.model
    if not subject.has_density:
        raise Skip("the model has no density")
    if reason := subject.why_points_cannot_move():
        raise Skip(reason)
    if all(column.kind == "label" for column in pool.columns):
        raise Skip("each column is a label")
    centres = _centres(subject, pool)
    gaps = model.points - centres
    distances = gaps.abs()
    distances /= distances.mean(0).clamp_min(1e-300)
    count = min(_SUSPECT_ROWS, model.n)
    farthest = distances.amax(1).topk(count).indices
    least_probable = pool.relative_log_density[:, 0].topk(count, largest=False).indices
    rows = torch.cat([farthest, least_probable]).unique()
    columns = distances[rows].topk(min(_SUSPECT_COLUMNS, model.dim)).indices
    log_terms = log_e_values(subject, rows, centres.expand_as(gaps)[rows], columns)
    log_mean = float(log_terms.logsumexp(0)) - math.log(model.n)
    pvalue = max(_SMALLEST_PVALUE, math.exp(-max(log_mean, 0.0)))
    return Evidence(pvalue, partial(_explain, pool, rows, log_terms))


def log_e_values(subject: Subject, rows: Tensor, centres: Tensor, columns: Tensor) -> Tensor:
    """Each row's log mean of e. Half the weight is on maps of one column, half on maps of all."""
    points = subject.model.points[rows]
    d = points.shape[1]
    moved = points.new_zeros(len(rows), columns.shape[1] + 1, d)  # (row, map, column)
    moved[:, :-1].scatter_(2, columns[..., None], 1.0)
    moved[:, -1] = 1
    weights = points.new_tensor([0.5 / d] * columns.shape[1] + [0.5]) / len(_SHRINKS)
    terms = []
    for shrink in _SHRINKS:
        shrunk, log_volumes = subject.shrunk(points, centres, shrink)
        images = torch.where(moved == 1, shrunk[:, None], points[:, None])
        after = subject.log_density(images.flatten(0, 1), rows.repeat_interleave(len(weights)))
        terms.append(after.view(len(rows), -1) + moved @ log_volumes + weights.log())
    ratios = torch.cat(terms, 1) - subject.log_density(points, rows)[:, None]
    return ratios.nan_to_num(-torch.inf, 1e300, -torch.inf).logsumexp(1)


def _centres(subject: Subject, pool: Pool) -> Tensor:
    """A row's centre must not depend on the row, as its own chain does."""
    points = subject.model.points
    overall = median(points[:: -(-len(points) // 4096)], 0)
    if not pool.conditional or not subject.can_sample:
        return overall
    own = median(subject.model.to_points(pool.x[:, 1:]), 1)
    return torch.where(own.isfinite(), own, overall)


def _explain(pool: Pool, suspects: Tensor, log_terms: Tensor) -> Account:
    ordered, order = log_terms.sort(descending=True)
    count = max(1, int((ordered > math.log(20 * pool.n)).sum()))  # each is enough by itself
    rows = suspects[order[:count]]
    positions = tuple(pool.positions[rows].tolist())
    others = torch.ones(pool.n, dtype=torch.bool, device=rows.device).index_fill_(0, rows, False)
    others |= ~others.any()
    densities = log_densities(pool)
    is_far = densities.points <= densities.data[rows].max()
    tilt = tilt_of(pool, is_far)
    if len(improbable_rows(pool)) > max(min(10, pool.n / 2), min(_WIDESPREAD * pool.n, 999)):
        limit = quantiles(densities.draws, [0.01])
        shares = [
            float((part < limit).double().mean()) for part in (densities.data, densities.draws)
        ]
        data, model = two_shares(*shares)
        text = (
            f"{data} of {pool.unit} lie in the thinnest part of the model, where it puts {model}; "
            f"the worst: {name_rows(positions[:5])}. With so many, the model is at fault: it is "
            "too narrow, or misses part of the data."
        )
        return Account(
            text, view_rows(pool, rows), (), positions, shares[0], shares[1], "density", 0.0, tilt
        )
    index = _extreme_column(pool, int(rows[0]), others)
    if index is None or pool.is_label(index):
        lowest = float(densities.data[rows[0]]), float(quantiles(densities.draws, [0.01]))
        observed, expected = (-value / math.log(10) for value in lowest)
        detail = (
            f"No one value of row {positions[0]} is extreme, but together they are "
            f"10^{number(observed)} times less probable than a typical draw. Only 1 draw in 100 "
            f"is 10^{number(expected)} times less probable."
        )
        view = view_rows(pool, rows)
        names: tuple[str, ...] = ()
    else:
        detail, observed, expected = _describe_value(pool, int(rows[0]), index, others)
        shown = column(pool, index)
        view = make_view((shown.label,), shown.data, shown.model[others], marked=shown.data[rows])
        view = view if pixel_grid(pool) is None else view_rows(pool, rows)
        names = (pool.names[index],)
    text = (
        f"{name_rows(positions).capitalize()} {'lies' if count == 1 else 'lie'} far outside the "
        f"model. {detail} Check such rows for errors, or give the model heavier tails."
    )
    # More than any other finding can gain from these rows alone.
    strength = 12 + 2.5 * math.log(pool.slots) * count
    if pool.n_tangents and index is not None:
        squares = (pool.x[:, 0, index] - pool.x[:, 0, index].mean()).square()
        if squares[rows].sum() > squares.sum() / 4:  # they have bent the fit for all the rest
            strength = 10.0 * pool.n
    return Account(text, view, names, positions, observed, expected, "outliers", strength, tilt)


def _extreme_column(pool: Pool, row: int, others: Tensor) -> int | None:
    """The column in which the row lies furthest beyond all of the model's draws, if any."""
    if pool.conditional:
        draws = pool.x[row, 1:]
        excess = (pool.x[row, 0] - draws.mean(0)).abs() / draws.std(0) - 4.5
    else:
        kept = others[:4096]
        lowest, highest = pool.x[:4096][kept, 1:].flatten(0, 1).aminmax(dim=0)
        value = pool.x[row, 0]
        excess = torch.maximum(lowest - value, value - highest) / (highest - lowest)
    largest, index = excess.nan_to_num(0.0).max(0)
    return int(index) if largest > 0 or pool.dim == 1 else None


def _describe_value(pool: Pool, row: int, index: int, others: Tensor) -> Comparison:
    raw = raw_column(pool, index)
    observed = float(raw.data[row])
    start = f"In row {int(pool.positions[row])}, {raw.label} is"
    if pool.conditional:
        mean, spread = float(raw.model[row].mean()), float(raw.model[row].std())
        usual = f"expects {number(mean, spread)} ± {number(spread)}"
        return Comparison(
            f"{start} {number(observed, spread)}, where the model {usual}.", observed, mean
        )
    low, middle, high = quantiles(raw.model[others], [0.005, 0.5, 0.995]).tolist()
    value, lower, typical, upper = (number(v, high - low) for v in (observed, low, middle, high))
    usual = f"the model's median is {typical}, and 99% of it lies between {lower} and {upper}"
    return Comparison(f"{start} {value}, where {usual}.", observed, middle)


CHECK = Check(
    "outliers",
    "single rows far outside the model",
    (Pool, Subject),
    check_outliers,
    weight=0.02,
    allows_for_groups=True,
    otherwise=Skip("the model has no density"),
)
